"""The default step for everything else: networks, regressions, and any loss that sees a basis."""

import math

from .._method.block import Block
from .._method.coupling import is_pulled
from .._method.gauges import Reading
from .._method.preconditioner import LEAST_ROOT, RIDGE
from .._method.update import Plan
from . import constants as c
from .base import Setting
from .pace import AutoPace


def preconditioned_plan(block: Block, pace: AutoPace, reading: Reading, setting: Setting) -> Plan:
    """``zeta = lr gain RATE R / sqrt(1 + age / HALF_LIFE)``."""
    state, shape = block.state, block.shape
    assert state.preconditioner is not None
    step, root_size = state.step + 1, math.sqrt(shape.numel())
    is_levelled = state.preconditioner.levels is not None
    clip = pace.clip(reading.gradient)
    if _inspects(step - 1):
        pace.note(reading, c.INSPECTION_INTERVAL)
    travel = max(pace.agreement - c.TRAVEL, 0.0) / (1 - c.TRAVEL)
    _steer(pace)
    _grow(pace, reading.norm / root_size, block)
    pace.age = max(pace.age + 1 - travel * (1 + 0.02 * pace.age), 0.0)

    rate = c.RATE * pace.gain * pace.balance * pace.radius / math.sqrt(1 + pace.age / c.HALF_LIFE)
    rate *= (c.PENALISED_RATE if setting.terms else 1.0) * (1 if is_levelled else c.VECTOR_RATE)
    size, reach = rate, rate * root_size
    if is_levelled:
        size, reach = c.LEVELLED_BOOST * size, c.LEVELLED_LENGTH * reach

    floor = LEAST_ROOT + 1e-10 * pace.level / root_size
    beta, dual_weight = pace.dual_scale, pace.dual_weight()
    if is_pulled(setting.terms, block):
        # The pull is a spring of stiffness 1 / beta. No entry may be so mobile as to overshoot it.
        stretch = 1 / math.sqrt(RIDGE) if is_levelled else 1.0
        floor += 0.5 * c.DUAL_DAMPING * stretch * setting.lr * size / beta
        memory = max(min(c.NOISE_MEMORY * pace.noise, c.MEMORY_SHARE * step), stretch)
        pace.follow(setting.lr, size * pace.mobility, memory)

    renews = step % c.RENEWAL_INTERVAL == 0 or step in (1, 2, 4)
    return Plan(
        size=setting.lr * size,
        reach=setting.lr * reach,
        clip=clip,
        momentum_weight=max(c.MOMENTUM_WEIGHT, 1 / pace.samples),
        trust=c.TRUST,
        beta=len(setting.terms) * beta,
        dual_weight=dual_weight,
        squares_weight=max(c.SQUARES_WEIGHT + 0.1 * travel, 1 / pace.samples),
        floor=floor,
        renew=c.RENEWAL if renews else 0.0,
        shrink=setting.shrink(block.geometry, setting.lr * rate),
        inspects=_inspects(step),
    )


def _inspects(step: int) -> bool:
    return step % c.INSPECTION_INTERVAL == 2


def _steer(pace: AutoPace) -> None:
    """Lengthen the step while successive gradients agree, and shorten it while they oppose."""
    agreement = pace.agreement
    change = c.DRIFT + c.RISE * max(agreement, 0.0) - c.FALL * max(c.OVERSHOOT - agreement, 0.0)
    pace.gain = min(max(pace.gain * math.exp(change), 1e-20), 1.0)


def _grow(pace: AutoPace, size: float, block: Block) -> None:
    """Let the radius follow the entries' root mean square ``size``, unless noise has raised it."""
    if block.geometry.compact:
        pace.radius = size
    elif pace.radius == 0:
        is_matrix = len(block.shape) > 1
        pace.radius = max(size, c.LEAST_MATRIX_RADIUS if is_matrix else c.LEAST_VECTOR_RADIUS)
    elif size > pace.radius and pace.outward > c.OUTWARD:
        pace.radius += min(c.RADIUS_RATE * (pace.outward - c.OUTWARD), 1.0) * (size - pace.radius)
