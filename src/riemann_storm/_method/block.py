"""The unit that the update works on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..geometry import Geometry
from .gauges import Gauge, Reading
from .layout import Layout, Part
from .plan import Plan
from .state import State

_UNREAD, _UNPLANNED = Reading._make([0.0] * len(Reading._fields)), Plan()


@dataclass(eq=False, slots=True)
class Member:
    """One parameter, as the host sees it."""

    geometry: Geometry
    #: Its place in its parameter group.
    position: int
    shape: torch.Size
    #: The root of its number of entries.
    root_size: float
    #: The shorter side of a matrix that is levelled, and 1 for anything else.
    rank: int
    #: Its schedule's kind of ``Pace``.
    pace: Any
    #: What this step has read from the device, and what it is going to do.
    reading: Reading = _UNREAD
    plan: Plan = _UNPLANNED
    #: The share of the entries that ``Sparsity`` has just added to the zeros.
    pruned: float = 0.0


@dataclass(eq=False, slots=True)
class Block:
    """Parameters of one geometry and age, which take a step together.

    A block with the user's own functions or manifold has one member, so its tensors are stacks.
    """

    geometry: Geometry
    layout: Layout
    members: Sequence[Member]
    state: State
    x: Tensor
    #: The minibatch gradient at ``x``.
    gradient: Tensor
    #: The same minibatch's gradient at the previous point, for recursive momentum.
    previous_gradient: Tensor | None = None
    #: The multiplier ``u`` of each term whose dual variable lives in this block.
    multipliers: dict[int, Tensor] = field(default_factory=dict)
    #: The penalty's pull ``A'(x)^T u``, summed over the terms.
    pull: Tensor | None = None
    #: ``P D``.
    direction: Tensor | None = None
    #: Further results, with an entry for each member, that must be finite for the step to go on.
    hazards: list[Tensor] = field(default_factory=list)

    @property
    def pace(self) -> Any:
        """The first member's. The others agree on the step, and on whether zeros are held."""
        return self.members[0].pace

    @property
    def held(self) -> Tensor | None:
        """The entries that are held at zero, once there are any."""
        return self.state.zeros if self.pace.is_active else None

    def tangent_(self, x: Tensor, vector: Tensor) -> Tensor:
        if not self.geometry.is_flat:
            for _, own, point in self.layout.stacks(vector, x):
                self.geometry.tangent_(point, own)
        return vector

    def lengths(self, vector: Tensor) -> Tensor:
        """The norm of each member's tangent vector at ``x``."""
        if self.geometry.embedded:
            return self.layout.norms(vector)
        return self.geometry.length(self.x, vector)

    def note(self, gauge: Gauge, values: Tensor, part: Part | None = None) -> None:
        """Leave a measurement of all members, or of this process's own in one part."""
        column = self.state.gauges.select(1, gauge)
        (column if part is None else part.rows_of(column)).copy_(values)

    def share_notes(self) -> None:
        """This must follow the notes on single parts."""
        self.layout.share(self.state.gauges[part.members] for part in self.layout.parts)

    def detach_gauges(self) -> None:
        """Go on with a copy, for notes that are taken before the step is known to be sound."""
        self.state.gauges = self.state.gauges.clone()
