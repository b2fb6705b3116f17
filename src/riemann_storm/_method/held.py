"""Zeros that are held: the step moves only the other entries."""

from torch import Tensor

from .block import Block, Member
from .gauges import Gauge

#: Held zeros are restored by a linear model, which holds for moves up to this share of the norm.
LONGEST_SHARE = 0.05
_REACTION_WEIGHT = 0.2
# The violation that restoring aims at, and the least and the most effort that it may spend.
_GOAL = 1e-4
_LEAST_EFFORT, _MOST_EFFORT = 8, 128


def tangent_(block: Block, zeros: Tensor, x: Tensor, gradient: Tensor, learn: bool) -> Tensor:
    """Project on the tangent vectors that keep the zeros.

    The exact projection would take many rounds, alternating between the two conditions.
    The reaction carries them over from step to step, so one is enough.
    """
    gradient.masked_fill_(zeros, 0.0)
    if (reaction := block.state.reaction) is None:
        return gradient
    block.tangent_(x, gradient.add_(reaction))
    if learn:
        reaction.add_(gradient, alpha=-_REACTION_WEIGHT).mul_(zeros)
    return gradient.masked_fill_(zeros, 0.0)


def restore_(block: Block, zeros: Tensor) -> None:
    """Set the zeros in ``x``, and move the other entries back towards the manifold."""
    if block.geometry.is_flat:
        block.x.masked_fill_(zeros, 0.0)
        return
    efforts = list(map(_effort, block.members))
    for part, x, own in block.layout.stacks(block.x, zeros):
        violation = block.geometry.restore_(x, own, max(efforts[part.members]))
        if violation is not None:
            block.note(Gauge.VIOLATION, violation, part)
    block.share_notes()


def _effort(member: Member) -> int:
    """This step's effort, from the last one's violation and the share just pruned."""
    pace, violation = member.pace, member.reading.violation
    if violation > _GOAL:
        pace.effort = min(2 * pace.effort, _MOST_EFFORT)
    elif violation < _GOAL / 3:
        pace.effort = max(pace.effort - 1, _LEAST_EFFORT)
    # The last cuts are tiny but leave the least freedom, so even they get some extra effort.
    return pace.effort + (16 + round(1000 * member.pruned) if member.pruned else 0)
