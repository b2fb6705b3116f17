"""The optimum of a convex problem, by ADMM in float64. It shares no code with the package."""

from collections.abc import Callable

import numpy as np

from conformance.terms import Array, Term

_MOST_ITERATIONS, _PATIENCE, _TOLERANCE = 200_000, 2000, 1e-9


def solve(
    gradient: Callable[[Array], Array], curvature: Array, terms: list[Term], start: Array
) -> tuple[Array, list[Array]]:
    """Return the minimiser, and each term's subgradient there.

    ``curvature`` bounds the loss's Hessian for one column of the weights. The loss is replaced by
    the quadratic with that Hessian, so that each iteration solves one linear system.
    """
    maps = [np.eye(len(start)) if term.matrix is None else term.matrix for term in terms]
    typical = np.sqrt(np.linalg.eigvalsh(curvature)[[0, -1]].prod())
    x, images, duals = start, [m @ start for m in maps], [0 * m @ start for m in maps]
    for iteration in range(_MOST_ITERATIONS):
        if iteration % _PATIENCE == 0:  # No one penalty parameter suits every problem.
            rho = typical * 10.0 ** (0, 1, 2, -1)[iteration // _PATIENCE % 4]
            inverse = np.linalg.inv(curvature + rho * sum(m.T @ m for m in maps))
        pulls = (m.T @ (rho * z - y) for m, z, y in zip(maps, images, duals, strict=True))
        x, last = inverse @ (curvature @ x - gradient(x) + sum(pulls)), x
        error = abs(x - last).max()
        for at, (term, m) in enumerate(zip(terms, maps, strict=True)):
            images[at] = term.prox(m @ x + duals[at] / rho, 1 / rho)
            duals[at] = duals[at] + rho * (residual := m @ x - images[at])
            error = max(error, abs(residual).max())
        if error < _TOLERANCE:
            return x, duals
    raise RuntimeError(f"ADMM has not converged: its residual is {error:.1e}.")


def firm_zeros(x: Array, terms: list[Term], duals: list[Array], margin: Array) -> Array:
    """The zeros of a minimiser that an error of ``margin`` in the gradient would leave in place."""
    zeros = np.zeros(x.shape, bool)
    for term, dual in zip(terms, duals, strict=True):
        if term.makes_zeros:
            # Over so short a time, a prox tells the optimum's zeros from its other entries.
            time = 1e-4 / (abs(dual).max() + margin.max())
            outwards = (dual + sign * margin * (dual / (abs(dual) + 1e-300)) for sign in (1, -1))
            zeros |= np.all([term.prox(x + time * y, time) == 0 for y in outwards], 0)
    return zeros
