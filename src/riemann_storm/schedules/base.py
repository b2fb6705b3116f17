"""What the update needs from a schedule."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from .._method.block import Block
from .._method.coupling import Coupling
from .._method.dual import DualWeights
from .._method.state import ScheduleState
from ..geometry import Geometry
from ..penalties import Term


class Setting(NamedTuple):
    """What the user has set for a group of parameters."""

    lr: float
    weight_decay: float
    #: Whether the weights are pretrained, or None if the schedule is to find that out.
    pretrained: bool | None
    terms: list[Term]
    #: Whether one of the terms is ``Composed``.
    is_composed: bool
    #: The arguments of such terms, frozen ones included.
    parameters: Sequence[Tensor]

    def weight_decay_factor(self, geometry: Geometry, rate: float) -> float:
        """The factor by which weight decay multiplies the weights.

        Only flat space has an origin to decay towards.
        """
        if geometry.compact or not geometry.embedded:
            return 1.0
        return max(1 - self.weight_decay * rate, 0.0)


class Progress(NamedTuple):
    """What a schedule has made of one parameter."""

    mode: str
    is_pretrained: bool | None


class Schedule(ABC):
    """A rule for each step's hyperparameters. What a schedule remembers lives in the blocks."""

    #: The numbers that it keeps for every parameter.
    _state_type: ClassVar[type[ScheduleState]]
    #: A parameter's dual weights do not depend on the rest of its group.
    _is_per_parameter: ClassVar[bool] = False
    #: A group at ``lr = 0`` takes no step at all, so its dual variable does not run ahead.
    _pauses_at_zero_lr: ClassVar[bool] = False
    #: It keeps an average of the weights, unless the user declines.
    _averages: ClassVar[bool] = False

    @abstractmethod
    def _initial_tensors(
        self, geometry: Geometry, estimate: Tensor, like: Tensor
    ) -> dict[str, Any]:
        """The tensors that it adds to a new state. Any but the entrywise are ``like`` this."""

    @abstractmethod
    def _runs_before_read(self, terms: list[Term], has_foreign: bool) -> bool:
        """Whether ``_prepare`` has work to do, for which the blocks must all be at hand."""

    @abstractmethod
    def _prepare(self, blocks: list[Block], setting: Setting) -> None:
        """Do what must precede the step's read. It may replace tensors, but not write in them."""

    @abstractmethod
    def _dual_weights(self, blocks: list[Block], couplings: list[Coupling]) -> list[DualWeights]:
        """Each coupling's weights for the coming step. The same rule on writing holds."""

    @abstractmethod
    def _plan(self, blocks: list[Block], setting: Setting) -> None:
        """Give each member a plan, from its statistics. This updates its schedule state."""

    @abstractmethod
    def _progress(self, block: Block, setting: Setting) -> Progress:
        """What ``summary()`` shows of a lone block that has taken a step."""


def decaying_weight(step: int) -> float:
    """``alpha`` as published: step ``n + 1`` forms its estimate with ``n^(-2/3)``."""
    return max(step - 1, 1) ** (-2 / 3)
