"""Solvers of convex problems that share no code with the optimizer."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import linprog, lsq_linear
from torch import Tensor


def quantile_regression(inputs: Tensor, targets: Tensor, low: float, high: float) -> float:
    """The least ``sum(max(low r, high r))`` over the residuals ``r``, from its dual program."""
    zeros = np.zeros(inputs.shape[1])
    return -linprog(targets.numpy(), A_eq=inputs.T.numpy(), b_eq=zeros, bounds=(low, high)).fun


def chebyshev_regression(inputs: Tensor, targets: Tensor) -> float:
    """The least that the largest residual can be."""
    rows = torch.cat([torch.cat([inputs, -inputs]), -torch.ones(2 * len(inputs), 1)], 1)
    cost = np.eye(rows.shape[1])[-1]
    return linprog(
        cost, rows.numpy(), torch.cat([targets, -targets]).numpy(), bounds=(None, None)
    ).fun


def trend_filter(signal: Tensor, order: int, strength: float) -> Tensor:
    """The minimiser, from the dual problem, which is least squares in a box."""
    differences = np.diff(np.eye(len(signal)), order, axis=0)
    bounds = -strength, strength
    dual = lsq_linear(differences.T, signal.numpy(), bounds, "bvls", 1e-14, max_iter=5000).x
    return signal - torch.tensor(differences.T @ dual)


def admm(
    hessian: Tensor, slope: Tensor, fn: Callable[[Tensor], Tensor], strength: float, rho: float
) -> Tensor:
    """Minimise ``x'Hx / 2 - slope'x`` plus the strength times the norms of ``fn(x)``'s rows.

    ``fn`` is linear, and ``x`` is a vector.
    """
    matrix = torch.func.jacrev(fn)(slope).flatten(0, 1)
    inverse, matrix = (hessian + rho * matrix.T @ matrix).inverse(), matrix.to_sparse()
    transposed = matrix.T.coalesce()
    split = dual = fn(0 * slope)
    for _ in range(50_000):
        x = inverse @ (slope + rho * transposed @ (split - dual).flatten())
        shifted, last = fn(x) + dual, split
        split = shifted * (1 - strength / rho / shifted.norm(dim=1, keepdim=True)).relu()
        dual = shifted - split
        if max((fn(x) - split).norm(), (split - last).norm()) < 1e-7 * x.norm():
            return x
    raise RuntimeError("ADMM did not converge. Try another rho.")
