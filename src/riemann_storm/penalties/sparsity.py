"""A share of zeros, asked for directly."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import final

import torch

from .base import axes_of, distinct_axes


@final
class Sparsity:
    """Make a share of the weights exactly zero, and train the others without shrinking them.

    Give it as ``penalty=``, alone or in a list with other penalties. The smallest weights are
    set to zero little by little, and stay zero after every later step.

    Args:
        share: the share of zeros to reach, from 0 up to but not including 1.
        steps: the steps over which the share rises. About six tenths of the run suits most.
        dim: remove whole groups that span these axes, as in :class:`GroupL1`.
        joint: spend one budget on all the parameters of the group, instead of giving each the
            same share. Their weights are then compared by size, so they should be of one kind.
    """

    def __init__(
        self,
        share: float,
        *,
        steps: int,
        dim: int | Sequence[int] | None = None,
        joint: bool = False,
    ) -> None:
        if not (isinstance(share, Real) and 0 <= share < 1):
            raise ValueError(
                f"The share of Sparsity must be at least 0 and below 1, not {share!r}. "
                "For 80% zeros, give 0.8."
            )
        if not isinstance(steps, Integral) or steps < 1:
            raise ValueError(f"The steps of Sparsity must be a positive integer, not {steps!r}.")
        self._share: float = float(share)
        self._steps: int = int(steps)
        self._dim: tuple[int, ...] | None = None if dim is None else axes_of(dim)
        self._joint: bool = bool(joint)

    @property
    def share(self) -> float:
        return self._share

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def dim(self) -> tuple[int, ...] | None:
        return self._dim

    @property
    def joint(self) -> bool:
        return self._joint

    def _axes(self, shape: torch.Size) -> tuple[int, ...]:
        """The axes that one group of such a parameter spans."""
        return () if self._dim is None else distinct_axes("Sparsity", self._dim, shape)

    def __repr__(self) -> str:
        # Checkpoints hold this text, and compare it.
        extras = ("" if self._dim is None else f", dim={self._dim}") + ", joint=True" * self._joint
        return f"Sparsity({self._share}, steps={self._steps}{extras})"
