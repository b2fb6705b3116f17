"""The Q factors of a batch of tall matrices, at O(d r^2)."""

import torch
from torch import Tensor

from .._tensors import PANEL_WIDTH, identity, panels, squared_moduli, times

#: For a tangent move Z'Z = I + move'move. Cholesky QR loses a factor cond(Z'Z) of accuracy, so
#: Householder QR, which is slower, takes over for moves longer than this.
CHOLESKY_MAX_NORM = 8.5
#: No move this short can make a matrix singular, whether it is tangent or not.
SAFE_NORM = 0.6
#: A tangent move makes every pivot 1 or more. A much smaller one shows that a move was not tangent.
LEAST_PIVOT = 0.25
# Factorising thousands of tiny matrices one by one is slower than arithmetic along the batch.
_TINY_ENTRIES, _MANY = 36, 256
# CUDA's linalg.qr forms each Q of a batch by a call of its own, which tells from this many on.
_SEVERAL = 8


def orthonormalise_into(x: Tensor, z: Tensor, norm_bound: float) -> None:
    """Write the Q factor of ``z = x + move`` into ``x``. This overwrites ``z``.

    ``norm_bound`` bounds the move. A matrix that the move has made nearly singular, as rounding
    noise in place of a tangent vector can, keeps its value.
    """
    is_long = norm_bound > CHOLESKY_MAX_NORM
    if are_many_and_tiny(z):
        q, pivots = _gram_schmidt(z)
        if is_long:  # A second pass restores the orthogonality that the first has lost.
            q, pivots = _gram_schmidt(q)
    elif is_long:
        q = batched_householder_qr(z) if len(z) >= _SEVERAL else householder_qr(z)
        # Rounding would fill in a row of zeros, such as an embedding's padding.
        x.copy_(q.mul_(z.any(2, keepdim=True)))
        return
    elif z.shape[2] > PANEL_WIDTH:
        q, pivots = _cholesky_qr_by_panels(z)
    else:
        q, pivots = cholesky_qr(z)
    if norm_bound <= SAFE_NORM:
        x.copy_(q)
    else:  # with weights of 0 and 1 this is exact, and far faster than torch.where
        is_sound = pivots.amin(1, keepdim=True).unsqueeze(1) > LEAST_PIVOT
        x.lerp_(q.nan_to_num_(0, 0, 0), is_sound.to(x.dtype))


def are_many_and_tiny(z: Tensor) -> bool:
    count, rows, columns = z.shape
    return count >= _MANY and rows * columns <= _TINY_ENTRIES


def cholesky_qr(z: Tensor) -> tuple[Tensor, Tensor]:
    """The Q factor of a well-conditioned ``z``, and the diagonal of R."""
    factor = torch.linalg.cholesky_ex(torch.bmm(z.mH, z), upper=True)[0]
    return _divide(z, factor), factor.diagonal(0, 1, 2).real


def _divide(z: Tensor, factor: Tensor) -> Tensor:
    """``z R^-1``. With many rows, inverting R and multiplying is twice as fast as a solve."""
    _, rows, columns = z.shape
    if rows < 4 * columns:
        return torch.linalg.solve_triangular(factor, z, upper=True, left=False)
    return times(z, torch.linalg.solve_triangular(factor, identity(factor), upper=True))


def _cholesky_qr_by_panels(z: Tensor) -> tuple[Tensor, Tensor]:
    """Block Gram-Schmidt in place, which halves the work and needs no r x r matrix."""
    pivots = []
    for part in panels(z.shape[2]):
        done, panel = z[..., : part.start], z[..., part]
        if part.start:
            panel -= times(done, done.mH @ panel)
        q, diagonal = cholesky_qr(panel)
        panel.copy_(q)
        pivots.append(diagonal)
    return z, torch.cat(pivots, 1)


def _gram_schmidt(z: Tensor) -> tuple[Tensor, Tensor]:
    """Modified Gram-Schmidt, with the batch as the innermost axis."""
    columns = z.permute(2, 1, 0).contiguous()
    pivots = []
    for index, column in enumerate(columns):
        pivots.append(squared_moduli(column).sum(0).sqrt_())
        column.div_(pivots[-1])
        later = columns[index + 1 :]
        later.addcmul_(column, (later * column.conj()).sum(1, keepdim=True), value=-1)
    return columns.permute(2, 1, 0), torch.stack(pivots).T


def householder_qr(z: Tensor) -> Tensor:
    """The Q factor of any ``z``, signed so that R has no negative diagonal entry."""
    q, r = torch.linalg.qr(z)
    return _signed(q, r)


def batched_householder_qr(z: Tensor) -> Tensor:
    """The same in a fixed number of operations, however many matrices there are.

    With the reflectors ``I - tau v v'`` as the columns of ``V``, their product is ``I - V T V'``,
    where ``T = (I + diag(tau) U)^-1 diag(tau)`` and ``U`` is ``V'V`` above its diagonal.
    """
    packed, tau = torch.geqrf(z)
    v, tau = packed.tril(-1), tau.unsqueeze(2)
    v.diagonal(0, 1, 2).fill_(1)
    # Q is the first columns of that product, so only the first rows of V are needed on the right.
    right = torch.linalg.solve_triangular(
        tau * (v.mH @ v), tau * v[:, : z.shape[2]].mH, upper=True, unitriangular=True
    )
    q = torch.bmm(v, right).neg_()
    q.diagonal(0, 1, 2).add_(1)
    return _signed(q, packed)


def _signed(q: Tensor, r: Tensor) -> Tensor:
    return torch.where(r.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-2) < 0, -q, q)
