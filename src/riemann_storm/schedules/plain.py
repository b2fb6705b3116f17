"""The default step with ``P = I``: for a search among bases, and in a foreign metric."""

import math

from .._method.block import Member
from .._method.held import LONGEST_SHARE
from .._method.plan import Plan
from ..geometry.qr import CHOLESKY_REACH
from . import constants as c
from . import pace as pacing
from .base import Setting, decaying_weight
from .pace import AutoPace
from .steering import chance

# Below any gradient whose square float32 can hold.
_TINY = 1e-25
# One product retracts a move this long, so a shorter limit would gain nothing.
_CHEAPEST_REACH = 0.1


def plain_plan(member: Member, setting: Setting) -> Plan:
    """``zeta = lr R min(pace / sqrt(sum |D|^2), limit / |D|)``."""
    pace, reading = member.pace, member.reading
    step, interval = pace.step + 1, c.RARE_INTERVAL
    clip = pacing.clip(pace, reading.gradient)
    if step % interval == 1 and step > 1:
        pacing.note(pace, reading, interval)
    pace.radius = radius = member.geometry.radius(member.shape, reading.norm)
    if pace.age == 0:  # a descent may have come first
        pace.energy = pace.span = 0.0
    _advance_clock(pace, setting)
    # In a foreign metric most points can agree while a few oscillate.
    speed, reach, calm, fading = c.FOREIGN_PACE, c.FOREIGN_REACH * radius, c.TRAVEL, 1.0
    if pace.searching:
        speed = c.SEARCH_FLOOR + c.SEARCH_BOOST / (1 + (pace.age / c.SEARCH_DURATION) ** 3)
        # Term i of the energy weighs (i / n)^2, so that the search's gradients fade.
        reach, calm, fading = radius, c.CALM, (1 - 1 / step) ** 2
    if pace.target or pace.is_active:
        reach = LONGEST_SHARE * radius

    # This step's |D| is not known yet, so the last one's stands in for it.
    rounding, unrest = rounding_level(pace), max(pace.agreement - calm, 0.0)
    length = max(reading.length, rounding) if pace.samples > 1 else rounding
    if length > c.SLACK * rounding:  # the energy fades under agreement, to follow a new problem
        fading *= math.exp(-c.SMOOTHING * unrest)
    pace.energy = fading * pace.energy + length**2
    size = min(radius * speed / math.sqrt(pace.energy), reach / rounding)
    if pace.searching:  # the shorter the longest move, the cheaper the retraction
        reach = min(reach, CHOLESKY_REACH, max(c.SLACK * size * length, _CHEAPEST_REACH))

    beta, dual_weight = pace.dual_scale, 0.0
    if setting.terms:
        # The gain of a Composed map can grow a thousandfold while D stays small. beta would grow
        # with it and freeze the dual variable, so there the whole pull limits the step too.
        slope = max(length, reading.pull) if pace.samples > 1 else pace.level
        stable_size = min(size, reach / slope) if slope else 0.0
        dual_weight = pacing.dual_weight(pace)
        pacing.follow(pace, setting.lr, stable_size, _memory(pace, stable_size, unrest))

    # A long memory needs a point that moves little, so the floor on alpha falls with time.
    weight = max(decaying_weight(step), min(0.25, max(c.SHORT / step, 0.03)))
    return Plan(
        longest=setting.lr * reach,
        strain=(setting.lr * reach) ** 2,
        reach=setting.lr * reach,
        full_slope=max(reach / size, _TINY),
        pull_limits=setting.is_composed,
        clip=clip,
        momentum_weight=weight if pace.samples > 1 else 1.0,
        trust=c.TRUST,
        transported=True,
        beta=len(setting.terms) * beta,
        dual_weight=dual_weight,
        average_weight=pacing.average_weight(pace, bool(setting.terms), chance(member)),
        inspects=step % interval == 0,
    )


def rounding_level(pace: AutoPace) -> float:
    """The length below which a direction may be rounding noise."""
    return max(c.ROUNDING * pace.level, _TINY)


def _memory(pace: AutoPace, size: float, unrest: float) -> float:
    """``T``: the steps over which the dual variable averages.

    In a search the loss is concave, and pushes entries away from zero. Only the pull's stiffness,
    ``1 / beta``, holds them there. So ``T`` may raise ``beta`` only slowly, and lowers it when
    gradients agree, as they do once entries escape.
    """
    settled = pace.age - 3 * c.SEARCH_DURATION * pace.searching
    memory = min(c.NOISE_MEMORY * pace.noise, min(settled, pace.samples) / c.SHORT)
    if pace.searching and size * pace.followed_lr > 0:
        beta = pace.dual_scale * math.exp(c.SOFTENING - c.SMOOTHING * unrest)
        memory = min(memory, 0.5 + beta / (c.DUAL_DAMPING * size * pace.followed_lr))
    return max(memory, 1.0)


def _advance_clock(pace: AutoPace, setting: Setting) -> None:
    if setting.terms:
        old, new = pace.strength, sum(term._level() for term in setting.terms)
        if new > c.NEW_PROBLEM_FACTOR * old or old > c.NEW_PROBLEM_FACTOR * new:
            pace.strength, pace.age = new, min(pace.age, c.LONG)
    # With fewer than ten columns there are fewer minima, so a search ends sooner.
    pace.age += max(1.0, 10 / round(pace.radius**2)) if pace.searching else 1.0
