"""The unit that the update works on."""

from dataclasses import dataclass, field

from torch import Tensor

from .geometry import Geometry


@dataclass(eq=False)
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
    state: dict[str, Tensor] = field(default_factory=dict)
    #: The same minibatch's gradient at ``state["previous"]``, for recursive momentum.
    previous_gradient: Tensor | None = None
    #: Where the members stand in their parameter group.
    positions: tuple[int, ...] = (0,)
