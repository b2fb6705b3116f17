"""The last stage: ``x = retract(x, -zeta P D)``, and what follows from the new point."""

import math
from typing import Any

import torch
from torch import Tensor

from .._kernels import plain
from .._tensors import is_constant, norms
from . import average, masking, splitting
from .block import Block
from .stats import COLUMN

# An update leaves errors of about this many times the weights' machine epsilon.
_ROUNDING = 2.0


def take(block: Block, remember: bool) -> None:
    """End the step. With ``remember``, the old point is kept for the recursive momentum."""
    state = block.state
    if remember:
        old = state.previous
        state.previous = block.x.clone() if old is None else old.copy_(block.x)
    else:
        state.previous = None
    start = block.x.clone() if _corrects_update(block) else None
    length = update_weights(block, start)
    if start is not None:
        if block.start is not None and block.start is not block.x:
            start.copy_(block.start)
        length = block.kernels.norms(start.sub_(block.x))
    assert length is not None
    block.write_stat(COLUMN.move_norm, length)
    average.include(block, block.plan.average_weight)
    for member in block.members:
        member.schedule_state.step += 1


def _corrects_update(block: Block) -> bool:
    """Whether ``x`` does more than take one update, so that its move has to be measured."""
    is_replaced = block.start is not None and block.start is not block.x
    is_projected = block.geometry.compact or bool(block.constraints)
    return block.geometry.embedded and (is_projected or block.is_newly_pruned or is_replaced)


def update_weights(block: Block, start: Tensor | None) -> Tensor | None:
    """Move ``x`` against the direction, which this overwrites. ``start`` is a copy of ``x``.

    Only constraints need that copy. This returns the update's length where that is cheap.
    """
    geometry, run, plan, x = block.geometry, block.kernels.run, block.plan, block.x
    direction, norm, length = block.direction, block.direction_norm, None
    assert direction is not None and norm is not None
    if is_clipped := not is_constant(plan.max_update_norm, math.inf):
        factor: Any = torch.div(-plan.max_update_norm, norm.clamp_min(plan.clip_threshold))
        if block.slope is not None:
            _measure_descent(block, block.slope, -factor, norm)
    else:
        factor = -plan.step_size
    # Even a small tensor that stayed would keep the heap from reusing the large ones around it.
    block.direction = block.direction_norm = block.slope = None
    if geometry.is_flat and not is_constant(plan.weight_decay_factor, 1.0):
        decay = plan.weight_decay_factor - 1
        length = run(plain.decay_, x, direction, factor=factor, decay=decay).sqrt_()
    elif geometry.is_flat or block.masked is not None:
        run(plain.descend_, x, direction, factor=factor)
        length = (factor * norm).abs_() if geometry.is_flat else None
    elif geometry.embedded:
        run(plain.times_, direction, factor=factor)
        _retract_(block, direction)
    else:
        factor = block.layout.spread(factor)
        if is_clipped:
            factor = geometry.clip_per_point(x, direction, factor, plan.norm_bound)
        length = block.lengths(direction.mul_(factor))
        _retract_(block, direction)
    if (zeros := block.masked) is not None:
        masking.restore_(block, zeros)
    if block.constraints:
        assert start is not None
        beta = len(block.state.duals) * plan.smoothing
        failed = splitting.project_(block.constraints, x, start, beta, zeros)
        block.write_stat(COLUMN.violation, failed)
    return length


def _measure_descent(block: Block, slope: Tensor, step_size: Tensor, norm: Tensor) -> None:
    """Save what ``mapped.py`` needs. No update counts as shorter than the rounding of ``x``."""
    x, second_moment = block.x, block.state.second_moment
    if not block.geometry.embedded:  # Rounding is in the units of the entries.
        norm = norms(block.direction)  # type: ignore[arg-type]
    rounding = _ROUNDING * torch.finfo(x.dtype).eps * norms(x) / (step_size * norm)
    descent = step_size * slope * (1 + rounding.square_())
    block.write_stat(COLUMN.descent, descent.nan_to_num_(0, 0, 0))
    # Rounding also makes gradients oppose each other, and no shorter step would cure that.
    block.state.step_stats[:, COLUMN.grad_cosine].masked_fill_(rounding > 1, 0)
    if second_moment is not None:
        step_size = step_size * second_moment.mean().rsqrt_()
    block.write_stat(COLUMN.step_size, step_size.nan_to_num(0, 0, 0))


def _retract_(block: Block, moves: Tensor) -> None:
    geometry = block.geometry
    for part, x, own in block.layout.stacks(block.x, moves):
        plans = [member.plan for member in block.members[part.members]]
        norm_bound = max(plan.norm_bound for plan in plans)
        error = max(plan.orthogonality_error for plan in plans)
        if block.is_ambient:
            errors = geometry.retract_ambient_(x, own, norm_bound, error)
            block.write_stat(COLUMN.orthogonality_error, errors, part)
        elif norm_bound > 0:  # even a move of zero would change the last bits
            geometry.retract_(x, own, norm_bound, error)
    if block.is_ambient:
        block.share_stats()
