"""Matrices with orthonormal columns, at O(d r^2) a step and with nothing of size d x d.

Here and in the files that this one uses, a complex matrix works too, and ``X'`` is conjugated.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import add_product_, norms, panels, widest
from .base import Geometry
from .masked import approach_orthonormal_, orthonormal_on_support
from .polar import guarded_polar_step_, polar, polar_from_inside, polar_step_
from .qr import are_many_and_tiny, householder_qr, orthonormalise_into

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
        return matrices + matrices.mH
    for part in panels(size):
        rows, columns = matrices[:, part, part.start :], matrices[:, part.start :, part]
        rows.copy_(total := rows + columns.mH)
        columns.copy_(total.mH)
    return matrices


def is_symmetric(overlap: Tensor) -> Tensor:
    """For each member's ``x'g``, whose skew part is the loss's slope along the rotations of ``x``.

    One column has no rotations to tell by. The margin allows for bfloat16.
    """
    return (norms(overlap - overlap.mH) < 0.02 * norms(overlap)) & (overlap.shape[-1] > 1)


def _most_of_each(values: Tensor, stack: Tensor) -> Tensor:
    """From a number for each matrix to one for each member, which may have many."""
    count = stack.shape[0]
    return values if values.shape[0] == count else values.view(count, -1).amax(1)


def orthogonality_error(x: Tensor) -> float:
    """The largest entry of ``|x'x - I|``."""
    errors = []
    for part in panels(x.shape[-1], _LARGEST_COPIED):
        strip = torch.zeros((), dtype=widest(x[..., :0]).dtype, device=x.device)
        for rows in panels(x.shape[-2], 8 * _LARGEST_COPIED if x.shape[-1] < 256 else 256):
            wide = widest(x[..., rows, part.start :])
            strip = strip + wide[..., : part.stop - part.start].mH @ wide
        strip.diagonal(dim1=-2, dim2=-1).sub_(1)
        errors.append(strip.abs().max())
    return torch.stack(errors).max().item()


@dataclass(frozen=True)
class Stiefel(Geometry):
    """The Stiefel manifold with the embedded metric.

    The last two axes are the matrix, or with ``flatten`` the whole parameter is one ``out x rest``
    matrix, whose rows may be cut into ``groups`` matrices. A wide one has orthonormal rows.
    """

    flatten: bool = False
    groups: int = 1
    retracts_ambient_update = True

    @property
    def name(self) -> str:
        if self.groups > 1:
            return f"OrthogonalGroups({self.groups})"
        return "OrthogonalWeight" if self.flatten else "Stiefel"

    def as_tall(self, stack: Tensor) -> Tensor:
        """The stack as one batch of matrices with at least as many rows as columns."""
        if stack.ndim > 3:
            stack = stack.flatten(2) if self.flatten else stack.flatten(0, -3)
        if self.groups > 1:
            stack = stack.unflatten(1, (self.groups, -1)).flatten(0, 1)
        _, rows, columns = stack.shape
        return stack.mT if rows < columns else stack

    def _shaped_like(self, stack: Tensor, tall: Tensor) -> Tensor:
        if self.groups * tall.shape[1] != stack.shape[1 if self.flatten else -2]:
            tall = tall.mT
        return tall.reshape(stack.shape)

    def tangent_(self, x: Tensor, gradient: Tensor) -> Tensor:
        basis, vector = self.as_tall(x), self.as_tall(gradient)
        add_product_(vector, basis, _plus_transpose(torch.bmm(basis.mH, vector)), -0.5)
        return gradient

    def retract_(self, x: Tensor, move: Tensor, norm_bound: float, error: float = math.inf) -> None:
        basis, step = self.as_tall(x), self.as_tall(move)
        if are_many_and_tiny(basis) or not polar_step_(basis, step, error):
            orthonormalise_into(basis, step.add_(basis), norm_bound)

    def retract_ambient_(self, x: Tensor, move: Tensor, norm_bound: float, error: float) -> Tensor:
        # The polar factor of x + move takes the move's normal part out by itself.
        found, is_done = guarded_polar_step_(self.as_tall(x), self.as_tall(move), error)
        if not is_done:
            self.retract_(x, self.tangent_(x, move), norm_bound)
        return _most_of_each(found, x)

    def q_factor(self, z: Tensor) -> Tensor:
        """The retraction of any move, given its end, as a new and differentiable tensor."""
        return self._shaped_like(z, householder_qr(self.as_tall(z)))

    def project(self, x: Tensor) -> Tensor:
        return self._shaped_like(x, polar_from_inside(self.as_tall(x)))

    def squared_norm(self, shape: torch.Size) -> float:
        if self.flatten:
            return min(shape[0], self.groups * shape[1:].numel())
        return shape.numel() / max(shape[-2:])

    def as_layer(self, stack: Tensor) -> Tensor | None:
        return stack.flatten(2) if self.flatten or stack.ndim == 3 else None

    def unit_vectors(self, stack: Tensor) -> Tensor:
        return self.as_tall(stack).mT

    def point_axes(self, stack: Tensor) -> tuple[int, ...]:
        return tuple(range(1, stack.ndim)) if self.flatten else (-2, -1)

    def ignores_basis(self, x: Tensor, gradient: Tensor) -> Tensor:
        # A corner of x'g tells as much as the whole.
        basis, vector = (self.as_tall(t)[..., :_LARGEST_COPIED] for t in (x, gradient))
        return is_symmetric((basis.mH @ vector).unflatten(0, (len(x), -1)))

    def violation(self, x: Tensor) -> float:
        return orthogonality_error(self.as_tall(x))

    def restrict(self, x: Tensor, support: Tensor, may_shed: bool) -> Tensor | None:
        tall = orthonormal_on_support(self.as_tall(x), self.as_tall(support), may_shed)
        return None if tall is None else self._shaped_like(x, tall)

    def restore_(self, x: Tensor, mask: Tensor, cg_iterations: int) -> Tensor:
        errors = approach_orthonormal_(self.as_tall(x), self.as_tall(mask), cg_iterations)
        return _most_of_each(errors, x)

    def group_sides(self, shape: torch.Size, extent: Sequence[int]) -> tuple[int, int]:
        def sides(sizes: Sequence[int]) -> tuple[int, int]:
            return (sizes[0], math.prod(sizes[1:])) if self.flatten else (sizes[-2], sizes[-1])

        (rows, columns), (first, second) = sides(shape), sides(extent)
        rows, first = rows // self.groups, min(first, rows // self.groups)
        return (second, first) if rows < columns else (first, second)

    def room(self, shape: torch.Size, extent: Sequence[int]) -> float:
        rows, columns = self.group_sides(shape, shape)
        along, across = self.group_sides(shape, extent)
        if along == rows:
            return 0.0
        if across == columns:
            return math.nextafter(1 - -(-columns // along) * along / rows, 1)
        # x'x = I is r (r + 1) / 2 equations, and each needs a free entry.
        freedom = max(_SPARE_FREEDOM * (columns + 1) / 2, -(-across // along) * along)
        return max(1 - freedom / rows, 0.0)
