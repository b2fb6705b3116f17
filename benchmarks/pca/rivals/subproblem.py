"""The proximal subproblem on the tangent space, by a semismooth Newton method::

    minimise  <V, xi> + |xi|^2 / (2 gamma) + h(X + xi)   subject to  X'xi + xi'X = 0

For a symmetric multiplier ``S`` let ``Z = prox(X - gamma V + X S)``. The solution is ``Z - X`` at
the minimiser of the convex function ``|Z|^2 - 2 tr(S)``, whose gradient is ``X'Z + Z'X - 2 I``.
"""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from .kernels import norm

Linear = Callable[[Tensor], Tensor]


class Subproblem:
    """A solver that starts each time from its last multiplier."""

    def __init__(
        self, strength: float, by_rows: bool, gamma: float, tolerance: float = 1e-6
    ) -> None:
        self.threshold, self.by_rows = gamma * strength, by_rows
        self.gamma, self.tolerance = gamma, tolerance
        self._multiplier: Tensor | None = None

    def prox(self, v: Tensor) -> Tensor:
        if not self.by_rows:
            return torch.nn.functional.softshrink(v, self.threshold)
        return v * (1 - self.threshold / v.norm(dim=1, keepdim=True)).nan_to_num(0).relu()

    def curvature(self, x: Tensor, v: Tensor) -> Linear:
        """``D -> X'J(X D)``, where ``J`` is a generalised Jacobian of the prox at ``v``."""
        if not self.by_rows:
            # Column j of the result needs only X' diag(mask_j) X, so form those r small matrices.
            mask = (v.abs() > self.threshold).to(v.dtype)
            grams = (mask.T[:, None, :] * x.T).flatten(0, 1).mm(x).unflatten(0, (x.shape[1], -1))
            return lambda d: torch.bmm(grams, d.T[:, :, None])[:, :, 0].T
        lengths = v.norm(dim=1, keepdim=True)
        active = lengths[:, 0] > self.threshold
        x, units, share = x[active], v[active] / lengths[active], self.threshold / lengths[active]
        gram, scaled = x.T @ ((1 - share) * x), share * units
        return lambda d: gram @ d + x.T @ (scaled * (units * (x @ d)).sum(1, keepdim=True))

    def solve(self, x: Tensor, estimate: Tensor) -> Tensor:
        identity = torch.eye(x.shape[1], dtype=x.dtype)
        base = torch.add(x, estimate, alpha=-self.gamma)

        def evaluate(s: Tensor) -> tuple[Tensor, Tensor, float]:
            z = self.prox(v := torch.addmm(base, x, s))
            return v, z, norm(z) ** 2 - 2 * s.trace().item()

        s = 0 * identity if self._multiplier is None else self._multiplier
        v, z, value = evaluate(s)
        for _ in range(100):
            half = x.T @ z - identity
            gradient = half + half.T
            if (size := norm(gradient)) <= self.tolerance:
                break
            ridge = 0.2 * min(max(size, 1e-11), 0.1)
            newton = _conjugate_gradients(self.curvature(x, v), ridge, -gradient, 1e-3 * size)
            slope = (gradient * newton).sum().item()
            allowed = value + 1e-14 * (1 + abs(value))
            for halvings in range(30):
                trial = s + newton / 2**halvings
                v, z, value = evaluate(trial)
                if value <= allowed + 1e-4 * slope / 2**halvings:
                    break
            s = trial
        else:
            warnings.warn("The semismooth Newton method reached its 100 steps.", stacklevel=2)
        self._multiplier = s
        return z - x


def _conjugate_gradients(half: Linear, ridge: float, target: Tensor, tolerance: float) -> Tensor:
    """Solve ``half(D) + half(D)' + ridge D = target`` for a symmetric ``D``."""
    solution, residual, search = torch.zeros_like(target), target.clone(), target
    energy = norm(residual) ** 2
    for _ in range(len(target) * (len(target) + 1)):
        image = half(search)
        image = (image + image.T).add_(search, alpha=ridge)
        length = energy / (search * image).sum().item()
        solution.add_(search, alpha=length)
        energy, last = norm(residual.sub_(image, alpha=length)) ** 2, energy
        if energy <= tolerance**2:
            break
        search = torch.add(residual, search, alpha=energy / last)
    return solution
