"""What the update needs from a schedule."""

from abc import ABC, abstractmethod
from typing import ClassVar

from ..block import Block
from ..coupling import Coupling, DualWeights
from ..momentum import MomentumRule


class Schedule(ABC):
    """The numbers that steer the update. What a schedule remembers lives in the blocks."""

    #: The entries that it keeps for every parameter.
    _state_keys: ClassVar[frozenset[str]]
    #: A group at ``lr = 0`` takes no step at all, so its dual variable does not run ahead.
    _pauses: ClassVar[bool] = False

    @abstractmethod
    def _momentum_rule(self, block: Block) -> MomentumRule:
        """How this step updates the block's gradient estimate."""

    @abstractmethod
    def _begin_step(self, blocks: list[Block], couplings: list[Coupling]) -> list[DualWeights]:
        """Take the dual step that is due, and return each coupling's weights for this step.

        Algorithm 1 ends a round with its dual step at the new point. Taking it at the start
        of the next step gives the same iterates for one evaluation of ``A`` instead of two.
        """

    @abstractmethod
    def _step_sizes(self, blocks: list[Block], lr: float) -> list[list[float]]:
        """``zeta`` for each member of each block, from the readings of ``|D|``."""


def decaying_weight(step: int) -> float:
    """``alpha`` as published: step ``n + 1`` forms its estimate with ``n^(-2/3)``."""
    return max(step - 1, 1) ** (-2 / 3)
