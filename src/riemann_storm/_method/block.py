"""The unit that the update works on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from .._kernels.backends import Eager
from ..geometry import Geometry
from ..penalties import Term
from .layout import Layout, Part
from .plan import Plan, StepKind
from .splitting import SplitTerm
from .state import State
from .stats import StepStats

_UNREAD: StepStats[float] = StepStats._make([0.0] * len(StepStats._fields))
_UNPLANNED = Plan()


@dataclass(eq=False, slots=True)
class Member:
    """One parameter, as the host sees it."""

    geometry: Geometry
    #: Its place in its parameter group.
    position: int
    shape: torch.Size
    #: The root of its number of entries.
    root_size: float
    #: The shorter side of a matrix that is whitened, and 1 for anything else.
    rank: int
    #: Whether the last axis of ``shape`` holds the two parts of complex entries in turn.
    is_complex: bool = False
    #: Its schedule's kind of ``ScheduleState``.
    schedule_state: Any = None
    #: What this step has read from the device, and what it is going to do.
    stats: StepStats[float] = _UNREAD
    plan: Plan = _UNPLANNED
    #: The share of the entries that ``Sparsity`` has just added to the mask.
    newly_pruned: float = 0.0


@dataclass(eq=False, slots=True)
class Block:
    """Parameters of one geometry and step count, which take a step together.

    A block with the user's own functions or manifold has one member, so its tensors are stacks.
    """

    geometry: Geometry
    layout: Layout
    kernels: Eager
    members: Sequence[Member]
    state: State
    x: Tensor
    #: The minibatch gradient at ``x``.
    gradient: Tensor
    #: The same minibatch's gradient at the previous point, for recursive momentum.
    previous_gradient: Tensor | None = None
    #: The point as it came, if a schedule may replace ``x`` before the update.
    start: Tensor | None = None
    plan: Plan = _UNPLANNED
    #: The penalty's gradient ``A'(x)^T u``, summed over the plain terms and the ``Composed`` ones.
    penalty_grad: Tensor | None = None
    composed_grad: Tensor | None = None
    #: The terms that act through their prox after the update.
    constraints: Sequence[SplitTerm] = ()
    #: The last step's estimate, if inner iterations have moved on from it.
    last_estimate: Tensor | None = None
    #: ``<D, P D>``, if a term with a map needs it.
    slope: Tensor | None = None
    #: ``P D``, and each member's norm of it.
    direction: Tensor | None = None
    direction_norm: Tensor | None = None
    #: Further results, with an entry for each member, that must be finite for the step to go on.
    must_be_finite: list[Tensor] = field(default_factory=list)

    @property
    def schedule_state(self) -> Any:
        """The first member's. The others agree on the step, and on whether there is a mask."""
        return self.members[0].schedule_state

    @property
    def masked(self) -> Tensor | None:
        """The entries that the mask holds at zero, once there are any."""
        return self.state.zeros if self.schedule_state.has_mask else None

    @property
    def is_newly_pruned(self) -> bool:
        return any(map(attrgetter("newly_pruned"), self.members))

    @property
    def is_ambient(self) -> bool:
        """Whether the retraction removes the update's normal part. Long updates are projected."""
        return self.plan.kind is StepKind.PRECONDITIONED and self.geometry.retracts_ambient_update

    def tangent_(self, x: Tensor, vector: Tensor) -> Tensor:
        if not self.geometry.is_flat:
            for _, own, point in self.layout.stacks(vector, x):
                self.geometry.tangent_(point, own)
        return vector

    def lengths(self, vector: Tensor) -> Tensor:
        """The norm of each member's tangent vector at ``x``."""
        if self.geometry.embedded:
            return self.kernels.norms(vector)
        return self.geometry.length(self.x, vector)

    def write_stat(self, column: int, values: Tensor, part: Part | None = None) -> None:
        """Save a statistic of all members, or of this process's own in one part."""
        saved = self.state.step_stats.select(1, column)
        (saved if part is None else saved[part.own_members]).copy_(values)

    def share_stats(self) -> None:
        """Exchange the statistics that each process wrote for its own members of a part."""
        self.layout.share(self.state.step_stats[part.members] for part in self.layout.parts)

    def detach_stats(self) -> None:
        """Go on with a copy, so that a step that is then skipped leaves the state as it was."""
        self.state.step_stats = self.state.step_stats.clone()

    def detach_memory(self) -> None:
        """The same for what the direction's stage and a constraint write into."""
        state = self.state
        self.last_estimate, state.estimate = state.estimate, state.estimate.clone()
        if state.mask_multiplier is not None:
            state.mask_multiplier = state.mask_multiplier.clone()
        for memory in (term.memory for term in self.constraints):
            memory.dual = None if memory.dual is None else memory.dual.clone()


def coupled_blocks(blocks: Sequence[Block], terms: list[Term]) -> list[list[Block]]:
    """Return the sets of blocks that the terms tie together."""
    is_joint = any(getattr(term, "joint", False) for term in terms)
    return [list(blocks)] if is_joint else [[block] for block in blocks]
