"""Orthonormal bases for a batch of tall matrices, at O(d r^2).

The kernels keep a batch's layout, because transposing costs as much as a product.
"""

import torch
from torch import Tensor

from .._tensors import identity, is_column_major, panels, widest

#: For a tangent move Z'Z = I + move'move. Cholesky QR loses a factor cond(Z'Z) of accuracy, so
#: Householder QR, which is slower, takes over for moves longer than this.
CHOLESKY_REACH = 8.5
# A tangent move makes every pivot 1 or more. A much smaller one shows a move that was not tangent.
_LEAST_PIVOT = 0.25
# Factorising thousands of tiny matrices one by one is slower than arithmetic along the batch.
_TINY_ENTRIES, _MANY = 36, 256


def orthonormalise_into(x: Tensor, z: Tensor, longest: float) -> None:
    """Write the Q factor of ``z = x + move`` into ``x``. This overwrites ``z``.

    ``longest`` bounds the move. A matrix that the move has made nearly singular, as rounding
    noise in place of a tangent vector can, keeps its value.
    """
    if longest > CHOLESKY_REACH:
        x.copy_(householder_qr(z))
        return
    tiny = len(z) >= _MANY and z.shape[1] * z.shape[2] <= _TINY_ENTRIES
    q, pivots = _gram_schmidt(z) if tiny else _cholesky_qr_by_panels(z)
    torch.where(pivots.amin(1, keepdim=True).unsqueeze(1) > _LEAST_PIVOT, q, x, out=x)


def subtract_product_(z: Tensor, left: Tensor, right: Tensor, factor: float = 1.0) -> None:
    """``z -= factor * left @ right``."""
    if is_column_major(z):
        z.mT.baddbmm_(right.mT, left.mT, alpha=-factor)
    else:
        z.baddbmm_(left, right, alpha=-factor)


def cholesky_qr(z: Tensor) -> tuple[Tensor, Tensor]:
    """The Q factor of a well-conditioned ``z``, and the diagonal of R."""
    transposed = z.mT
    lower, _ = torch.linalg.cholesky_ex(torch.bmm(transposed, z))
    # Inverting the small factor and multiplying is twice as fast as a solve with d rows.
    unit = identity(z.shape[-1], z.dtype, z.device)
    inverse = torch.linalg.solve_triangular(lower, unit, upper=False)
    q = torch.bmm(inverse, transposed).mT if is_column_major(z) else torch.bmm(z, inverse.mT)
    return q, lower.diagonal(0, 1, 2)


def _cholesky_qr_by_panels(z: Tensor) -> tuple[Tensor, Tensor]:
    """Block Gram-Schmidt in place, which halves the work and needs no r x r matrix."""
    if len(parts := panels(z.shape[-1])) == 1:
        return cholesky_qr(z)
    pivots = []
    for part in parts:
        done, panel = z[..., : part.start], z[..., part]
        if part.start:
            subtract_product_(panel, done, done.mT @ panel)
        q, diagonal = cholesky_qr(panel)
        panel.copy_(q)
        pivots.append(diagonal)
    return z, torch.cat(pivots, 1)


def _gram_schmidt(z: Tensor) -> tuple[Tensor, Tensor]:
    """Modified Gram-Schmidt, with the batch as the innermost axis."""
    columns = z.permute(2, 1, 0).contiguous()
    pivots = []
    for index, column in enumerate(columns):
        pivots.append(column.square().sum(0).sqrt_())
        column.div_(pivots[-1])
        later = columns[index + 1 :]
        later.addcmul_(column, (later * column).sum(1, keepdim=True), value=-1)
    return columns.permute(2, 1, 0), torch.stack(pivots).T


def householder_qr(z: Tensor) -> Tensor:
    """The Q factor of any ``z``, signed so that R has no negative diagonal entry."""
    q, r = torch.linalg.qr(z)
    return torch.where(r.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) < 0, -q, q)


def polar(z: Tensor, rotation: bool = False) -> Tensor:
    """The nearest matrix with orthonormal columns (orthonormal rows if ``z`` is wide).

    With ``rotation``, the nearest square one with determinant +1.
    """
    left, _, right = torch.linalg.svd(widest(z), full_matrices=False)
    if rotation:
        left[..., -1] *= torch.linalg.det(left @ right).sign().unsqueeze(-1)
    return (left @ right).to(z.dtype)
