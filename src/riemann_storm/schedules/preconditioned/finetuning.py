"""The share of the learning rate that pretrained weights get, which the gradient steers.

If the loss still falls along the last update, that update was too short. If it rises, noise or an
overshoot has carried the weights too far. One layer's slope in one step says little, so the slopes
of all pretrained weights are added up, and every step changes all their factors alike, by a little.
"""

import math
import statistics
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate

from ..._method.block import Member
from ..history import lerp
from ..state import AutoState


def steer(members: Sequence[Member], rates: Sequence[float], is_head_lagging: bool) -> None:
    """Set the factors of all pretrained parameters, given the user's ``lr`` for each.

    While a new head is far from its size, the weights below it seem to lag too, and would be bent
    to make up for it. So their factor waits.
    """
    states: list[AutoState] = [member.schedule_state for member in members]
    oldest = max(states, key=lambda state: state.steering_step)
    step, lr = oldest.steering_step + 1, typical_rate(rates, [m.root_size**2 for m in members])
    lowest = lowest_factor([member.rank for member in members])
    if step == 1:  # The factor's own rise takes the place of a warm-up.
        first = first_factor([len(member.shape) for member in members], lowest)
        for state in states:
            state.finetune_factor, state.steering_step, state.warmup_factor = first, 1, 1.0
        return

    slope = sum(min(own / lr, 1.0) * _slope(m) for m, own in zip(members, rates, strict=True))
    square, speed = oldest.slope_square_ema, 0.0
    if slope:
        square = lerp(square, slope**2, max(SLOPE_WEIGHT, 1 / max(step - 2, 1)) if square else 1.0)
        if not is_head_lagging:
            speed = steering_speed(slope / math.sqrt(square or math.inf), step, lr)
    # A layer that is unfrozen later joins the others, and has its warm-up.
    joining = min(state.finetune_factor for state in states if state.steering_step)
    for state, own in zip(states, rates, strict=True):
        factor = state.finetune_factor if state.steering_step else joining
        state.finetune_factor = next_factor(factor, speed, lowest, own)
        state.steering_step, state.slope_square_ema = step, square


def typical_rate(rates: Sequence[float], sizes: Sequence[float]) -> float:
    """Return the median ``lr`` of all entries, so that no head's bias speaks for the body."""
    ordered = sorted(zip(rates, sizes, strict=True))
    return ordered[bisect_left(list(accumulate(size for _, size in ordered)), sum(sizes) / 2)][0]


def _slope(member: Member) -> float:
    """Return the slope along the last update, as it would be at a factor of 1."""
    state: AutoState = member.schedule_state
    step_size = state.max_update_norm / max(state.clip_threshold, member.stats.direction_norm)
    return member.stats.slope * step_size / state.finetune_factor


#: The lowest factor, times the width. A wide layer changes its output more at one rate.
LOWEST_FACTOR = 2.0
#: The width that is assumed where only vectors train.
VECTOR_WIDTH = 100


def lowest_factor(ranks: Sequence[int]) -> float:
    """Return a factor that is low enough for nearly any model, from its matrices' shorter sides.

    Below it, a negative slope comes from elsewhere, such as a new head that overshoots.
    """
    width = statistics.median([rank for rank in ranks if rank > 1] or [VECTOR_WIDTH])
    return min(LOWEST_FACTOR / width, 1.0)


#: A conv net's first factor. It wants far more than a transformer of its width, and the gradients
#: of a deep one are so noisy that the slope would take a hundred steps to show that.
CONV_NET_FACTOR = 0.1


def first_factor(ndims: Sequence[int], lowest: float) -> float:
    """Return the lowest factor, unless most weights are kernels for images or volumes."""
    is_conv_net = sum(ndim > 3 for ndim in ndims) > sum(1 < ndim <= 3 for ndim in ndims)
    return max(lowest, CONV_NET_FACTOR) if is_conv_net else lowest


#: The weight of a step in the mean square by which the slope is divided.
SLOPE_WEIGHT = 0.1
#: The first change of the factor's logarithm for a typical slope. It halves in three times this
#: many steps, so that it averages over ever more of them.
STEERING_SPEED, STEERING_STEPS = 0.3, 10.0
#: The factor is steady at this mean of the divided slope. A little noise pays, since the average of
#: the weights removes it.
TARGET_SLOPE = -0.2
#: An ``lr`` below 1 makes updates too short on purpose, and the steering must not undo that. So it
#: scales that target, and the factor does not rise above this power of it.
LIMIT_POWER = 2 / 3


def steering_speed(relative_slope: float, step: int, lr: float) -> float:
    """Return the change of the factor's logarithm in this step."""
    excess = relative_slope - TARGET_SLOPE * min(lr, 1.0)
    return STEERING_SPEED / math.sqrt(1 + step / STEERING_STEPS) * excess


def next_factor(previous: float, speed: float, lowest: float, lr: float) -> float:
    """Return the new factor, which is at most 1. One that is out of bounds already never jumps."""
    highest = min(lr, 1.0) ** LIMIT_POWER
    return min(max(previous * math.exp(speed), min(previous, lowest)), max(previous, highest))
