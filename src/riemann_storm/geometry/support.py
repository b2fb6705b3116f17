"""Orthonormal columns with a given pattern of zeros."""

import torch
from torch import Tensor

from .._tensors import widest

_NEWTON_ROUNDS = 40
_CG_ROUNDS = 200


def orthonormal_on_support(x: Tensor, support: Tensor) -> Tensor | None:
    """Solve ``X'X = I`` near ``x`` with ``X = 0`` outside ``support``; None if that fails.

    This is Newton's method with least-norm corrections. With ``M`` the mask, these have the
    form ``M * (X S)`` for a symmetric ``S``, so they leave every zero in place.
    """
    point = widest(x).masked_fill(~support, 0.0)
    mask = support.to(point.dtype)
    identity = torch.eye(x.shape[-1], dtype=point.dtype, device=x.device)
    rounding = 16 * torch.finfo(point.dtype).eps
    goal = max(rounding, 0.1 * torch.finfo(x.dtype).eps)
    for rounds_left in reversed(range(_NEWTON_ROUNDS)):
        defect = identity - point.mT @ point
        error = defect.abs().max().item()
        # On long columns the rounding of X'X itself can stay just above the goal.
        if error <= goal or (rounds_left == 0 and error <= goal + 8 * rounding):
            return point.to(x.dtype).masked_fill(~support, 0.0)
        if not error < 1.0:  # an empty column, or divergence
            return None
        point = point + mask * (point @ _newton_multiplier(point, mask, defect, error))
    return None


def _newton_multiplier(point: Tensor, mask: Tensor, defect: Tensor, error: float) -> Tensor:
    """Solve ``2 sym(X'(M * (X S))) = defect`` by diagonally preconditioned conjugate gradients.

    Columns that barely overlap make the system singular. A ridge that vanishes with the
    error (Levenberg-Marquardt) keeps the correction short and the convergence quadratic.
    """
    ridge = error**2

    def apply(multiplier: Tensor) -> Tensor:
        half = point.mT @ (mask * (point @ multiplier))
        return half + half.mT + ridge * multiplier

    overlap = point.square().mT @ mask
    diagonal = overlap + overlap.mT + ridge
    solution, residual = torch.zeros_like(defect), (defect + defect.mT) / 2
    search = residual / diagonal
    energy = (residual * search).sum()
    for _ in range(_CG_ROUNDS):
        image = apply(search)
        length = energy / (search * image).sum()
        solution = solution + length * search
        residual = residual - length * image
        if not residual.abs().max() > 1e-3 * error:
            break
        preconditioned = residual / diagonal
        energy, last_energy = (residual * preconditioned).sum(), energy
        search = preconditioned + (energy / last_energy) * search
    return solution
