"""Extra rounds for a ``Composed`` term whose dual variable cannot keep up.

Under an ill-conditioned map such as a second difference, news travels one entry a step, and
the dual variable needs short moves and many of them. The smooth gradient hardly changes over
such moves, so they can be taken without a new one.
"""

import torch

from .._tensors import norms
from ..geometry.qr import CHOLESKY_REACH
from . import update
from .block import Block
from .coupling import Coupling, MappedCoupling
from .dual import DualWeights

# The longest move of a round, as a share of the norm, in case the map's gain is underrated.
_REACH = 0.002


def catch_up(
    blocks: list[Block],
    couplings: list[Coupling],
    weights: list[DualWeights],
    sizes: list[float],
    rounds: int,
) -> None:
    """Repeat the update with ``P = I`` and a fixed estimate, on copies of ``x`` and ``y``."""
    for block in blocks:
        block.x = block.x.clone()
    for coupling in couplings:
        coupling.memory.dual = coupling.dual.clone()
    for _ in range(rounds):
        update.apply_penalties(couplings, weights)
        for block, size in zip(blocks, sizes, strict=True):
            update.ascend(block, 0.5)
            assert block.pull is not None
            direction = block.geometry.tangent_(block.x, block.state.estimate + block.pull)
            block.x, block.pull = block.x.clone(), None  # autograd has seen the old point
            reach = _REACH * norms(block.x)
            factor = torch.div(reach, norms(direction)).nan_to_num_(0.0).clamp_(max=size).neg_()
            block.geometry.retract_(block.x, direction.mul_(factor), CHOLESKY_REACH)
        for coupling in couplings:
            if isinstance(coupling, MappedCoupling):
                coupling.follow()
            else:
                coupling.image = coupling.owner.x
