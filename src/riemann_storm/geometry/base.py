"""What the update needs from a manifold."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from .._tensors import norms


class Geometry(ABC):
    """A manifold's operations on a stack of points: the first axis runs over parameters.

    Parameters with equal geometries can share a stack.
    """

    #: The metric is the surrounding space's, so ``tangent`` is an orthogonal projection.
    embedded: ClassVar[bool] = True
    #: No step can carry a point far away, so long steps are safe.
    compact: ClassVar[bool] = True

    @property
    @abstractmethod
    def name(self) -> str:
        """The label in checkpoints and messages."""

    @abstractmethod
    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The Riemannian gradient that belongs to a Euclidean one."""

    @abstractmethod
    def retract(self, x: Tensor, vector: Tensor, factors: list[float], longest: float) -> Tensor:
        """``R_x(factor * vector)`` for each member. No such move is longer than ``longest``."""

    @abstractmethod
    def violation(self, x: Tensor) -> float:
        """The largest error in the manifold's defining equations."""

    @abstractmethod
    def restrict(self, x: Tensor, support: Tensor) -> Tensor | None:
        """A point near ``x`` that is zero outside ``support`` as far as it can be, or None."""

    def length(self, x: Tensor, vector: Tensor) -> Tensor:
        """The norm of each member's tangent vector."""
        return norms(vector)

    def ignores_basis(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Whether each member's loss is flat along the rotations of its columns."""
        return x.new_zeros(len(x), dtype=torch.bool)

    def radius(self, x: Tensor, norm: float) -> float:
        """``R``: the scale of distance for a member with this Frobenius norm."""
        return max(norm, 1.0)

    def admits(self, x: Tensor, norms: list[float]) -> bool:
        """A quick test for overwritten weights: whether points can have these Frobenius norms."""
        if (square := self.squared_norm(x.shape)) is None:
            return True
        return min(norms) ** 2 > 0.99 * square and max(norms) ** 2 < 1.01 * square

    def squared_norm(self, stack_shape: torch.Size) -> float | None:
        """The squared Frobenius norm of a member, if the manifold fixes it."""
        return None
