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
from .steering import advance_clock, allowed_stride, follow_radius, steer_gain, travel


def preconditioned_plan(block: Block, pace: AutoPace, reading: Reading, setting: Setting) -> Plan:
    """Until the plan is put together, all lengths are those for ``lr = 1``."""
    step, rank, lr = block.state.step + 1, _rank(block), setting.lr
    root_size, is_layer = math.sqrt(block.shape.numel()), rank >= c.LEAST_LAYER_RANK
    is_penalised = is_pulled(setting.terms, block)

    if not setting.is_composed:  # the user may have removed such a term
        pace.balance = 1.0
    clip = pace.clip(reading.gradient)
    if _inspects(step - 1):
        pace.note(reading, c.INSPECTION_INTERVAL)
    stride = allowed_stride(pace, reading, growth=steer_gain(pace))
    follow_radius(pace, block, reading.norm / root_size, is_penalised and not is_layer)
    advance_clock(pace, lr, is_layer)

    rate = _rate(pace, rank, is_penalised and is_layer)
    if is_layer and (held := block.state.held) is not None and not held.kept:
        rate *= 1 + c.PRUNED_RATE * held.reached
    size, reach = rate, rate * root_size
    if rank > 1:
        size *= c.LEVELLED_BOOST
        reach *= c.LEVELLED_LENGTH + (1 - c.LEVELLED_LENGTH) * travel(pace) ** 4
    is_settling, pace.reach = stride < reach, min(reach, stride)
    pace.full_slope = max(pace.reach / size, 1e-30)
    size = pace.reach / max(pace.full_slope, reading.length)  # if this direction is like the last

    floor = c.LEAST_SCALE * pace.level + c.PULL_SHARE * size / rate * reading.pull
    floor = LEAST_ROOT + floor / root_size
    beta, dual_weight, plainness = pace.dual_scale, pace.dual_weight(), c.PLAINNESS
    if is_penalised:
        # Levelling makes some directions more mobile, so it fades out as the noise dies down.
        plainness += (1 - plainness) / (1 + 10 * pace.noise) if step > 2 else 0.0
        stretch = 1 / math.sqrt(plainness) if rank > 1 else 1.0
        fall = c.MAPPED_DUAL_FALL if setting.is_composed else c.DUAL_FALL
        mobility = pace.mobility / (1 + floor * pace.mobility)
        pace.follow(lr, size * mobility, max(_memory(pace, step, rank), stretch), fall)
        # The pull is a spring of stiffness 1 / beta. No entry may be so mobile as to overshoot it.
        floor += 0.5 * c.DUAL_DAMPING * stretch * lr * size / beta

    renews = step in (1, 2, 4) or step % _within(rank // 6, c.RENEWAL_INTERVALS) == 0
    return Plan(
        longest=lr * pace.reach,
        reach=lr * pace.reach,
        full_slope=pace.full_slope,
        clip=clip,
        momentum_weight=_momentum_weight(pace),
        trust=c.TRUST,
        beta=len(setting.terms) * beta,
        dual_weight=dual_weight,
        squares_weight=max(c.SQUARES_WEIGHT, 1 / pace.samples),
        adaptation=c.ADAPTATION if is_settling or not is_layer else 0.0,
        floor=min(floor, 1e30),
        renew=c.RENEWAL if renews else 0.0,
        plainness=plainness if renews else 1.0,
        shrink=setting.shrink(block.geometry, lr * rate),
        inspects=_inspects(step),
    )


def _rate(pace: AutoPace, rank: int, is_penalised_layer: bool) -> float:
    """How far an entry with a steady gradient moves: what ``lr`` is to Adam."""
    rate = c.RATE * pace.gain * pace.radius / math.sqrt(1 + pace.age / c.HALF_LIFE)
    if is_penalised_layer:
        fading = (1 + (pace.noise / c.FAINT_PULL) ** 2) * (1 + pace.age / c.PENALISED_AGE)
        return rate * (1 + (c.PENALISED_RATE - 1) / fading)
    return rate if rank > 1 else rate * c.VECTOR_RATE


def _momentum_weight(pace: AutoPace) -> float:
    """``alpha``."""
    excess = (c.FIRST_MOMENTUM_WEIGHT - c.LAST_MOMENTUM_WEIGHT) / (1 + pace.age / c.MOMENTUM_AGE)
    return max(c.LAST_MOMENTUM_WEIGHT + excess, 1 / pace.samples)


def _memory(pace: AutoPace, step: int, rank: int) -> float:
    """``T``: the steps over which the dual variable averages."""
    if rank >= c.LEAST_LAYER_RANK:
        step = min(step, c.LAYER_MEMORY_STEPS)
    share = _within(c.MEMORY_RANK / rank, c.MEMORY_SHARES)
    return min(c.NOISE_MEMORY * pace.noise, share * min(4 * step, step + c.HALF_LIFE))


def _rank(block: Block) -> int:
    """The shorter side of a matrix that is levelled, and 1 for anything else."""
    preconditioner = block.state.preconditioner
    if preconditioner is None or preconditioner.levels is None:
        return 1
    return min(block.shape[0], block.shape.numel() // block.shape[0])


def _inspects(step: int) -> bool:
    return step % c.INSPECTION_INTERVAL == 2


def _within(value: float, limits: tuple[float, float]) -> float:
    return min(max(value, limits[0]), limits[1])
