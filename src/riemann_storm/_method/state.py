"""Everything that the method remembers between steps."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

from torch import Tensor

from .dual import Dual, Rounds
from .gauges import Gauges
from .momentum import Momentum
from .preconditioner import Preconditioner
from .support import Support

_Part = TypeVar("_Part")


@dataclass
class Pace:
    """The plain numbers that a schedule keeps for one parameter. Each schedule adds its own."""

    #: The steps that the average spans.
    span: float = 0.0


@dataclass(slots=True)
class State:
    """The state of a block. Each tensor is a stack, with one member for each parameter.

    At the size of the weights there are three tensors (the estimate, the squares and the average),
    one more for each penalty term, and one more with a closure.
    """

    #: The gradient estimate ``d``, and with a closure the previous point.
    momentum: Momentum
    #: What the last step measured on the device, for the next one to read.
    gauges: Gauges
    #: The schedule's numbers, for each member.
    paces: list[Any]
    #: The steps taken.
    step: int = 0
    #: ``P``. Without one it is the identity.
    preconditioner: Preconditioner | None = None
    #: The dual variable ``y`` of each penalty term, by the term's place in its list.
    duals: dict[int, Dual] = field(default_factory=dict)
    #: What ``PaperSchedule`` carries from one round to the next.
    rounds: Rounds | None = None
    #: The zeros that are held, under ``Sparsity`` or after ``sparsify(keep=True)``.
    support: Support | None = None
    #: The running average of ``x``.
    average: Tensor | None = None
    #: The float32 point behind half-precision weights.
    master: Tensor | None = None

    @property
    def held(self) -> Support | None:
        """The support, once it has zeros."""
        return self.support if self.support is not None and self.support.is_active else None

    def tensors(self) -> list[Tensor | None]:
        """Every tensor, or None in its place. While these stay the same, views of them hold."""
        found = [self.momentum.estimate, self.momentum.previous, self.gauges.gauges]
        found += [self.average, self.master]
        for part in (self.preconditioner, self.rounds, self.support, *self.duals.values()):
            if part is not None:
                values = map(part.__getattribute__, part.__slots__)
                found += [value for value in values if isinstance(value, Tensor)]
        return found

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        """A copy with ``function`` applied to every tensor."""
        return _mapped(self, function)


def _mapped(part: _Part, function: Callable[[Tensor], Tensor]) -> _Part:
    def convert(value: Any) -> Any:
        if isinstance(value, Tensor):
            return function(value)
        if isinstance(value, dict):
            return {index: convert(item) for index, item in value.items()}
        if isinstance(value, list):
            return [convert(item) for item in value]
        return _mapped(value, function) if hasattr(value, "__dataclass_fields__") else value

    own: Any = part
    return replace(own, **{f.name: convert(getattr(own, f.name)) for f in fields(own)})
