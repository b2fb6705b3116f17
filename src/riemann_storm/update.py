"""One step of StoRADA-RM, on tensors.

With ``u`` the multiplier of each penalty term::

    D = tangent(x, d + A'(x)^T u)
    x = retract(x, -zeta D)

``propose`` does the arithmetic without waiting for the device. ``settle`` then makes the
one read that says whether the result can be kept.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from ._tensors import spread, totals
from .block import Block
from .coupling import Coupling
from .momentum import descent_direction
from .schedules import Schedule


@dataclass(eq=False)
class Proposal:
    """Where a block would go."""

    block: Block
    move: Tensor
    point: Tensor
    #: A flag, set if the fast retraction was not accurate enough for this move.
    inaccurate: Tensor | None
    #: Vectors that are finite if and only if the step is sound.
    witnesses: list[Tensor]


def forces(couplings: list[Coupling], multipliers: list[Tensor]) -> dict[Block, Tensor]:
    """``A'(x)^T u`` for each penalised block, summed over the terms."""
    total: dict[Block, Tensor] = {}
    for coupling, multiplier in zip(couplings, multipliers, strict=True):
        for block, pull in zip(coupling.blocks, coupling.pull_back(multiplier), strict=True):
            total[block] = total[block] + pull if block in total else pull
    return total


def propose(
    blocks: list[Block], couplings: list[Coupling], schedule: Schedule, lr: float
) -> list[Proposal]:
    """Advance the state of one group's blocks, and work out their next points."""
    weights = schedule._begin_step(blocks, couplings)
    force = forces(couplings, [c.multiplier(w) for c, w in zip(couplings, weights, strict=True)])
    directions = [descent_direction(b, force.get(b), schedule._momentum_rule(b)) for b in blocks]
    lengths = [b.geometry.length(b.x, d) for b, d in zip(blocks, directions, strict=True)]
    sizes = schedule._step_sizes(blocks, lengths, lr)

    proposals = {}
    for block, direction, length, size in zip(blocks, directions, lengths, sizes, strict=True):
        move = spread(-size, direction) * direction
        # Even a zero move would change the last bits of a retracted point.
        point, inaccurate = block.geometry.retract(block.x, move) if lr else (block.x, None)
        witnesses = [length, size]
        if not block.geometry.compact:
            witnesses.append(totals(point))
        proposals[block] = Proposal(block, move, point, inaccurate, witnesses)
    for coupling in couplings:
        if coupling.image is not coupling.owner.x:  # a clipped multiplier hides an infinite A(x)
            proposals[coupling.owner].witnesses.append(totals(coupling.image))
    return list(proposals.values())


def settle(proposals: list[Proposal], flags: Sequence[Tensor] = ()) -> tuple[list[Block], bool]:
    """Return the blocks whose step is not finite, and whether any of ``flags`` is set.

    If there are none, every proposal's point is final. This is a step's only read from the
    device, which is why a caller's own ``flags`` ride along.
    """
    requests = [list(flags)]
    for proposal in proposals:
        requests += [
            proposal.witnesses,
            [] if proposal.inaccurate is None else [proposal.inaccurate],
        ]
    flagged, *answers = _read(requests)
    unsound = [
        proposal.block
        for proposal, witnesses in zip(proposals, answers[0::2], strict=True)
        if not all(map(math.isfinite, witnesses))
    ]
    if not unsound:
        for proposal, inaccurate in zip(proposals, answers[1::2], strict=True):
            if any(inaccurate):
                block = proposal.block
                proposal.point = block.geometry.retract_carefully(block.x, proposal.move)
    return unsound, any(flagged)


def _read(requests: list[list[Tensor]]) -> list[list[float]]:
    """The entries of each list of tensors, fetched in one transfer."""
    vectors = [tensor.reshape(-1) for request in requests for tensor in request]
    if not vectors:
        return [[] for _ in requests]
    device = next((v.device for v in vectors if not v.is_cpu), vectors[0].device)
    values = iter(torch.cat([vector.to(device) for vector in vectors]).tolist())
    return [list(islice(values, sum(t.numel() for t in request))) for request in requests]
