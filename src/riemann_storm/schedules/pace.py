"""The default schedule's numbers for one parameter, and the rules that both of its steps share."""

import math
from dataclasses import dataclass

from .._method.gauges import Reading
from .._method.state import Pace
from . import constants as c


@dataclass
class AutoPace(Pace):
    """It is a view of a record, in which a user's key could hide a method. So it has none."""

    #: Whether the loss depends only on the span of the columns, which calls for a search, or
    #: without a penalty for a descent. The first step finds out.
    searching: bool = False
    #: The gradients that the running means hold.
    samples: int = 0
    #: The time on the clock by which the step shortens.
    age: float = 0.0
    #: ``R``, the scale of distance.
    radius: float = 0.0
    #: The usual norm of the gradient.
    level: float = 0.0
    #: Running means of the ``Reading`` entries of these names.
    agreement: float = 0.0
    noise: float = 0.0
    mobility: float = 0.0
    outward: float = 0.0
    lead: float = 0.0

    #: What the first step made of the parameter: see ``peers.py``.
    is_table: bool = False
    is_trained: bool = False
    #: Whether it came with a layer, and from 0 to 1 how likely its start is to be a good one.
    is_in_network: bool = False
    caution: float = 0.0
    #: The largest share of the rate that it may have, and the largest ``lr`` so far.
    ceiling: float = 1.0
    peak_lr: float = 0.0
    #: The preconditioned step's factors on the rate.
    gain: float = c.FIRST_GAIN
    evening: float = 1.0
    #: Its sensitivity, over the highest in its optimizer.
    prominence: float = 1.0
    #: Its recent length of move, and whether that has fallen far below what the rate allows.
    stride: float = 0.0
    is_settling: bool = False
    #: Its last ``lr``, and the entries of these names in its last ``Plan``, for ``lr = 1``.
    last_lr: float = 0.0
    reach: float = 0.0
    full_slope: float = 1.0
    #: The recent peak of the strain on orthogonality, over the reach.
    strain: float = 0.0

    #: The plain step's sum of ``|D|^2``, and the strength that it was gathered under.
    energy: float = 0.0
    strength: float = 0.0
    #: The descent's recent peak of ``|D|``.
    peak: float = 0.0

    #: ``zeta`` in the last step, for a typical entry.
    step_size: float = 0.0
    #: ``beta`` for the next step, if ``A`` is the identity and there is one term.
    dual_scale: float = 0.0
    #: ``lr`` as the dual variable has followed it.
    followed_lr: float = 0.0
    #: The factor by which a lagging dual variable has shortened the step.
    balance: float = 1.0


def clip(pace: AutoPace, gradient: float) -> float:
    """Take in a gradient's norm, and return the factor that cuts a wild one."""
    if 0 < pace.samples < 3 and 0 < c.SLACK**2 * gradient < pace.level:
        # It was the first batch that was wild.
        pace.samples, pace.energy, pace.mobility = 0, 0.0, 0.0
    pace.samples += 1
    level = pace.level
    if pace.samples == 1 or level == 0:
        pace.level = gradient
        return 1.0
    if gradient == 0:
        return 1.0
    allowed = min(gradient, c.SLACK * level)
    weight = 1 / min(c.SHORT, pace.samples)
    pace.level = level * math.sqrt(1 - weight + weight * (allowed / level) ** 2)
    return allowed / gradient


def note(pace: AutoPace, reading: Reading, interval: int) -> None:
    """Take in an inspection."""
    weight = max(c.SMOOTHING, min(interval / pace.samples, 1.0))
    pace.agreement += weight * (reading.agreement - pace.agreement)
    pace.lead += weight * (reading.lead - pace.lead)
    pace.outward += c.SMOOTHING * (reading.outward - pace.outward)
    # Inside a constraint's set the pull is mere rounding. A mean would take long to forget that.
    pace.noise = min(pace.noise + weight * (reading.noise - pace.noise), c.ROUNDING**-2)
    pace.mobility = reading.mobility or pace.mobility


def momentum_weight(pace: AutoPace, first: float, time: float) -> float:
    """``alpha``, which is halfway from ``first`` to its last value at ``time = 1``."""
    weight = c.LAST_MOMENTUM_WEIGHT + (first - c.LAST_MOMENTUM_WEIGHT) / (1 + time)
    return max(weight, 1 / pace.samples)


def average_weight(pace: AutoPace, is_penalised: bool, chance: float) -> float:
    """The coming point's weight in the average.

    Noise scatters the points around the average, which therefore lies downhill. If it lies
    uphill, beyond ``chance``, it lags behind real progress, and its span shrinks.
    """
    recency = c.DRIFTING_RECENCY if is_penalised else c.RECENCY
    if pace.is_in_network:  # a short run needs all its points against the noise
        recency = min(max(pace.span / c.SHORT, recency), c.DRIFTING_RECENCY)
    if pace.lead > chance / 2:
        pace.span *= 1 - 1 / recency
    pace.span += 1
    return min(recency / pace.span, 1.0)


def last_move(pace: AutoPace, reading: Reading) -> float:
    """The length of the last preconditioned move, for ``lr = 1``."""
    return pace.reach * min(reading.length / pace.full_slope, 1.0)


def strain_per_length(pace: AutoPace, reading: Reading) -> float:
    """A generous guess at how far the coming move strains orthogonality, over its ``reach``."""
    if pace.reach * pace.last_lr > 0:
        pace.strain = max(reading.strain / (pace.last_lr * pace.reach), c.FALL * pace.strain)
    # To first order no move strains by more than twice its length.
    return c.SURGE * (pace.strain or 2.0)


def dual_weight(pace: AutoPace) -> float:
    """The share of the way to ``u`` that ``y`` moves in this step: about ``1 / T``."""
    return min(c.DUAL_DAMPING * pace.step_size / pace.dual_scale, 0.5)


def follow(
    pace: AutoPace, lr: float, unit_size: float, memory: float, fall: float = c.FALL
) -> None:
    """Set the next ``beta``, given ``zeta / lr`` and ``T``."""
    pace.step_size = lr * unit_size
    if lr < pace.followed_lr:
        lr = max(lr, pace.followed_lr * (1 - c.DUAL_FOLLOWING * dual_weight(pace)))
    pace.followed_lr = max(lr, c.ROUNDING)  # or the rounding of x would show in x / beta
    wanted = c.DUAL_DAMPING * (memory - 0.5) * unit_size * pace.followed_lr
    if pace.balance < 1:
        wanted = min(wanted, pace.dual_scale)
    if wanted > 0:
        pace.dual_scale = min(max(wanted, fall * pace.dual_scale, 1e-30), 1e30)


def rebalance(pace: AutoPace, factor: float) -> None:
    """Change ``beta``, and with it the longest stable step, by at most ``factor``."""
    balance = min(max(factor * pace.balance, 1e-12), 1.0)
    pace.dual_scale *= balance / pace.balance
    pace.balance = balance
