"""The default step for networks, regressions, and any other loss that sees a basis."""

import math

from .._method.block import Block
from .._method.coupling import is_pulled
from .._method.gauges import Reading
from .._method.preconditioner import LEAST_ROOT
from .._method.update import Plan
from . import constants as c
from .base import Setting
from .pace import AutoPace


def preconditioned_plan(block: Block, pace: AutoPace, reading: Reading, setting: Setting) -> Plan:
    """An entry's rate is ``lr gain RATE R / sqrt(1 + age / HALF_LIFE)``."""
    step, root_size = block.state.step + 1, math.sqrt(block.shape.numel())
    rank, is_penalised = _rank(block), is_pulled(setting.terms, block)
    clip = pace.clip(reading.gradient)
    if _inspects(step - 1):
        pace.note(reading, c.INSPECTION_INTERVAL)
    growth = _steer(pace)
    _grow_radius(pace, block, reading.norm / root_size)
    travel = max(pace.agreement - c.TRAVEL, 0.0) / (1 - c.TRAVEL)
    fall = 1 - setting.lr / pace.last_lr if pace.last_lr > setting.lr else 0.0
    ageing = max(1 - c.SCHED * 2 * (c.HALF_LIFE + pace.age) * fall, 0.0)
    pace.last_lr = setting.lr
    pace.age = max(pace.age + ageing - travel * (1 + c.REWIND * pace.age), 0.0)

    # Until the plan is made, all lengths are for lr = 1.
    rate = c.RATE * pace.gain * pace.radius / math.sqrt(1 + pace.age / c.HALF_LIFE)
    rate *= (c.PENALISED_RATE if is_penalised else 1.0) * (1.0 if rank > 1 else c.VECTOR_RATE)
    size, reach = rate, rate * root_size
    if rank > 1:
        size *= c.LEVELLED_BOOST
        reach *= c.LEVELLED_LENGTH + (1 - c.LEVELLED_LENGTH) * travel**4
    reach = _limit_stride(pace, reading, reach, growth)
    full_slope = max(reach / size, 1e-30)
    pace.reach, pace.full_slope = reach, full_slope
    size = reach / max(full_slope, reading.length)  # if this direction is as long as the last

    floor = LEAST_ROOT + (c.LEAST_SCALE * pace.level + c.PULL_SHARE * reading.pull) / root_size
    beta, dual_weight, plainness = pace.dual_scale, pace.dual_weight(), c.PLAINNESS
    if is_penalised:
        # Levelling makes some directions more mobile, so it fades out as the noise dies down.
        plainness += (1 - plainness) / (1 + 10 * pace.noise) if step > 2 else 0.0
        stretch = 1 / math.sqrt(plainness) if rank > 1 else 1.0
        share = min(c.MEMORY_SHARE / min(rank, 80), c.MOST_MEMORY)
        longest = share * min(4 * step, step + c.HALF_LIFE)
        memory = max(min(c.NOISE_MEMORY * pace.noise, longest), stretch)
        pace.follow(setting.lr, size * pace.mobility / (1 + floor * pace.mobility), memory)
        # The pull is a spring of stiffness 1 / beta. No entry may be so mobile as to overshoot it.
        floor += 0.5 * c.DUAL_DAMPING * stretch * setting.lr * size / beta

    renews = step % min(max(rank // c.RDIV, 2), c.RENEWAL_INTERVAL) == 0 or step in (1, 2, 4)
    weight = c.LATE + (c.MOMENTUM_WEIGHT - c.LATE) / (1 + pace.age / 200)
    return Plan(
        longest=setting.lr * reach,
        reach=setting.lr * reach,
        full_slope=full_slope,
        clip=clip,
        momentum_weight=max(weight, 1 / pace.samples),
        trust=c.TRUST,
        beta=len(setting.terms) * beta,
        dual_weight=dual_weight,
        squares_weight=max(c.SQUARES_WEIGHT, 1 / pace.samples),
        adaptation=c.ADAPTATION if rank < c.LEAST_LAYER_RANK else 0.0,
        floor=floor,
        renew=c.RENEWAL if renews else 0.0,
        plainness=plainness if renews else 1.0,
        shrink=setting.shrink(block.geometry, setting.lr * rate),
        inspects=_inspects(step),
    )


def _rank(block: Block) -> int:
    """The shorter side of a matrix that is levelled, and 1 for anything else."""
    preconditioner = block.state.preconditioner
    if preconditioner is None or preconditioner.levels is None:
        return 1
    return min(block.shape[0], block.shape.numel() // block.shape[0])


def _inspects(step: int) -> bool:
    return step % c.INSPECTION_INTERVAL == 2


def _steer(pace: AutoPace) -> float:
    """Lengthen the step while successive gradients agree, and shorten it while they oppose."""
    agreement = pace.agreement
    change = c.DRIFT + c.RISE * max(agreement, 0.0) ** c.POW - c.FALL * max(c.OVERSHOOT - agreement, 0.0)
    growth = math.exp(change)
    pace.gain = min(max(pace.gain * growth, 1e-20), 1.0)
    return growth


def _limit_stride(pace: AutoPace, reading: Reading, reach: float, growth: float) -> float:
    """Keep a move within a few times the recent ones, which grow no faster than the gain.

    At a solution the scaling blows rounding noise up to a full move. This keeps it small.
    """
    if pace.stride == 0:
        pace.stride = reach
    elif reading.length > 0 and (reading.gradient > 0 or pace.mobility > 0):
        last = pace.last_move(reading)
        pace.stride = min(max(last, c.STRIDE_FALL * pace.stride), growth * pace.stride)
    pace.stride = max(pace.stride, c.LEAST_STRIDE * reading.norm)
    return min(reach, c.STRIDE_SLACK * pace.stride)


def _grow_radius(pace: AutoPace, block: Block, size: float) -> None:
    """Let the radius follow the entries' root mean square ``size``, unless noise has raised it."""
    if block.geometry.compact:
        pace.radius = size
    elif pace.radius == 0:
        is_matrix = len(block.shape) > 1
        pace.radius = max(size, c.LEAST_MATRIX_RADIUS if is_matrix else c.LEAST_VECTOR_RADIUS)
    elif size > pace.radius:
        chance = min(c.OUTWARD + c.CHANCE / math.sqrt(block.shape.numel()), c.TRAVEL)
        pace.radius += c.RADIUS_RATE * max(pace.outward - chance, 0.0) * (size - pace.radius)
