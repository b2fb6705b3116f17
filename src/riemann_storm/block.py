"""The unit that the update works on."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from .geometry import Geometry


@dataclass(eq=False, slots=True)
class Block:
    """Parameters of one shape, geometry and age, stacked along a new first axis.

    The update replaces entries of ``state`` but never writes into a tensor. Whatever a block
    was gathered from is therefore intact until the caller chooses to keep the result.
    """

    geometry: Geometry
    x: Tensor
    #: The minibatch gradient at ``x``.
    gradient: Tensor
    #: ``n``: the number of the step about to be taken, from 1.
    step: int = 1
    #: The stacks that last from step to step.
    state: dict[str, Tensor] = field(default_factory=dict)
    #: The plain numbers that do, for each member.
    numbers: list[dict[str, float]] = field(default_factory=lambda: [{}])
    #: The same minibatch's gradient at ``state["previous"]``, for recursive momentum.
    previous_gradient: Tensor | None = None
    #: Where the members stand in their parameter group.
    positions: Sequence[int] = (0,)
    #: Vectors, with an entry for each member, that this step wants read from the device.
    requests: dict[str, Tensor] = field(default_factory=dict)
    #: Their values, once fetched.
    readings: dict[str, list[float]] = field(default_factory=dict)
