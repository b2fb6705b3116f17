"""A step under a mask, which holds some entries at zero and moves only the others."""

import torch
from torch import Tensor

from .._kernels import plain
from .block import Block, Member
from .stats import COLUMN

#: Masked weights return to their manifold by a linear model, which holds for updates of up to
#: this share of the norm.
MAX_RELATIVE_UPDATE = 0.05
_MULTIPLIER_RATE = 0.2
# Successive moves are alike, so this share of the last correction is a good start for the next.
_WARM_START = 0.9
# The violation that restoring aims at, and the most iterations that it may spend.
_TOLERANCE, _MAX_ITERATIONS = 9e-4, 128
# A small matrix's violation jumps from step to step. At this root of its size the goal is halved.
_SMALL_ROOT_SIZE = 50.0
# An exact multiplier may leave this power of the machine epsilon.
_EXACT_POWER = 0.75


def tangent_(block: Block, zeros: Tensor, x: Tensor, gradient: Tensor, learn: bool) -> Tensor:
    """Project on the tangent vectors that keep the zeros.

    The exact projection would take many rounds, alternating between the two conditions.
    The multiplier carries them over from step to step, so one is enough.
    """
    block.kernels.run(plain.mask_, gradient, zeros)
    if (multiplier := block.state.mask_multiplier) is None:
        return gradient
    block.tangent_(x, gradient.add_(multiplier))
    if learn:  # The multiplier is 0 at the free entries.
        block.kernels.run(plain.mask_, multiplier.add_(gradient, alpha=-_MULTIPLIER_RATE), ~zeros)
    block.kernels.run(plain.mask_, gradient, zeros)
    return gradient


def exact_multiplier(block: Block, zeros: Tensor, gradient: Tensor) -> Tensor:
    """The multiplier with which ``tangent_`` is exact, for a lone block. This reads the device.

    It makes the tangent part vanish at the zeros, and is found by conjugate gradients.
    """

    def at_zeros(vector: Tensor) -> Tensor:
        return block.geometry.tangent(block.x, vector).mul_(zeros)

    search = residual = -at_zeros(gradient.masked_fill(zeros, 0))
    multiplier, square = torch.zeros_like(gradient), residual.square().sum()
    enough = (torch.finfo(gradient.dtype).eps ** _EXACT_POWER * gradient.norm()) ** 2
    for _ in range(_MAX_ITERATIONS):
        curvature = (search * (image := at_zeros(search))).sum()
        if not (square > enough and curvature > 0):
            break
        multiplier += square / curvature * search
        residual = residual - square / curvature * image
        square, last = residual.square().sum(), square
        search = residual + square / last * search
    return multiplier


def restore_(block: Block, zeros: Tensor) -> None:
    """Set the zeros in ``x``, and move the other entries back towards the manifold."""
    x, last_correction = block.x, block.state.last_correction
    block.kernels.run(plain.mask_, x, zeros)
    if last_correction is None:
        return
    start, iterations = x.clone(), list(map(_next_iterations, block.members))
    if is_pruned := block.is_newly_pruned:
        block.kernels.run(plain.mask_, last_correction, zeros)
    x.add_(last_correction, alpha=_WARM_START)
    free = (~zeros).view(torch.uint8).to(x.dtype)  # A CPU converts bytes far faster than booleans.
    for part, stack, own in block.layout.stacks(x, free):
        violation = block.geometry.restore_(stack, own, max(iterations[part.members]))
        if violation is not None:
            block.write_stat(COLUMN.violation, violation, part)
    block.share_stats()
    if not is_pruned:  # what new zeros took will not be needed again
        last_correction.copy_(x).sub_(start)


def _next_iterations(member: Member) -> int:
    """This step's conjugate-gradient iterations, from the last violation and any new zeros."""
    state, violation = member.schedule_state, member.stats.violation
    goal = _TOLERANCE / (1 + _SMALL_ROOT_SIZE / member.root_size)
    count, pruned = state.cg_iterations, member.newly_pruned
    # Of a few iterations each does much, so giving one up needs a wider margin.
    if violation > goal:
        count = min(count + 1 + count // 2, _MAX_ITERATIONS)
    elif violation < goal / (2 + 32 / count**2) and not pruned:
        count = max(count - 1 - count // 8, 1)
    state.cg_iterations = count
    # The last cuts are tiny but leave the least freedom, so even they get some extra iterations.
    return count + (16 + round(1000 * pruned) if pruned else 0)
