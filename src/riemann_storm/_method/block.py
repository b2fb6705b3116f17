"""The unit that the update works on."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..geometry import Geometry
from .gauges import Reading
from .state import State


@dataclass(eq=False, slots=True)
class Block:
    """Parameters of one shape, geometry and age, stacked along a new first axis."""

    geometry: Geometry
    #: The shape of one member.
    shape: torch.Size
    state: State
    x: Tensor
    #: The minibatch gradient at ``x``.
    gradient: Tensor
    #: The same minibatch's gradient at the previous point, for recursive momentum.
    previous_gradient: Tensor | None = None
    #: Where the members stand in their parameter group.
    positions: Sequence[int] = (0,)

    # The rest belongs to the step that is under way.

    #: The multiplier ``u`` of each term whose dual variable lives in this block.
    multipliers: dict[int, Tensor] = field(default_factory=dict)
    #: The penalty's pull ``A'(x)^T u``, summed over the terms.
    pull: Tensor | None = None
    #: ``P D``.
    direction: Tensor | None = None
    #: The share of the entries that ``Sparsity`` has just added to the zeros.
    pruned: float = 0.0
    #: Further results, with an entry for each member, that must be finite for the step to go on.
    hazards: list[Tensor] = field(default_factory=list)
    #: What was read from the device, for each member.
    readings: list[Reading] = field(default_factory=list)

    @property
    def rank(self) -> int:
        """The shorter side of a matrix that is levelled, and 1 for anything else."""
        preconditioner = self.state.preconditioner
        if preconditioner is None or preconditioner.levels is None:
            return 1
        return min(self.shape[0], self.shape.numel() // self.shape[0])

    def forget_step(self) -> None:
        self.multipliers, self.hazards, self.pruned = {}, [], 0.0
        self.pull = self.direction = self.previous_gradient = None
