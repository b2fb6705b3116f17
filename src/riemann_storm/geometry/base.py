"""What the update needs from a manifold."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from .._tensors import norms, sums


class Geometry(ABC):
    """A manifold's operations on a stack of points: the first axis runs over parameters.

    Parameters with equal geometries can share a stack. A method whose name ends in an
    underscore writes its result into an argument.
    """

    #: The metric is the surrounding space's, so ``tangent`` is an orthogonal projection.
    embedded: ClassVar[bool] = True
    #: The norm is bounded, so no step can carry a point far away.
    compact: ClassVar[bool] = True
    #: There is no constraint, so all of the work is entrywise.
    is_flat: ClassVar[bool] = False
    #: The retraction removes an update's normal part itself, so ``retract_ambient_`` is there.
    retracts_ambient_update: ClassVar[bool] = False

    @property
    @abstractmethod
    def name(self) -> str:
        """The label in checkpoints and messages."""

    @abstractmethod
    def tangent_(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Turn a Euclidean gradient into the Riemannian one, and return it."""

    @abstractmethod
    def retract_(self, x: Tensor, move: Tensor, norm_bound: float, error: float = math.inf) -> None:
        """``x <- R_x(move)``, for a tangent ``move``, which may be overwritten.

        ``norm_bound`` and ``error`` are the ``Plan``'s bounds on the move and on orthogonality.
        """

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the manifold, for an ``x`` near it or a mean of its points."""

    @abstractmethod
    def violation(self, x: Tensor) -> float:
        """The largest error in the manifold's defining equations."""

    @abstractmethod
    def restrict(self, x: Tensor, support: Tensor, may_shed: bool) -> Tensor | None:
        """A point near ``x`` that is zero outside ``support`` as far as it can be, or None.

        With ``may_shed``, tiny entries inside the support can become zero too.
        """

    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The Riemannian gradient that belongs to a Euclidean one."""
        return self.tangent_(x, torch.empty_like(x).copy_(gradient))

    def without_normal(self, x: Tensor, gradient: Tensor) -> Tensor:
        """On a compact manifold: a Euclidean gradient, less the part that ``tangent`` ignores."""
        return self.tangent(x, gradient)

    def retract_ambient_(self, x: Tensor, move: Tensor, norm_bound: float, error: float) -> Tensor:
        """``retract_`` for any move, where ``error`` is a guess. Returns the true errors."""
        raise NotImplementedError

    def inner(self, x: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """The inner product of each member's two tangent vectors."""
        return sums(first * second)

    def length(self, x: Tensor, vector: Tensor) -> Tensor:
        """The norm of each member's tangent vector."""
        return norms(vector)

    def most_stretch(self, x: Tensor) -> Tensor | None:
        """In a foreign metric, a bound on how much ``tangent`` lengthens a gradient, if known."""
        return None

    def clip_per_point(
        self, x: Tensor, vector: Tensor, factor: Tensor, norm_bound: float
    ) -> Tensor:
        """``factor``, lowered for any point of a member that would take most of the move."""
        return factor

    def restore_(self, x: Tensor, mask: Tensor, cg_iterations: int) -> Tensor | None:
        """Move the entries whose ``mask`` is 1 back towards a compact manifold.

        Unlike ``restrict``, this reads nothing from the device. It returns each member's
        remaining violation, which more ``cg_iterations`` reduce, or None if it is exact.
        """
        raise NotImplementedError

    def room(self, shape: torch.Size, extent: Sequence[int]) -> float:
        """The largest share of a member's groups, each of this ``extent``, that can be zero."""
        return 1.0

    def unit_vectors(self, stack: Tensor) -> Tensor:
        """On a compact manifold, a view whose last axis runs along the vectors of norm 1."""
        return stack

    def point_axes(self, stack: Tensor) -> tuple[int, ...]:
        """On a compact manifold, the axes that one point spans. A parameter can hold many."""
        return (-1,)

    def group_sides(self, shape: torch.Size, extent: Sequence[int]) -> tuple[int, int]:
        """A group's entries in one such vector, and the orthogonal vectors that it reaches."""
        return extent[-1], 1

    def as_layer(self, stack: Tensor) -> Tensor | None:
        """A view of each member as one ``outputs x inputs`` matrix, if it is one."""
        return stack.flatten(2) if stack.ndim > 2 else None

    def ignores_basis(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Whether each member's loss is flat along the rotations of its columns."""
        return x.new_zeros(len(x), dtype=torch.bool)

    def distance_scale(self, shape: torch.Size, norm: float) -> float:
        """The scale of distance for a member with this Frobenius norm."""
        return norm

    def squared_norm(self, shape: torch.Size) -> float | None:
        """The squared Frobenius norm of a member, if the manifold fixes it."""
        return None
