"""Orthonormal columns with a given pattern of zeros."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._tensors import as_real, norms, spread, squared_moduli, times, widest
from .polar import defect

_NEWTON_ROUNDS = 100
# The rounds after which a stall makes new zeros, and those after which it gives some up.
_SHEDDING, _PATIENCE = 4, 20
# No entry over this share of a column's root mean square is shed.
_SHED_SHARE = 0.014
_CG_ROUNDS, _CG_ROUNDS_IN_TRAINING = 150, 12
# The ridge, over the error. A small one gives up fewer zeros, and a large one needs fewer rounds.
_EXACT_RIDGE, _TRAINING_RIDGE = 5e-4, 0.3


def orthonormal_on_support(
    x: Tensor, support: Tensor, may_shed: bool, b_times: Callable[[Tensor], Tensor] = lambda x: x
) -> Tensor | None:
    """Solve ``X'X = I`` near ``x`` with ``X = 0`` outside ``support``; None if that fails.

    This is Newton's method with least-norm corrections. With ``M`` the mask, these have the
    form ``M * (X S)`` for a symmetric ``S``, so they leave every zero in place. Given
    ``b_times``, the equation is ``X'BX = I``, and they are ``M * (B X S)``.

    Columns that overlap in a few tiny entries, or a nearly square matrix with more zeros than
    freedom, make Newton's method stall. With ``may_shed``, entries below the error then become
    zeros too, which parts those columns. Failing that, the zeros most in the way are given up.
    """
    point = widest(x).masked_fill(~support, 0.0)
    mask = support.to(x.real.dtype)
    # Along the weak eigenvectors of a B, columns are long, and their products round worse.
    longest = max(squared_moduli(point).sum(1).max().item(), 1.0)
    goal = max(16 * longest * torch.finfo(point.dtype).eps, 0.1 * torch.finfo(x.dtype).eps)
    enough = max(16 * goal, 8 * torch.finfo(x.dtype).eps)  # where convergence is slow
    last_error, negligible = 1.0, _SHED_SHARE / math.sqrt(x.shape[1])
    for round_ in range(_NEWTON_ROUNDS):
        excess = defect(point, normals := b_times(point))
        error = excess.abs().max().item()
        stalled, negligible = error > last_error / 2, min(negligible, error)
        if error <= (enough if round_ >= _PATIENCE // 2 else goal):
            return point.to(x.dtype).masked_fill(mask == 0, 0.0)
        if not error < 1.0:  # an empty column, or divergence
            return None
        if stalled and round_ >= _PATIENCE:
            _give_up_zeros(mask, normals, excess.abs() > 0.6 * error)
        elif stalled and round_ >= _SHEDDING and may_shed:
            point.mul_(mask.mul_(point.abs() > negligible))
            excess = defect(point, normals := b_times(point))
        # A correction need not be accurate, so the dtype of x will do for it.
        point += _correction(
            normals.to(x.dtype),
            mask,
            excess.to(x.dtype),
            _EXACT_RIDGE,
            _CG_ROUNDS,
            tolerance=0.1 * error,
        )
        last_error = error
    return None


def approach_orthonormal_(x: Tensor, mask: Tensor, cg_iterations: int) -> Tensor:
    """The same method for a training step: in place, with fixed work, and giving up no zero.

    ``x`` has its zeros already. Returns each matrix's error.
    """
    newton_rounds = -(-cg_iterations // _CG_ROUNDS_IN_TRAINING)
    for _ in range(newton_rounds):
        if newton_rounds > 1:
            normalise_on_support_(x, mask, 1)
        correction = _correction(
            x, mask, defect(x), _TRAINING_RIDGE, cg_iterations // newton_rounds
        )
        # Far from a solution the linear model can ask for more than the entries themselves.
        share = (0.5 * math.sqrt(x.shape[2]) / norms(correction)).clamp_max_(1)
        x.addcmul_(correction, spread(share, x))
    return _largest(defect(x)).flatten()


def normalise_on_support_(x: Tensor, mask: Tensor, axis: int) -> None:
    """Mask the vectors along ``axis`` and scale them to norm 1. One that vanishes starts anew."""
    lengths = torch.linalg.vector_norm(x.mul_(mask), dim=axis, keepdim=True)
    x.addcmul_(mask, lengths == 0).add_(0.0)  # adding zero turns -0.0 into 0.0
    x /= torch.linalg.vector_norm(x, dim=axis, keepdim=True).clamp_min_(1e-30)


def _give_up_zeros(mask: Tensor, point: Tensor, offending: Tensor) -> None:
    """For pairs of columns that resist, free the zero of one where the other is largest."""
    pairs = offending.nonzero()
    stride = 1 + len(pairs) // (2 * len(point) * point.shape[-1])  # a few for each column at once
    matrix, own, other = pairs[::stride].T
    leverage = point[matrix, :, other].abs() * (1 - mask[matrix, :, own])
    mask[matrix, leverage.argmax(1), own] = 1


def _correction(
    point: Tensor,
    mask: Tensor,
    excess: Tensor,
    ridge_share: float,
    rounds: int,
    tolerance: float | None = None,
) -> Tensor:
    """``M * (X S)``, where ``2 sym(X'(M * (X S))) = -excess``, by conjugate gradients.

    Columns that barely overlap make the system singular. A ridge that vanishes with the
    error (Levenberg-Marquardt) keeps the correction short and the convergence fast.
    """
    ridge = _largest(excess).mul_(ridge_share)
    overlap = torch.baddbmm(ridge, squared_moduli(point).mT, mask, beta=0.5)
    diagonal = (overlap + overlap.mT).clamp_min_(1e-30)
    tiny = torch.full_like(ridge, torch.finfo(ridge.dtype).tiny)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        """It is never zero, so it can divide."""
        a, b = as_real(a), as_real(b)
        return torch.baddbmm(tiny, a.reshape(len(a), 1, -1), b.reshape(len(b), -1, 1))

    # This is minus twice the residual, which the correction makes up for.
    correction, residual = torch.zeros_like(point), excess + excess.mH
    search = residual / diagonal
    product = dot(residual, search)
    for round_ in range(1, rounds + 1):
        move = times(point, search).mul_(mask)
        if round_ == rounds:
            # <search, image> = 2 |move|^2 + ridge |search|^2, which spares the last product.
            halved = spread(norms(move).square_(), ridge).addcmul_(
                ridge, dot(search, search), value=0.5
            )
            correction.addcmul_(product / halved, move, value=-0.25)
            break
        half = point.mH @ move
        image = (half + half.mH).addcmul_(ridge, search)
        length = product / dot(search, image)
        correction.addcmul_(length, move, value=-0.5)
        residual.addcmul_(length, image, value=-1)
        if tolerance is not None and not residual.abs().max() > 2 * tolerance:
            break
        preconditioned = residual / diagonal
        product, last_product = dot(residual, preconditioned), product
        search = preconditioned.addcmul_(product / last_product, search)
    return correction.nan_to_num_(0, 0, 0)


def _largest(matrices: Tensor) -> Tensor:
    return matrices.abs().amax((1, 2), keepdim=True)
