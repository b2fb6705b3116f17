"""Penalties with a closed-form dual step.

Each is the support function of a convex set (``Hinge`` after a shift), so its dual step is
the projection on that set.
"""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .._kernels.plain import onto_balls_
from .._tensors import Scalars, norms, spread, widest
from .base import ScaledPenalty, axes_of, distinct_axes, stack_axes
from .simplex import as_rows, onto_simplex


class _Shrinking(ScaledPenalty):
    """A norm that is there to make zeros, and has done its work once they are fixed."""

    _takes_complex = True

    def _without_shrinkage(self) -> None:
        return None


class L1(_Shrinking):
    """``sum(strength * |x|)``, which makes single entries zero.

    Args:
        strength: a number, or a tensor of weights that broadcasts to the parameter.
    """

    _takes_weights = True

    def _total(self, stack: Tensor) -> Tensor:
        return (self._strength_for(stack) * stack.abs()).sum()

    def _dual_step(self, v: Tensor, weight: Scalars) -> Tensor:
        bound = self._strength_for(v)
        return v.clamp_(-bound, bound)

    def _dual_ball(self) -> tuple[tuple[int, ...], float] | None:
        return ((), self._strength) if isinstance(self._strength, float) else None

    def _zeros(self, v: Tensor, weight: Scalars) -> Tensor:
        return v.abs() <= self._strength_for(v)

    def _is_entrywise(self) -> bool:
        return self._weights() is None

    def _check(self, shape: torch.Size) -> None:
        if not self._weights_fit(shape):
            raise self._refuse_weights(shape, "entry")


class GroupL1(_Shrinking):
    """The sum of ``strength`` times the 2-norms over ``dim``, which makes whole groups zero.

    Args:
        strength: a number, or a tensor with one weight for each group.
        dim: the axes that one group spans. The default takes the rows of a matrix. For a
            convolution, ``(1, 2, 3)`` takes filters and ``(0, 2, 3)`` input channels.
    """

    _takes_weights = True

    def __init__(self, strength: float | Tensor = 1.0, dim: int | Sequence[int] = -1) -> None:
        super().__init__(strength)
        self.dim = axes_of(dim)

    def _norms_and_bounds(self, stack: Tensor) -> tuple[Tensor, Any]:
        axes = stack_axes(self.dim, stack)
        return torch.linalg.vector_norm(stack, dim=axes, keepdim=True), self._bounds(stack)

    def _bounds(self, stack: Tensor) -> Any:
        bounds, shape = self._strength_for(stack), stack.shape[1:]
        if isinstance(bounds, Tensor) and bounds.ndim < len(shape):
            return bounds.expand(self._group_shape(shape)).reshape(self._group_shape(shape, True))
        return bounds

    def _group_shape(self, shape: torch.Size, keepdim: bool = False) -> tuple[int, ...]:
        axes = {axis % len(shape) for axis in self.dim}
        return tuple(
            1 if axis in axes else size
            for axis, size in enumerate(shape)
            if keepdim or axis not in axes
        )

    def _total(self, stack: Tensor) -> Tensor:
        lengths, bounds = self._norms_and_bounds(stack)
        return (bounds * lengths).sum()

    def _dual_step(self, v: Tensor, weight: Scalars) -> Tensor:
        onto_balls_(v, stack_axes(self.dim, v), self._bounds(v))
        return v

    def _dual_ball(self) -> tuple[tuple[int, ...], float] | None:
        return (self.dim, self._strength) if isinstance(self._strength, float) else None

    def _ignores_basis(self, shape: torch.Size) -> bool:
        if len(shape) < 2:
            return False
        short_axis = len(shape) - (1 if shape[-1] <= shape[-2] else 2)
        return short_axis in [axis % len(shape) for axis in self.dim]

    def _zeros(self, v: Tensor, weight: Scalars) -> Tensor:
        lengths, bounds = self._norms_and_bounds(v)
        return (lengths <= bounds).expand_as(v)

    def _check(self, shape: torch.Size) -> None:
        distinct_axes("GroupL1", self.dim, shape)
        keepdim = isinstance(self.strength, Tensor) and self.strength.ndim == len(shape)
        if not self._weights_fit(groups := self._group_shape(shape, keepdim)):
            raise self._refuse_weights(groups, "group")

    def _settings(self) -> dict[str, Any]:
        return {"dim": list(self.dim)}


class L2(_Shrinking):
    """``strength`` times the 2-norm of the whole tensor, not squared."""

    def _total(self, stack: Tensor) -> Tensor:
        return self._strength_for(stack) * norms(stack).sum()

    def _dual_step(self, v: Tensor, weight: Scalars) -> Tensor:
        stack = v if v.ndim > 1 else v.unsqueeze(1)
        onto_balls_(stack, tuple(range(1, stack.ndim)), self._strength_for(v))
        return v

    def _zeros(self, v: Tensor, weight: Scalars) -> Tensor:
        lengths = spread(norms(v), v)
        return (lengths <= self._strength_for(v)).expand_as(v)


