"""The default schedule. docs/method.md gives the reasons for its parts."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import Scalars, norms, spread
from ..block import Block
from ..coupling import Coupling, DualWeights
from ..momentum import MomentumRule
from .base import Schedule, decaying_weight


class Pace(NamedTuple):
    """A step profile: ``c = floor + boost / (1 + (age / duration)^3)``."""

    #: The longest move, as a share of the radius.
    limit: float
    floor: float
    boost: float = 0.0
    duration: float = 1.0

    def at(self, age: float) -> float:
        return self.floor + self.boost / (1 + (age / self.duration) ** 3)


# Where the loss sees only a subspace, the penalty alone picks the basis, among many local minima.
# Long early moves find a good one, and a low floor then leaves little noise.
_SEARCH = Pace(limit=1.0, floor=0.02, boost=6.0, duration=150)
# Any other loss on a compact manifold, such as a network's, needs sustained and moderate moves.
_COMPACT = Pace(limit=0.05, floor=0.06, boost=0.5, duration=300)
# Without a bound on the weights, a long move can silence a layer for good.
_UNBOUNDED = Pace(limit=0.03, floor=0.3)

# A strength that changes by this factor poses a new problem, and sets the age back to this.
_NEW_PROBLEM_FACTOR = 1.5
_NEW_PROBLEM_AGE = 240.0
_FORGETFUL_STEPS = 2000
_DUAL_DAMPING = 1.6
_LEAST_DUAL_RATE = {torch.float32: 3e-4, torch.float64: 1e-8}
_TRUST = 0.03
_FIRST_READINGS = ("searching", "dual_scale", "strength")


@dataclass(frozen=True)
class AutoSchedule(Schedule):
    """The default schedule, which has nothing to tune and ignores the scale of the objective.

    For each parameter, at step ``n``::

        zeta = lr * R * min(c_n / sqrt(sum |D|^2), limit / |D|)
        beta = 1.6 * zeta * |A'(x)|^2

    ``R`` is the parameter's largest norm so far, and at least 1. ``c_n`` and ``limit``
    depend on the kind of parameter. The dual variable moves at every step, and ``lambda``
    is zero.

    The convergence theorem of Xu, Jiang, Liu and So covers :class:`PaperSchedule` only,
    because this ``beta`` is not summable.
    """

    _state_keys = frozenset({"radius", "searching", "energy", "dual_scale", "age", "strength"})
    _pauses = True

    def _momentum_rule(self, block: Block) -> MomentumRule:
        # A long memory needs a point that moves little, so the floor on alpha falls with time.
        least = min(0.25, max(50 / block.step, 0.03))
        return MomentumRule(max(decaying_weight(block.step), least), _TRUST, transported=True)

    def _begin_step(self, blocks: list[Block], couplings: list[Coupling]) -> list[DualWeights]:
        strength = sum({c.index: c.penalty._level() for c in couplings}.values(), 0.0)
        for block in blocks:
            block.readings["strength"] = [strength] * len(block.numbers)
            if block.step == 1:
                block.requests["searching"] = block.geometry.ignores_basis(block.x, block.gradient)
                block.requests["dual_scale"] = _first_dual_scale(block)
        # The terms of a sum push on the same entries, so they share the dual step.
        damping = _DUAL_DAMPING * (couplings[-1].index + 1 if couplings else 0)
        weights = []
        for coupling in couplings:
            scales = [_dual_scales(block, damping) for block in coupling.blocks]
            coupling.track_gain(scales)
            beta = coupling.response(scales)
            weights.append(DualWeights(beta, beta))
            if coupling.owner.step > 1:
                coupling.ascend(weights[-1])
        return weights

    def _step_sizes(self, blocks: list[Block], lr: float) -> list[list[float]]:
        return [[_step_size(b, member, lr) for member in range(len(b.numbers))] for b in blocks]


def _first_dual_scale(block: Block) -> Tensor:
    """A stand-in for ``zeta`` before the first step, so small that ``u`` is a subgradient."""
    slope = norms(block.gradient)
    return 1e-4 * norms(block.x).clamp_min(1) / torch.where(slope > 0, slope, 1.0)


def _dual_scales(block: Block, damping: float) -> Scalars:
    if block.step == 1:
        return spread(damping * block.requests["dual_scale"], block.x)
    if len(block.numbers) == 1:
        return damping * block.numbers[0]["dual_scale"]
    return spread([damping * numbers["dual_scale"] for numbers in block.numbers], block.x)


def _step_size(block: Block, member: int, lr: float) -> float:
    """``zeta`` for one member of a block, whose numbers this updates."""
    numbers, readings, step = block.numbers[member], block.readings, block.step
    if step == 1:
        numbers.update({key: float(readings[key][member]) for key in _FIRST_READINGS})
        numbers.update(radius=0.0, energy=0.0, age=0.0)
    old, new = numbers["strength"], readings["strength"][member]
    if new > _NEW_PROBLEM_FACTOR * old or old > _NEW_PROBLEM_FACTOR * new:
        numbers.update(strength=new, age=min(numbers["age"], _NEW_PROBLEM_AGE))
    pace = _SEARCH if numbers["searching"] else _COMPACT if block.geometry.compact else _UNBOUNDED
    radius = block.geometry.radius(block.x, readings["norm"][member])
    radius = numbers["radius"] = max(numbers["radius"], radius)

    # With fewer than ten columns there are fewer minima, so a search ends sooner.
    numbers["age"] += max(1.0, 10 / round(radius**2)) if pace is _SEARCH else 1.0

    # Early in a search, term i of the sum weighs (i / n)^2, so the long moves' gradients fade.
    # Otherwise all terms weigh the same, which lets the step settle when gradients are exact.
    memory = (1 - 1 / step) ** 2 if pace is _SEARCH and step <= _FORGETFUL_STEPS else 1.0
    length = readings["length"][member]
    energy = numbers["energy"] = memory * numbers["energy"] + length**2
    if energy == 0:
        return 0.0
    # The gain of a Composed map can grow a thousandfold while D stays small. beta would grow with
    # it and freeze the dual variable, so the penalty's whole force limits the step too.
    slope = max(length, readings["force"][member]) if "force" in readings else length
    unit = radius / max(math.sqrt(energy) / pace.at(numbers["age"]), slope / pace.limit)

    # The dual step divides x by beta. If beta fell abruptly, or towards the rounding of x,
    # entries that have not yet reached zero would saturate their dual variable.
    least_rate = _LEAST_DUAL_RATE[block.x.dtype]
    numbers["dual_scale"] = max(max(lr, least_rate) * unit, 0.9 * numbers["dual_scale"])
    return lr * unit
