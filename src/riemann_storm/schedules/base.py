"""What the update needs from a schedule."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from .._method.block import Block, Member
from .._method.plan import Plan
from .._method.state import ScheduleState
from ..geometry import Geometry
from ..penalties import Term

#: ``weight_decay`` acts as it does under AdamW at this learning rate, which is AdamW's default.
WEIGHT_DECAY_RATE = 1e-3
#: The least size that a rate assumes for a regression's coefficients.
MIN_REGRESSION_RMS = 0.1
#: That size follows the weights no further than this. Under a loss with no minimum they would
#: otherwise grow exponentially, until their norm overflowed in float32.
MAX_RMS = 1e10


class Stage(IntEnum):
    """The stages that can come ahead of a step's read, in their order. The move never does."""

    NONE, DUAL, DIRECTION = range(3)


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

    def _objection(self, geometry: Geometry, terms: list[Term], is_pruned: bool) -> str | None:
        """Why it cannot serve such a parameter, if it cannot."""
        return None

    @abstractmethod
    def _goes_on_from(self, record: dict[str, Any]) -> bool:
        """Whether a parameter's state is of its kind. Otherwise that starts afresh."""

    @abstractmethod
    def _last_stage_ahead(self, terms: list[Term], has_foreign: bool) -> Stage:
        """How much of the step comes before the read, because it can fail or the plan needs it."""

    @abstractmethod
    def _plan_ahead(self, member: Member, setting: Setting) -> Plan:
        """The plan for those stages, which has no statistics to go by. This changes nothing."""

    @abstractmethod
    def _plan(self, blocks: list[Block], setting: Setting) -> None:
        """Give each member a plan, from its statistics. This updates its schedule state."""

    @abstractmethod
    def _progress(self, member: Member, setting: Setting) -> Progress:
        """What ``summary()`` shows of a parameter that has taken a step."""


def decaying_weight(step: int) -> float:
    """``alpha`` as published: step ``n + 1`` forms its estimate with ``n^(-2/3)``."""
    return max(step - 1, 1) ** (-2 / 3)
