"""How the agreement of successive gradients steers the length of the preconditioned step."""

import math

from .._method.block import Block
from .._method.gauges import Reading
from . import constants as c
from .pace import AutoPace


def travel(pace: AutoPace) -> float:
    """From 0, where noise could explain the agreement, to 1, where the gradient does not change."""
    return max(pace.agreement - c.TRAVEL, 0.0) / (1 - c.TRAVEL)


def steer_gain(pace: AutoPace) -> float:
    """Lengthen the step while gradients agree, and shorten it while they oppose, by the result."""
    agreement = pace.agreement
    change = c.DRIFT + c.RISE * max(agreement, 0.0) - c.FALL * max(c.OVERSHOOT - agreement, 0.0)
    if pace.samples <= c.CAUTIOUS_STEPS and pace.gain < c.CAUTIOUS_GAIN:
        change = c.RISE * (agreement - c.CAUTIOUS_AGREEMENT)
    growth = math.exp(change)
    pace.gain = min(max(pace.gain * growth, 1e-20), 1.0)
    return growth


def allowed_stride(pace: AutoPace, reading: Reading, growth: float) -> float:
    """The longest move: a few times the recent ones, which grow no faster than the gain.

    At a solution the scaling would blow rounding noise up to a full move. This keeps it small.
    """
    if pace.stride == 0:
        pace.stride = pace.reach
    elif reading.length > 0 and (reading.gradient > 0 or pace.mobility > 0):
        recent = max(pace.last_move(reading), c.STRIDE_FALL * pace.stride)
        pace.stride = max(min(recent, growth * pace.stride), c.LEAST_STRIDE * reading.norm, 1e-30)
    return c.STRIDE_SLACK * pace.stride or math.inf


def follow_radius(pace: AutoPace, block: Block, size: float, is_regression: bool) -> None:
    """Let the radius follow the entries' root mean square ``size``, unless noise has raised it."""
    least = c.LEAST_RADIUS if is_regression or len(block.shape) < 2 else c.LEAST_LAYER_RADIUS
    if block.geometry.compact:
        pace.radius = size
    elif pace.radius == 0:
        pace.radius = max(size, least)
    elif size > pace.radius:
        chance = min(c.OUTWARD + c.CHANCE / math.sqrt(block.shape.numel()), c.TRAVEL)
        push = min(max(pace.outward - chance, 0.0), 1.0)
        pace.radius += min(c.RADIUS_RATE * push * (size - pace.radius), c.RADIUS_RISE * pace.radius)
    elif pace.radius > c.RADIUS_SLACK * size and not travel(pace):
        pace.radius = max(c.RADIUS_FALL * pace.radius, least)


def advance_clock(pace: AutoPace, lr: float, is_layer: bool) -> None:
    """Age by a step, less the part of the rate's decay that a scheduler has just taken over."""
    scheduled = 1 - lr / pace.last_lr if lr < pace.last_lr else 0.0
    ageing = max(1 - 2 * (c.HALF_LIFE + pace.age) * scheduled, 0.0)
    if not is_layer:
        ageing *= 1 + c.CALMING * max(-pace.agreement, 0.0)
    pace.age = max(pace.age + ageing - travel(pace) * (1 + c.REWIND * pace.age), 0.0)
    pace.last_lr = lr
