"""Matrices with orthonormal columns, at O(d r^2) a step and with nothing of size d x d."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import Scalars, add_scaled, is_column_major, norms, panels, widest
from .base import Geometry
from .qr import householder_qr, orthonormalise_into, polar, polar_from_inside
from .support import approach_orthonormal_, orthonormal_on_support

__all__ = ["Stiefel", "householder_qr", "orthogonality_error", "polar", "tangent"]

# With exactly as many free entries as equations, solutions are rare and badly conditioned.
_SPARE_FREEDOM = 1.1
_LARGEST_COPIED = 1024


def tangent(x: Tensor, gradient: Tensor) -> Tensor:
    """``g - x sym(x'g)``: the orthogonal projection on the tangent space, for a batch."""
    return Stiefel().tangent(x, gradient)


def _plus_transpose(matrices: Tensor) -> Tensor:
    """``A + A'``. Large matrices are overwritten, to save a copy."""
    if (size := matrices.shape[-1]) <= _LARGEST_COPIED:
        return matrices + matrices.mT
    for part in panels(size):
        rows, columns = matrices[:, part, part.start :], matrices[:, part.start :, part].mT
        rows.copy_(total := rows + columns)
        columns.copy_(total)
    return matrices


def orthogonality_error(x: Tensor) -> float:
    """The largest entry of ``|x'x - I|``."""
    errors = []
    for part in panels(x.shape[-1], _LARGEST_COPIED):
        strip = torch.zeros((), dtype=widest(x[..., :0]).dtype, device=x.device)
        for rows in panels(x.shape[-2], 8 * _LARGEST_COPIED if x.shape[-1] < 256 else 256):
            wide = widest(x[..., rows, part.start :])
            strip = strip + wide[..., : part.stop - part.start].mT @ wide
        strip.diagonal(dim1=-2, dim2=-1).sub_(1)
        errors.append(strip.abs_().max())
    return torch.stack(errors).max().item()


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
            return stack if stack.ndim == 3 else stack.flatten(0, -3)
        matrices = stack if stack.ndim == 3 else stack.flatten(2)
        return matrices.mT if matrices.shape[1] < matrices.shape[2] else matrices

    def _shaped_like(self, stack: Tensor, tall: Tensor) -> Tensor:
        if self.flatten and tall.shape[1] != stack.shape[1]:
            tall = tall.mT
        return tall.reshape(stack.shape)

    def tangent_(self, x: Tensor, gradient: Tensor) -> Tensor:
        basis, vector = self.as_tall(x), self.as_tall(gradient)
        transposed = basis.mT
        symmetric = _plus_transpose(torch.bmm(transposed, vector))
        if is_column_major(vector):
            vector.mT.baddbmm_(symmetric, transposed, alpha=-0.5)
        else:
            vector.baddbmm_(basis, symmetric, alpha=-0.5)
        return gradient

    def retract_(self, x: Tensor, vector: Tensor, factor: Scalars, longest: float) -> None:
        orthonormalise_into(self.as_tall(x), self.as_tall(add_scaled(x, vector, factor)), longest)

    def q_factor(self, z: Tensor) -> Tensor:
        """The retraction of any move, given its end, as a new and differentiable tensor."""
        return self._shaped_like(z, householder_qr(self.as_tall(z)))

    def project(self, x: Tensor) -> Tensor:
        return self._shaped_like(x, polar_from_inside(self.as_tall(x)))

    def squared_norm(self, shape: torch.Size) -> float:
        if self.flatten:
            return min(shape[0], shape[1:].numel())
        return shape.numel() / shape[-2]

    def as_layer(self, stack: Tensor) -> Tensor | None:
        return stack.flatten(2) if self.flatten or stack.ndim == 3 else None

    def unit_vectors(self, stack: Tensor) -> Tensor:
        return self.as_tall(stack).mT

    def ignores_basis(self, x: Tensor, gradient: Tensor) -> Tensor:
        # The slope along rotations is the skew part of x'g, and a corner of it tells as much as
        # the whole. The margin allows for bfloat16.
        basis, vector = (self.as_tall(t)[..., :_LARGEST_COPIED] for t in (x, gradient))
        overlap = (basis.mT @ vector).unflatten(0, (len(x), -1))
        symmetric = norms(overlap - overlap.mT) < 0.02 * norms(overlap)
        return symmetric & (overlap.shape[-1] > 1)

    def violation(self, x: Tensor) -> float:
        return orthogonality_error(self.as_tall(x))

    def restrict(self, x: Tensor, support: Tensor) -> Tensor | None:
        tall = orthonormal_on_support(self.as_tall(x), self.as_tall(support))
        return None if tall is None else self._shaped_like(x, tall)

    def restore_(self, x: Tensor, zeros: Tensor, effort: int) -> Tensor:
        errors = approach_orthonormal_(self.as_tall(x), self.as_tall(zeros), effort)
        return errors.view(len(x), -1).amax(1)

    def room(self, shape: torch.Size, axes: tuple[int, ...]) -> float:
        # `long` are the axes along which a unit vector runs, and `short` those that count them.
        long, short = {len(shape) - 2}, {len(shape) - 1}
        if self.flatten:
            short, long = {0}, set(range(1, len(shape)))
            if shape[0] >= shape[1:].numel():
                short, long = long, short
        rows, columns = (math.prod(shape[axis] for axis in side) for side in (long, short))
        spanned = {*axes, *(axis for axis, size in enumerate(shape) if size == 1)}
        if long <= spanned:
            return 0.0
        if short <= spanned:
            return math.nextafter(1 - columns / rows, 1)
        # x'x = I is r (r + 1) / 2 equations, and each needs a free entry.
        return max(1 - _SPARE_FREEDOM * (columns + 1) / (2 * rows), 0.0)