class Max(ScaledPenalty):
    """``strength`` times the largest entry."""

    def _total(self, stack: Tensor) -> Tensor:
        return self._strength_for(stack) * stack.reshape(len(stack), -1).amax(1).sum()

    def _dual_step(self, v: Tensor, weight: Scalars) -> Tensor:
        return onto_simplex(v, self._strength_for(v))


class LInf(ScaledPenalty):
    """``strength`` times the largest absolute entry, or with ``dim`` the sum of each group's.

    Args:
        strength: a number.
        dim: the axes that one group spans, as in :class:`GroupL1`. The default is all of them.
    """

    _takes_complex = True
    # Pickles from before this option lack it.
    dim: tuple[int, ...] | None = None

    def __init__(
        self, strength: float | Tensor = 1.0, dim: int | Sequence[int] | None = None
    ) -> None:
        super().__init__(strength)
        self.dim = None if dim is None else axes_of(dim)

    def _total(self, stack: Tensor) -> Tensor:
        return self._strength_for(stack) * as_rows(stack, self.dim).abs().amax(1).sum()

    def _dual_step(self, v: Tensor, weight: Scalars) -> Tensor:
        sizes = v.abs()
        on_face = onto_simplex(sizes, self._strength_for(v), self.dim)
        # Inside the L1 ball the simplex lies further out, so the minimum keeps the point.
        return torch.minimum(on_face, sizes).copysign(v)

    def _check(self, shape: torch.Size) -> None:
        if self.dim is not None:
            distinct_axes("LInf", self.dim, shape)

    def _settings(self) -> dict[str, Any]:
        return {} if self.dim is None else {"dim": list(self.dim)}


class NuclearNorm(ScaledPenalty):
    """``strength`` times the sum of the singular values, taken over the last two axes.

    ``sparsify()`` sets the small singular values to zero, so the matrix has an exactly low rank.
    """

    _can_fail = True

    def _total(self, stack: Tensor) -> Tensor:
        return self._strength_for(stack) * torch.linalg.svdvals(stack).sum()

    def _dual_step(self, v: Tensor, weight: Scalars) -> Tensor:
        # The SVD raises on NaN. The update notices such a value itself, and skips the step.
        left, values, right = torch.linalg.svd(v.nan_to_num(0, 0, 0), full_matrices=False)
        clipped = values.unsqueeze(-2).clamp(max=self._strength_for(v))
        return (left * clipped) @ right

    def _low_rank(self, x: Tensor, v: Tensor) -> Tensor:
        is_kept = torch.linalg.svdvals(widest(v)) > self._strength_for(v)
        if is_kept.all():
            return x
        left, values, right = torch.linalg.svd(widest(x), full_matrices=False)
        return ((left * (values * is_kept).unsqueeze(-2)) @ right).to(x.dtype)

    def _check(self, shape: torch.Size) -> None:
        if len(shape) < 2:
            raise ValueError(
                f"NuclearNorm needs a matrix, but got shape {tuple(shape)}. "
                "Put vectors such as biases in a group of their own."
            )


class Hinge(ScaledPenalty):
    """``sum(strength * max(margin - x, 0))``: the loss of a support vector machine.

    Args:
        strength: a number, or a tensor of weights that broadcasts to the argument.
        margin: entries at or above it cost nothing.
    """

    _takes_weights = True

    def __init__(self, strength: float | Tensor = 1.0, margin: float = 1.0) -> None:
        super().__init__(strength)
        if not (isinstance(margin, Real) and math.isfinite(margin)):
            raise ValueError(f"The margin of Hinge must be a finite number, not {margin!r}.")
        self.margin: float = float(margin)

    def _total(self, stack: Tensor) -> Tensor:
        return (self._strength_for(stack) * (self.margin - stack).relu()).sum()

    def _dual_step(self, v: Tensor, weight: Scalars) -> Tensor:
        return (v - self.margin / weight).clamp(max=0).clamp(-self._strength_for(v))

    def _zeros(self, v: Tensor, weight: Scalars) -> Tensor | None:
        if self.margin != 0:
            return None
        return (v <= 0) & (-v <= self._strength_for(v))

    def _is_entrywise(self) -> bool:
        return self._weights() is None

    _packs = _is_entrywise

    def _check(self, shape: torch.Size) -> None:
        if not self._weights_fit(shape):
            raise self._refuse_weights(shape, "entry")

    def _settings(self) -> dict[str, Any]:
        return {"margin": self.margin}
