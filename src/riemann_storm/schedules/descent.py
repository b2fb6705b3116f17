"""The default step for a subspace with no penalty, as in PCA. There is no basis to search for."""

import math

from .._method.block import Block
from .._method.gauges import Reading
from .._method.update import Plan
from ..geometry.qr import CHOLESKY_REACH
from . import constants as c
from .base import Setting
from .pace import AutoPace
from .plain import rounding_level


def descends(block: Block, pace: AutoPace, setting: Setting) -> bool:
    """A penalty or a share of zeros starts a search, which then keeps its own pace for good."""
    return pace.searching and not (pace.age or setting.terms or block.state.support)


def descent_plan(block: Block, pace: AutoPace, reading: Reading, setting: Setting) -> Plan:
    """``zeta`` falls as ``1 / n``, which averages noise out, and agreement corrects its factor."""
    step, clip = block.state.step + 1, pace.clip(reading.gradient)
    radius, rounding = block.geometry.radius(block.shape, reading.norm), rounding_level(pace)
    if pace.energy == 0:
        # Most of a good start's gradient is normal to the manifold, so its first moves are short.
        pace.peak, pace.energy = max(pace.level, rounding), pace.level**2
    else:
        length = max(reading.length, c.ROUNDING * rounding)
        surge = min(max(length / (c.SURGE * pace.peak), 1.0), c.SURGE)
        pace.energy *= _slowing(block, pace, reading) * surge**2
        pace.energy += length**2
        pace.peak = max(length, pace.peak * (1 - 1 / pace.samples) ** c.PEAK_FADING)
    size = radius / max(math.sqrt(pace.energy) / c.DESCENT_SPEED, rounding)
    reach = min(radius, CHOLESKY_REACH, c.SURGE * size * pace.peak)
    first, last = c.DESCENT_MOMENTUM_WEIGHTS
    return Plan(
        longest=setting.lr * reach,
        reach=setting.lr * reach,
        full_slope=reach / size,
        clip=clip,
        momentum_weight=max(last + (first - last) / (1 + step / c.HALF_LIFE), 1 / pace.samples),
        trust=c.TRUST,
        transported=True,
        inspects=_inspects(step),
    )


def _slowing(block: Block, pace: AutoPace, reading: Reading) -> float:
    """The energy's factor. A short move stays as it is, unless agreement is beyond chance."""
    size = c.DESCENT_SPEED / math.sqrt(pace.energy)  # over the radius
    chance = min(c.DESCENT_CHANCE / math.sqrt(block.shape.numel()), c.MOST_CHANCE)
    agreement = reading.agreement if _inspects(block.state.step) else 0.0
    if agreement > max(chance, c.TRAVEL) and reading.gradient < pace.peak:
        return math.exp(-c.HASTE * agreement)
    if size * pace.peak > c.SHORT_MOVE / pace.samples:
        clock = min(pace.samples, c.LONG_MOVE / (size * reading.length or 1e-30))
        return (1 + 2 / max(clock, 2)) * math.exp(-agreement * (1 - chance))
    return math.exp(-agreement) if agreement > chance else 1.0


def _inspects(step: int) -> bool:
    """Four times while the run doubles, until that is as rare as in a search."""
    interval = min(2 ** max(step.bit_length() - 3, 0), c.PLAIN_INSPECTION_INTERVAL)
    return step > 1 and step % interval == 0
