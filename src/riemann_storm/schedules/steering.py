"""How the agreement of successive gradients steers the length of the preconditioned step."""

import math
import sys

from .._method.block import Member
from .._method.gauges import Reading
from . import constants as c
from . import pace as pacing
from .pace import AutoPace


def travel(pace: AutoPace) -> float:
    """From 0, where noise could explain the agreement, to 1, where the gradient does not change."""
    return max(pace.agreement - c.TRAVEL, 0.0) / (1 - c.TRAVEL)


def steer_gain(pace: AutoPace, reading: Reading) -> float:
    """Lengthen the step while gradients agree, and shorten it while they oppose, by the result."""
    # A start that may be good is on trial: it gets only as large a share of the rate as its
    # agreement, so a short fine-tune stays gentle.
    is_on_trial = pace.caution and pace.samples <= 2 * c.SHORT and not travel(pace)
    bar = pace.caution * pace.ceiling * pace.gain
    change = pace.agreement - (bar if is_on_trial else c.OVERSHOOT)
    if pace.agreement < c.OVERSHOOT:
        change *= c.SLACK
    if pace.is_settling:
        # Moves below the weights' rounding agree perfectly. The mean would go on raising the
        # gain long after they had begun to overshoot.
        change = min(change, reading.agreement - c.OVERSHOOT)
    growth = math.exp(c.RISE * change)
    pace.gain = min(max(pace.gain * growth, 1e-20), 1.0)
    return growth


def allowed_stride(pace: AutoPace, reading: Reading, growth: float) -> float:
    """The longest move: a few times the recent ones, which grow no faster than the gain.

    At a solution the scaling would blow rounding noise up to a full move. This keeps it small.
    """
    if pace.stride == 0:
        pace.stride = pace.reach
    elif reading.length > 0 and (reading.gradient > 0 or pace.mobility > 0):
        recent = max(pacing.last_move(pace, reading), c.FALL * pace.stride)
        least = max(sys.float_info.epsilon * reading.norm, 1e-30)
        pace.stride = max(min(recent, growth * pace.stride), least)
    return c.SLACK * pace.stride or math.inf


def follow_radius(
    pace: AutoPace, member: Member, size: float, is_regression: bool, is_composed: bool
) -> None:
    """Let the radius follow the entries' root mean square ``size``, unless noise has raised it."""
    if member.geometry.compact:
        pace.radius = size
    elif pace.radius == 0:
        pace.radius = max(size, _least_radius(pace, member, size, is_regression))
    elif size > pace.radius:
        pace.radius += c.SMOOTHING * push(pace, member) * (size - pace.radius)
    elif is_regression and pace.is_settling and not is_composed:
        # Or a far start would set the size of late swings. It would slow a composed term down.
        pace.radius = min(pace.radius, max(c.SLACK * size, c.COEFFICIENT_RADIUS))


def _least_radius(pace: AutoPace, member: Member, size: float, is_regression: bool) -> float:
    if pace.is_table and not pace.is_trained:  # however they start, its rows end near norm 1
        return 1 / math.sqrt(member.shape[1])
    if member.rank > 1 and not is_regression:
        return c.LEAST_RADIUS if size else c.BLANK_RADIUS
    return c.LEAST_RADIUS if pace.is_in_network and member.rank == 1 else c.COEFFICIENT_RADIUS


def push(pace: AutoPace, member: Member) -> float:
    """From 0 to 1: how steadily, beyond chance, the gradient drives the weights outwards."""
    return 0.0 if member.geometry.compact else min(max(pace.outward - chance(member), 0.0), 1.0)


def chance(member: Member) -> float:
    """The cosine that noise explains."""
    return min(1 / member.root_size, c.TRAVEL)


def advance_clock(pace: AutoPace, lr: float, is_layer: bool) -> None:
    """Age by a step, less the part of the rate's decay that a scheduler has just taken over.

    While the weights travel the clock runs back, so a changed problem is followed.
    """
    scheduled = 1 - lr / pace.last_lr if lr < pace.last_lr else 0.0
    ageing = max(1 - 2 * (c.SHORT + pace.age) * scheduled, 0.0)
    if not is_layer:
        ageing *= 1 + c.CALMING * max(-pace.agreement, 0.0)
    pace.age = max(pace.age + ageing - travel(pace) * (1 + pace.age / c.SHORT), 0.0)
    pace.last_lr = lr
