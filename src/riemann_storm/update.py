"""One step of StoRADA-RM, on tensors.

With ``u`` the multiplier of each penalty term::

    D = tangent(x, d + A'(x)^T u)        aim
    x = retract(x, -zeta D)              advance

Between the two, ``fetch`` makes the step's one read from the device. It tells whether the
step is sound, and lets ``zeta`` be worked out in plain numbers.
"""

from collections.abc import Sequence
from itertools import islice
from operator import mul, neg

import torch
from torch import Tensor

from ._tensors import norms
from .block import Block
from .coupling import Coupling, MappedCoupling
from .momentum import descent_direction
from .schedules import Schedule


def forces(couplings: list[Coupling], multipliers: list[Tensor]) -> dict[Block, Tensor]:
    """``A'(x)^T u`` for each penalised block, summed over the terms."""
    total: dict[Block, Tensor] = {}
    for coupling, multiplier in zip(couplings, multipliers, strict=True):
        for block, pull in zip(coupling.blocks, coupling.pull_back(multiplier), strict=True):
            total[block] = total[block] + pull if block in total else pull
    return total


def aim(blocks: list[Block], couplings: list[Coupling], schedule: Schedule) -> list[Tensor]:
    """Update the dual variables and gradient estimates of one group, and return each ``D``."""
    weights = schedule._begin_step(blocks, couplings)
    force = forces(couplings, list(map(Coupling.multiplier, couplings, weights)))
    for coupling in couplings:
        if isinstance(coupling, MappedCoupling):
            for block in coupling.blocks:
                block.requests["force"] = norms(force[block])
    directions = []
    for block in blocks:
        direction = descent_direction(block, force.get(block), schedule._momentum_rule(block))
        block.requests["length"] = block.geometry.length(block.x, direction)
        block.requests["norm"] = norms(block.x)
        directions.append(direction)
    return directions


def fetch(blocks: list[Block], flags: Sequence[Tensor] = ()) -> bool:
    """Answer all the blocks' requests in one transfer, and tell whether any of ``flags`` is set."""
    vectors: list[Tensor] = []
    for block in blocks:
        vectors += block.requests.values()
    for flag in flags:
        vectors.append(flag[None])
    if not vectors:
        return False
    if len(blocks) > 1 or flags:  # the model may span devices
        hub = next((v.device for v in vectors if not v.is_cpu), vectors[0].device)
        vectors = [vector.to(hub) for vector in vectors]
    values = iter(torch.cat(vectors).tolist())
    for block in blocks:
        for key in block.requests:
            block.readings[key] = list(islice(values, len(block.numbers)))
    return any(values)


def advance(
    blocks: list[Block], directions: list[Tensor], schedule: Schedule, lr: float
) -> list[Tensor]:
    """The next point of each of one group's blocks."""
    points = []
    all_sizes = schedule._step_sizes(blocks, lr)
    for block, direction, sizes in zip(blocks, directions, all_sizes, strict=True):
        longest = max(map(mul, sizes, block.readings["length"]))
        if longest == 0:  # even so, a retraction would change the last bits
            points.append(block.x)
        else:
            factors = list(map(neg, sizes))
            points.append(block.geometry.retract(block.x, direction, factors, longest))
    return points
