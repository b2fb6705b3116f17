"""Matrices with orthonormal columns, at O(d r^2) a step and with nothing of size d x d."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import norms, widest
from .base import Geometry
from .support import orthonormal_on_support

# Cholesky QR loses a factor cond(Z'Z) of accuracy. Above this bound Householder QR takes over.
_CONDITION_LIMIT = 16.0


def tangent(x: Tensor, gradient: Tensor) -> Tensor:
    """``g - x sym(x'g)``: the orthogonal projection on the tangent space at ``x``."""
    overlap = x.mT @ gradient
    return torch.sub(gradient, x @ (overlap + overlap.mT), alpha=0.5)


def cholesky_qr(z: Tensor) -> tuple[Tensor, Tensor]:
    """The Q factor of ``z = x + tangent move``, and a flag that is true if it is inaccurate.

    Since ``z'z = I + move'move``, no eigenvalue of ``z'z`` is below 1, and its largest
    absolute row sum bounds its condition number.
    """
    gram = z.mT @ z
    lower, failed = torch.linalg.cholesky_ex(gram)
    identity = torch.eye(gram.shape[-1], dtype=z.dtype, device=z.device)
    inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
    bound = torch.linalg.vector_norm(gram, 1, dim=-1).amax()
    return z @ inverse.mT, torch.logical_or(bound > _CONDITION_LIMIT, failed.any())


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
        """The stack as matrices with at least as many rows as columns."""
        if not self.flatten:
            return stack
        matrices = stack.flatten(2)
        return matrices.mT if matrices.shape[1] < matrices.shape[2] else matrices

    def _shaped_like(self, stack: Tensor, tall: Tensor) -> Tensor:
        if not self.flatten:
            return tall
        matrices = tall if tall.shape[1] == stack.shape[1] else tall.mT
        return matrices.contiguous().view(stack.shape)

    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self._shaped_like(x, tangent(self.as_tall(x), self.as_tall(gradient)))

    def retract(self, x: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
        q, inaccurate = cholesky_qr(self.as_tall(x + move))
        return self._shaped_like(x, q), inaccurate

    def retract_carefully(self, x: Tensor, move: Tensor) -> Tensor:
        return self._shaped_like(x, householder_qr(self.as_tall(x + move)))

    def ignores_basis(self, x: Tensor, gradient: Tensor) -> Tensor:
        # The slope along rotations is the skew part of x'g. The margin allows for bfloat16.
        overlap = self.as_tall(x).mT @ self.as_tall(gradient)
        symmetric = norms(overlap - overlap.mT) < 0.02 * norms(overlap)
        return symmetric & (overlap.shape[-1] > 1)

    def violation(self, x: Tensor) -> float:
        return orthogonality_error(self.as_tall(x))

    def restrict(self, x: Tensor, support: Tensor) -> Tensor | None:
        tall = orthonormal_on_support(self.as_tall(x), self.as_tall(support))
        return None if tall is None else self._shaped_like(x, tall)
