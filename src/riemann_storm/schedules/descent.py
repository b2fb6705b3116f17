"""The default step for a subspace with no penalty, as in PCA. There is no basis to search for."""

import math

from .._method.block import Member
from .._method.gauges import Reading
from .._method.plan import Plan
from ..geometry.qr import CHOLESKY_REACH
from . import constants as c
from . import pace as pacing
from .base import Setting
from .pace import AutoPace
from .plain import rounding_level
from .steering import chance


def descends(pace: AutoPace, setting: Setting) -> bool:
    """A penalty or a share of zeros starts a search, which then keeps its own pace for good."""
    return pace.searching and not (pace.age or setting.terms or pace.target or pace.is_active)


def descent_plan(member: Member, setting: Setting) -> Plan:
    """``zeta`` falls with time, which removes the noise, and agreement corrects its factor."""
    pace, reading = member.pace, member.reading
    step, clip = pace.step + 1, pacing.clip(pace, reading.gradient)
    radius, rounding = member.geometry.radius(member.shape, reading.norm), rounding_level(pace)
    if _inspects(step - 1):
        pace.lead = reading.lead
    if pace.energy == 0:
        # Most of a good start's gradient is normal to the manifold, so its first moves are short.
        pace.peak, pace.energy = max(pace.level, rounding), pace.level**2
    else:
        length = max(reading.length, c.ROUNDING * rounding)
        surge = min(max(length / (c.SURGE * pace.peak), 1.0), c.SURGE)
        pace.energy *= _slowing(member, pace, reading) * surge**2
        pace.energy += length**2
        # The peak fades as a power of time, so that steady noise soon stops topping it.
        pace.peak = max(length, pace.peak * (1 - 1 / pace.samples) ** c.SLACK)
    size = radius / max(math.sqrt(pace.energy) / c.DESCENT_SPEED, rounding)
    reach = min(radius, CHOLESKY_REACH, c.SURGE * size * pace.peak)
    return Plan(
        longest=setting.lr * reach,
        strain=(setting.lr * reach) ** 2,
        reach=setting.lr * reach,
        full_slope=reach / size,
        clip=clip,
        momentum_weight=pacing.momentum_weight(pace, c.DESCENT_MOMENTUM_WEIGHT, step / c.SHORT),
        trust=c.TRUST,
        transported=True,
        average_weight=pacing.average_weight(pace, False, chance(member)),
        inspects=_inspects(step),
    )


def _slowing(member: Member, pace: AutoPace, reading: Reading) -> float:
    """The energy's factor. A short move stays as it is, unless agreement is beyond chance."""
    size = c.DESCENT_SPEED / math.sqrt(pace.energy)  # over the radius
    # An agreement counts here as it comes, not as a running mean, so it needs a wider margin.
    doubt = min(c.SLACK * chance(member), c.TRAVEL)
    agreement = reading.agreement if _inspects(pace.step) else 0.0
    if agreement > doubt and reading.gradient < pace.peak:  # the loss has shrunk
        return math.exp(-c.SLACK * agreement)
    if size * pace.peak > c.SHORT_MOVE / pace.samples:
        # A long move comes from a loss that has grown, and shortens as it would early in a run.
        clock = min(pace.samples, c.SLACK / (size * reading.length or 1e-30))
        return (1 + 2 * c.DESCENT_DECAY / max(clock, 2)) * math.exp(-agreement * (1 - doubt))
    return math.exp(-agreement) if agreement > doubt else 1.0


def _inspects(step: int) -> bool:
    """Four times while the run doubles, until that is as rare as in a search."""
    interval = min(2 ** max(step.bit_length() - 3, 0), c.RARE_INTERVAL)
    return step > 1 and step % interval == 0
