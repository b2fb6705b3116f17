"""Orthonormal columns with a given pattern of zeros."""

import torch
from torch import Tensor

from .._tensors import widest

_NEWTON_ROUNDS = 100
_PATIENCE = 12
_CG_ROUNDS = 200


def orthonormal_on_support(x: Tensor, support: Tensor) -> Tensor | None:
    """Solve ``X'X = I`` near ``x`` with ``X = 0`` outside ``support``; None if that fails.

    This is Newton's method with least-norm corrections. With ``M`` the mask, these have the
    form ``M * (X S)`` for a symmetric ``S``, so they leave every zero in place.

    Columns that overlap in a few tiny entries, or a nearly square matrix with more zeros than
    freedom, make Newton's method stall. Then the zeros most in its way are given up.
    """
    point = widest(x).masked_fill(~support, 0.0)
    mask = support.to(point.dtype)
    identity = torch.eye(x.shape[-1], dtype=point.dtype, device=x.device)
    goal = max(16 * torch.finfo(point.dtype).eps, 0.1 * torch.finfo(x.dtype).eps)
    last_error = 1.0
    for round_ in range(_NEWTON_ROUNDS):
        defect = identity - point.mT @ point
        error = defect.abs().max().item()
        stalled = round_ >= _PATIENCE and error > last_error / 2
        if error <= (16 * goal if stalled else goal):  # rounding alone can stall it just short
            return point.to(x.dtype).masked_fill(mask == 0, 0.0)
        if not error < 1.0:  # an empty column, or divergence
            return None
        if stalled:
            _give_up_zeros(mask, point, defect.abs() > 0.3 * error)
        point = point + mask * (point @ _newton_multiplier(point, mask, defect, error))
        last_error = error
    return None


def _give_up_zeros(mask: Tensor, point: Tensor, offending: Tensor) -> None:
    """For pairs of columns that resist, free the zero of one where the other is largest."""
    pairs = offending.nonzero()
    stride = 1 + len(pairs) // (2 * len(point) * point.shape[-1])  # a few for each column at once
    matrix, own, other = pairs[::stride].T
    leverage = point[matrix, :, other].abs() * (1 - mask[matrix, :, own])
    mask[matrix, leverage.argmax(1), own] = 1


def _newton_multiplier(point: Tensor, mask: Tensor, defect: Tensor, error: float) -> Tensor:
    """Solve ``2 sym(X'(M * (X S))) = defect`` by diagonally preconditioned conjugate gradients.

    Columns that barely overlap make the system singular. A ridge that vanishes with the
    error (Levenberg-Marquardt) keeps the correction short and the convergence fast.
    """
    ridge = 0.03 * error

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
        if not residual.abs().max() > 1e-2 * error:
            break
        preconditioned = residual / diagonal
        energy, last_energy = (residual * preconditioned).sum(), energy
        search = preconditioned + (energy / last_energy) * search
    return solution
