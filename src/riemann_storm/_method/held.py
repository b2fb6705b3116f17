"""Zeros that are held: the step moves only the other entries."""

import torch
from torch import Tensor

from .block import Block, Member
from .gauges import Gauge

#: Held zeros are restored by a linear model, which holds for moves up to this share of the norm.
LONGEST_SHARE = 0.05
_REACTION_WEIGHT = 0.2
# Successive moves are alike, so this share of the last repair is a good start for the next.
_REPAIR_MEMORY = 0.9
# The violation that restoring aims at, and the most effort that it may spend.
_GOAL, _MOST_EFFORT = 9e-4, 128
# A small matrix's violation jumps from step to step. At this root of its size it aims at half.
_JUMPY = 50.0


def free_entries(zeros: Tensor, like: Tensor) -> Tensor:
    """1 and 0 to multiply by. On a CPU, any use of the booleans is ten to forty times slower."""
    return (~zeros).view(torch.uint8).to(like.dtype)


def tangent_(block: Block, zeros: Tensor, x: Tensor, gradient: Tensor, learn: bool) -> Tensor:
    """Project on the tangent vectors that keep the zeros.

    The exact projection would take many rounds, alternating between the two conditions.
    The reaction carries them over from step to step, so one is enough.
    """
    gradient.mul_(free := free_entries(zeros, gradient))
    if (reaction := block.state.reaction) is None:
        return gradient
    block.tangent_(x, gradient.add_(reaction))
    if learn:
        reaction.add_(gradient, alpha=-_REACTION_WEIGHT).addcmul_(reaction, free, value=-1)
    return gradient.mul_(free)


def restore_(block: Block, zeros: Tensor) -> None:
    """Set the zeros in ``x``, and move the other entries back towards the manifold."""
    x, repair, free = block.x, block.state.repair, free_entries(zeros, block.x)
    x.mul_(free).add_(0.0)  # adding zero turns -0.0 into 0.0
    if repair is None:
        return
    start, efforts = x.clone(), list(map(_effort, block.members))
    is_pruned = any(member.pruned for member in block.members)
    x.add_(repair.mul_(free) if is_pruned else repair, alpha=_REPAIR_MEMORY)
    for part, stack, own in block.layout.stacks(x, free):
        violation = block.geometry.restore_(stack, own, max(efforts[part.members]))
        if violation is not None:
            block.note(Gauge.VIOLATION, violation, part)
    block.share_notes()
    if not is_pruned:  # what new zeros took will not be needed again
        repair.copy_(x).sub_(start)


def _effort(member: Member) -> int:
    """This step's effort, from the last one's violation and the share just pruned."""
    pace, violation = member.pace, member.reading.violation
    goal = _GOAL / (1 + _JUMPY / member.root_size)
    # Of a few rounds each does much, so giving one up needs a wider margin.
    if violation > goal:
        pace.effort = min(pace.effort + 1 + pace.effort // 2, _MOST_EFFORT)
    elif violation < goal / (2 + 32 / pace.effort**2) and not member.pruned:
        pace.effort = max(pace.effort - 1 - pace.effort // 8, 1)
    # The last cuts are tiny but leave the least freedom, so even they get some extra effort.
    return pace.effort + (16 + round(1000 * member.pruned) if member.pruned else 0)
