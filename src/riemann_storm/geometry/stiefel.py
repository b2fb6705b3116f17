"""Matrices with orthonormal columns, at O(d r^2) a step and with nothing of size d x d."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import add_scaled, is_column_major, norms, widest
from .base import Geometry
from .support import orthonormal_on_support

# For a tangent move Z'Z = I + move'move. Cholesky QR loses a factor cond(Z'Z) of accuracy,
# so Householder QR, which is slower, takes over for moves longer than this.
_CHOLESKY_REACH = 8.5


# The kernels take a batch of matrices and keep its layout: transposing costs as much as a product.


def tangent(x: Tensor, gradient: Tensor) -> Tensor:
    """``g - x sym(x'g)``: the orthogonal projection on the tangent space at ``x``."""
    transposed = x.mT
    overlap = torch.bmm(transposed, gradient)
    twice_symmetric = overlap + overlap.mT
    if is_column_major(x):
        return torch.baddbmm(gradient.mT, twice_symmetric, transposed, alpha=-0.5).mT
    return torch.baddbmm(gradient, x, twice_symmetric, alpha=-0.5)


def cholesky_qr(z: Tensor) -> Tensor:
    """The Q factor of a well-conditioned ``z``."""
    transposed = z.mT
    lower, _ = torch.linalg.cholesky_ex(torch.bmm(transposed, z))
    identity = _identity(z.shape[-1], z.dtype, z.device)
    # Inverting the small factor and multiplying is twice as fast as a solve with d rows.
    inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
    if is_column_major(z):
        return torch.bmm(inverse, transposed).mT
    return torch.bmm(z, inverse.mT)


@functools.lru_cache(maxsize=16)
def _identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.eye(size, dtype=dtype, device=device)[None]


def householder_qr(z: Tensor) -> Tensor:
    """The Q factor of any ``z``, signed so that R has no negative diagonal entry."""
    q, r = torch.linalg.qr(z)
    return torch.where(r.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) < 0, -q, q)


def polar(z: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns (orthonormal rows if ``z`` is wide)."""
    left, _, right = torch.linalg.svd(widest(z), full_matrices=False)
    return (left @ right).to(z.dtype)


def orthogonality_error(x: Tensor) -> float:
    """The largest entry of ``|x'x - I|``."""
    x = widest(x)
    gram = x.mT @ x
    gram.diagonal(dim1=-2, dim2=-1).sub_(1)
    return gram.abs().max().item()


@dataclass(frozen=True)
class Stiefel(Geometry):
    """The Stiefel manifold with the embedded metric and the QR retraction.

    The last two axes are the matrix. With ``flatten`` the whole parameter is one
    ``out x rest`` matrix instead, whose rows are orthonormal if it is wide.
    """

    flatten: bool = False

    @property
    def name(self) -> str:
        return "OrthogonalWeight" if self.flatten else "Stiefel"

    def as_tall(self, stack: Tensor) -> Tensor:
        """The stack as one batch of matrices with at least as many rows as columns."""
        if not self.flatten:
            return stack.flatten(0, -3)
        matrices = stack.flatten(2)
        return matrices.mT if matrices.shape[1] < matrices.shape[2] else matrices

    def _shaped_like(self, stack: Tensor, tall: Tensor) -> Tensor:
        if self.flatten and tall.shape[1] != stack.shape[1]:
            tall = tall.mT
        return tall.reshape(stack.shape)

    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        if x.ndim == 3 and not self.flatten:
            return tangent(x, gradient)
        return self._shaped_like(x, tangent(self.as_tall(x), self.as_tall(gradient)))

    def retract(self, x: Tensor, vector: Tensor, factors: list[float], longest: float) -> Tensor:
        qr = cholesky_qr if longest <= _CHOLESKY_REACH else householder_qr
        z = add_scaled(x, vector, factors)
        if x.ndim == 3 and not self.flatten:
            return qr(z)
        return self._shaped_like(x, qr(self.as_tall(z)))

    def squared_norm(self, stack_shape: torch.Size) -> float:
        if self.flatten:
            return min(stack_shape[1], stack_shape[2:].numel())
        return stack_shape[1:].numel() / stack_shape[-2]

    def ignores_basis(self, x: Tensor, gradient: Tensor) -> Tensor:
        # The slope along rotations is the skew part of x'g. The margin allows for bfloat16.
        overlap = self.as_tall(x).mT @ self.as_tall(gradient)
        overlap = overlap.unflatten(0, (len(x), -1))
        symmetric = norms(overlap - overlap.mT) < 0.02 * norms(overlap)
        return symmetric & (overlap.shape[-1] > 1)

    def violation(self, x: Tensor) -> float:
        return orthogonality_error(self.as_tall(x))

    def restrict(self, x: Tensor, support: Tensor) -> Tensor | None:
        tall = orthonormal_on_support(self.as_tall(x), self.as_tall(support))
        return None if tall is None else self._shaped_like(x, tall)
