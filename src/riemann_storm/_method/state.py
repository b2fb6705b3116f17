"""Everything that the method remembers between steps. The names are those in checkpoints."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from enum import Enum, auto
from operator import attrgetter
from typing import Any, NamedTuple

from torch import Tensor


@dataclass
class ScheduleState:
    """One parameter's plain numbers, which live on the host. Each schedule adds its own."""

    step: int = 0
    #: The effective number of steps in the average of the weights.
    average_count: float = 0.0
    #: The share that ``Sparsity`` asks for, a checksum of its pattern, and the steps towards it.
    target_sparsity: float = 0.0
    pattern_checksum: int = 0
    ramp_step: int = 0
    #: Whether any entries are masked, and the share of zeros that was last chosen.
    has_mask: bool = False
    current_sparsity: float = 0.0
    #: ``sparsify(keep=True)`` has fixed the mask, so no penalty shrinks the other entries.
    is_mask_fixed: bool = False
    #: The conjugate-gradient iterations that bring masked weights back to their manifold.
    cg_iterations: int = 4


class Kind(Enum):
    """What a tensor of the state looks like, for one parameter."""

    #: Shaped like the weights, and sharded like them. A ``Composed`` term may have another shape.
    ENTRYWISE = auto()
    #: Small, and of the same shape for every parameter.
    ROW = auto()
    #: Of a shape of its own.
    OWN = auto()


class Slot(NamedTuple):
    """Where a tensor is: in the ``Dual`` of this term, or with None in the ``State`` itself."""

    kind: Kind
    term: int | None
    attribute: str


@dataclass(slots=True)
class Dual:
    """What one penalty term needs. A checkpoint adds the term's place to these names."""

    #: ``y``, with the shape of ``A(x)``. A joint term keeps it in its first block alone.
    dual: Tensor | None = field(default=None, metadata={"kind": Kind.ENTRYWISE})
    #: For a term with a map: ``A(x)`` before the last update, the term's own ``beta``, and the
    #: recent peak of that over the step size.
    last_image: Tensor | None = field(default=None, metadata={"kind": Kind.ENTRYWISE})
    smoothing: Tensor | None = field(default=None, metadata={"kind": Kind.ROW})
    smoothing_ratio: Tensor | None = field(default=None, metadata={"kind": Kind.ROW})


@dataclass(slots=True)
class State:
    """A block's tensors, which are views of its members' own. A step may replace any of them."""

    #: The gradient estimate ``d``. Its memory layout is the one that the block computes in.
    estimate: Tensor = field(metadata={"kind": Kind.ENTRYWISE})
    #: What the last step measured, for the next one to read: a column for each ``Stat``.
    step_stats: Tensor = field(metadata={"kind": Kind.ROW})
    #: The point before the last move, if the next step may evaluate its batch there.
    previous: Tensor | None = field(default=None, metadata={"kind": Kind.ENTRYWISE})
    #: The moving average of each entry's squared gradient. Without it, ``P`` is the identity.
    second_moment: Tensor | None = field(default=None, metadata={"kind": Kind.ENTRYWISE})
    #: Under a ``Composed`` term, the moving average of ``jacobian.py``.
    jacobian_diagonal: Tensor | None = field(default=None, metadata={"kind": Kind.ENTRYWISE})
    #: The moving average of ``x``.
    average: Tensor | None = field(default=None, metadata={"kind": Kind.ENTRYWISE})
    #: The float32 point behind half-precision weights.
    master: Tensor | None = field(default=None, metadata={"kind": Kind.ENTRYWISE})
    #: The mask, which is True at the zeros, and on a manifold its Lagrange multiplier.
    zeros: Tensor | None = field(default=None, metadata={"kind": Kind.ENTRYWISE})
    mask_multiplier: Tensor | None = field(default=None, metadata={"kind": Kind.ENTRYWISE})
    #: The correction that brought the masked weights back to their manifold in the last step.
    last_correction: Tensor | None = field(default=None, metadata={"kind": Kind.ENTRYWISE})
    #: ``PaperSchedule``'s ``beta1``, and its last round's residual. A step needs them at once.
    beta1: Tensor | None = field(default=None, metadata={"kind": Kind.ROW})
    residual: Tensor | None = field(default=None, metadata={"kind": Kind.ROW})
    #: For each part of the layout, the diagonal blocks of the whitening ``L``.
    whitening_blocks: list[Tensor | None] = field(default_factory=list, metadata={"kind": Kind.OWN})
    #: By the term's place in its list.
    duals: list[Dual] = field(default_factory=list)

    @classmethod
    def of(cls, tensors: Mapping[str, Any], terms: int) -> "State":
        """Return the state with these tensors, which have the names of ``slots``."""
        own, *duals = _names(terms)
        return cls(*map(tensors.get, own), [Dual(*map(tensors.get, names)) for names in duals])  # type: ignore[arg-type, call-arg]

    def tensors(self) -> tuple[Any, ...]:
        """Return all of its tensors, in the order of ``slots``."""
        return sum(map(_DUAL_TENSORS, self.duals), _OWN_TENSORS(self))

    def put(self, slot: Slot, tensor: Any) -> None:
        setattr(self if slot.term is None else self.duals[slot.term], slot.attribute, tensor)


@functools.cache
def slots(terms: int) -> dict[str, Slot]:
    """Every tensor that a state with this many terms can have, by its name in a checkpoint."""
    found = {f.name: Slot(f.metadata["kind"], None, f.name) for f in fields(State) if f.metadata}
    for term in range(terms):
        found |= {f"{f.name}{term}": Slot(f.metadata["kind"], term, f.name) for f in fields(Dual)}
    return found


@functools.cache
def _names(terms: int) -> list[list[str]]:
    """The names of the ``State``'s own tensors, and then those of each ``Dual``."""
    owners = [None, *range(terms)]
    return [[name for name, slot in slots(terms).items() if slot.term == at] for at in owners]


_OWN_TENSORS = attrgetter(*slots(0))
_DUAL_TENSORS = attrgetter(*(f.name for f in fields(Dual)))
