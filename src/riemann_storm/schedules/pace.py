"""The default schedule's numbers for one parameter, and the rules that both of its steps share."""

import math
from dataclasses import dataclass

from .._method.gauges import Reading
from .._method.state import Pace
from . import constants as c


@dataclass
class AutoPace(Pace):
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
    #: Whether it came with a layer, and whether its start may be a good one.
    is_in_network: bool = False
    is_cautious: bool = False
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

    def clip(self, gradient: float) -> float:
        """Take in a gradient's norm, and return the factor that cuts a wild one."""
        if 0 < self.samples < 3 and 0 < c.SLACK**2 * gradient < self.level:
            # It was the first batch that was wild.
            self.samples, self.energy, self.mobility = 0, 0.0, 0.0
        self.samples += 1
        level = self.level
        if self.samples == 1 or level == 0:
            self.level = gradient
            return 1.0
        if gradient == 0:
            return 1.0
        allowed = min(gradient, c.SLACK * level)
        weight = 1 / min(c.SHORT, self.samples)
        self.level = level * math.sqrt(1 - weight + weight * (allowed / level) ** 2)
        return allowed / gradient

    def note(self, reading: Reading, interval: int) -> None:
        """Take in an inspection."""
        weight = max(c.SMOOTHING, min(interval / self.samples, 1.0))
        self.agreement += weight * (reading.agreement - self.agreement)
        self.lead += weight * (reading.lead - self.lead)
        self.outward += c.SMOOTHING * (reading.outward - self.outward)
        self.noise += weight * (reading.noise - self.noise)
        self.mobility = reading.mobility or self.mobility

    def momentum_weight(self, first: float, time: float) -> float:
        """``alpha``, which is halfway from ``first`` to its last value at ``time = 1``."""
        weight = c.LAST_MOMENTUM_WEIGHT + (first - c.LAST_MOMENTUM_WEIGHT) / (1 + time)
        return max(weight, 1 / self.samples)

    def average_weight(self, is_penalised: bool, chance: float) -> float:
        """The coming point's weight in the average.

        Noise scatters the points around the average, which therefore lies downhill. If it lies
        uphill, beyond ``chance``, it lags behind real progress, and its span shrinks.
        """
        recency = c.PENALISED_RECENCY if is_penalised else c.RECENCY
        if self.lead > chance / 2:
            self.span *= 1 - 1 / recency
        self.span += 1
        return min(recency / self.span, 1.0)

    def last_move(self, reading: Reading) -> float:
        """The length of the last preconditioned move, for ``lr = 1``."""
        return self.reach * min(reading.length / self.full_slope, 1.0)

    def strain_per_length(self, reading: Reading) -> float:
        """A generous guess at how far the coming move strains orthogonality, over its ``reach``."""
        if self.reach * self.last_lr > 0:
            self.strain = max(reading.strain / (self.last_lr * self.reach), c.FALL * self.strain)
        # To first order no move strains by more than twice its length.
        return c.SURGE * (self.strain or 2.0)

    def dual_weight(self) -> float:
        """The share of the way to ``u`` that ``y`` moves in this step: about ``1 / T``."""
        return min(c.DUAL_DAMPING * self.step_size / self.dual_scale, 0.5)

    def follow(self, lr: float, unit_size: float, memory: float, fall: float = c.FALL) -> None:
        """Set the next ``beta``, given ``zeta / lr`` and ``T``."""
        self.step_size = lr * unit_size
        if lr < self.followed_lr:
            lr = max(lr, self.followed_lr * (1 - c.DUAL_FOLLOWING * self.dual_weight()))
        self.followed_lr = max(lr, c.ROUNDING)  # or the rounding of x would show in x / beta
        wanted = c.DUAL_DAMPING * (memory - 0.5) * unit_size * self.followed_lr
        if self.balance < 1:
            wanted = min(wanted, self.dual_scale)
        if wanted > 0:
            self.dual_scale = min(max(wanted, fall * self.dual_scale, 1e-30), 1e30)

    def rebalance(self, factor: float) -> None:
        """Change ``beta``, and with it the longest stable step, by at most ``factor``."""
        balance = min(max(factor * self.balance, 1e-12), 1.0)
        self.dual_scale *= balance / self.balance
        self.balance = balance
