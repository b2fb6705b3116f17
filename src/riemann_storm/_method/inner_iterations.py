"""Inner iterations for a ``Composed`` term whose dual variable cannot keep up.

Under an ill-conditioned map such as a second difference, a change spreads by one entry a step,
so the dual variable needs many short moves. The smooth gradient hardly changes over
such moves, so they can be taken without a new one.
"""

import torch

from .._tensors import norms
from ..geometry.qr import CHOLESKY_MAX_NORM
from . import update
from .block import Block
from .coupling import Coupling, MappedCoupling
from .dual import DualWeights

# The longest move of a round, as a share of the norm, in case the Jacobian's norm is underrated.
_MAX_RELATIVE_UPDATE = 0.002


def inner_iterations(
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
            update.update_duals(block, 0.5)
            assert block.penalty_grad is not None
            direction = block.geometry.tangent_(block.x, block.state.estimate + block.penalty_grad)
            block.x, block.penalty_grad = block.x.clone(), None  # autograd has seen the old point
            limit = _MAX_RELATIVE_UPDATE * norms(block.x)
            factor = torch.div(limit, norms(direction)).nan_to_num_(0.0).clamp_(max=size).neg_()
            block.geometry.retract_(block.x, direction.mul_(factor), CHOLESKY_MAX_NORM)
        for coupling in couplings:
            if isinstance(coupling, MappedCoupling):
                coupling.follow()
            else:
                coupling.image = coupling.owner.x
