"""The default schedule. docs/method.md explains it, and ``constants.py`` holds its numbers."""

import math
from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

from .._method import update
from .._method.block import Block
from .._method.catch_up import catch_up
from .._method.coupling import Coupling, MappedCoupling, couple
from .._method.dual import DualWeights
from .._method.gauges import Gauge, Reading
from .._method.preconditioner import Preconditioner
from .._method.state import State
from .._method.update import Plan
from .._tensors import Scalars, norms, spread
from ..geometry import Geometry
from ..penalties import Term
from . import constants as c
from .base import Schedule, Setting
from .descent import descends, descent_plan
from .pace import AutoPace
from .plain import plain_plan
from .preconditioned import preconditioned_plan

_Number = TypeVar("_Number", float, Tensor)


@dataclass(frozen=True)
class AutoSchedule(Schedule):
    """The default schedule, which has nothing to tune and ignores the scale of the objective.

    It scales each entry's move by its gradient's usual size, and levels the singular values of
    a matrix's move. The step grows while successive gradients agree and shrinks while they
    oppose, and the dual variable averages over as many steps as the noise calls for. A loss
    that depends only on a subspace, as in PCA, gets plain steps instead, which under a penalty
    begin with a search among bases.

    The convergence theorem of Xu, Jiang, Liu and So covers :class:`PaperSchedule` only,
    because this ``beta`` is not summable.
    """

    _pace = AutoPace
    _stands_alone = True
    _pauses = True
    _averages = True

    def _equip(self, state: State, geometry: Geometry, x: Tensor) -> None:
        if geometry.embedded and not state.paces[0].searching:
            state.preconditioner = Preconditioner.create(geometry, x)

    def _keeps_apart(self, terms: list[Term]) -> bool:
        # Their beta is needed before the step's one upload, so it must be a single number.
        return any(term._can_fail for term in terms)

    def _looks_ahead(self, blocks: list[Block], setting: Setting) -> bool:
        # The user's code can fail, so it runs before anything is written.
        if not setting.terms:
            return False
        is_foreign = not all(block.geometry.embedded for block in blocks)
        return is_foreign or self._keeps_apart(setting.terms)

    def _prepare(self, blocks: list[Block], setting: Setting) -> None:
        couplings = couple(setting.terms, blocks, setting.parameters)
        weights = self._dual_weights(blocks, couplings)
        if (rounds := _rounds(blocks)) > 1:
            catch_up(blocks, couplings, weights, list(map(_short_size, blocks)), rounds - 1)
        update.apply_penalties(couplings, weights)
        for block in blocks:
            block.hazards += [] if block.pull is None else [norms(block.pull)]
        for coupling, weight in zip(couplings, weights, strict=True):
            if isinstance(coupling, MappedCoupling):
                _gauge(coupling, weight)

    def _dual_weights(self, blocks: list[Block], couplings: list[Coupling]) -> list[DualWeights]:
        # The terms of a sum push on the same entries, so they share the dual step.
        terms = max((coupling.index + 1 for coupling in couplings), default=0)
        betas = (one.response([terms * _dual_scales(b) for b in one.blocks]) for one in couplings)
        return [DualWeights(beta, beta) for beta in betas]

    def _plans(self, blocks: list[Block], setting: Setting) -> list[list[Plan]]:
        if setting.is_composed:
            _balance(blocks)
        plans = []
        for block in blocks:
            state = block.state
            members = list(zip(state.paces, block.readings, strict=True))
            for pace, reading in members:
                if pace.dual_scale == 0:
                    is_soft = block.geometry.compact and self._keeps_apart(setting.terms)
                    pace.dual_scale = _first_dual_scale(reading.norm, reading.gradient, is_soft)
                if state.step == 0 and reading.spans:
                    pace.searching, state.preconditioner = True, None
                if state.average is None or reading.present_seal != reading.seal:
                    pace.span = 0.0
            plans.append([_plan(block, pace, reading, setting) for pace, reading in members])
        return plans


def _plan(block: Block, pace: AutoPace, reading: Reading, setting: Setting) -> Plan:
    if block.state.preconditioner is not None:
        return preconditioned_plan(block, pace, reading, setting)
    plan = descent_plan if descends(block, pace, setting) else plain_plan
    return plan(block, pace, reading, setting)


def _gauge(coupling: MappedCoupling, weights: DualWeights) -> None:
    """Measure how the dual variable lags, and the strongest pull that its size could give."""
    owner = coupling.owner
    multiplier = owner.multipliers[coupling.index]
    owner.hazards.append(norms(coupling.image))  # the multiplier would hide an infinite A(x)
    lag = norms((multiplier - coupling.dual) * weights.total**0.5)
    owner.state.gauges = owner.state.gauges.replaced(Gauge.LAG, lag)
    for state in (block.state for block in coupling.blocks):
        gain = state.duals[coupling.index].gain
        if state.preconditioner is not None and gain is not None:
            bound = gain.sqrt() * norms(multiplier).to(gain)
            state.gauges = state.gauges.replaced(Gauge.PULL, bound)


def _first_dual_scale(norm: _Number, gradient: _Number, is_soft: bool) -> _Number:
    """``beta`` for a short first move, or if ``is_soft`` for a pull as weak as the gradient.

    A user's term may be a constraint, whose pull has no bound. On a compact manifold that would
    trap the weights at the nearest feasible point, before the loss has had its say.
    """
    return (1.0 if is_soft else c.FIRST_DUAL_SCALE) * (norm + 1) / (gradient + (gradient == 0))


def _dual_scales(block: Block) -> Scalars:
    """Each member's ``dual_scale``. Only the user's terms need it before the first read."""
    scales = [pace.dual_scale for pace in block.state.paces]
    if not all(scales):
        first = _first_dual_scale(norms(block.x), norms(block.gradient), block.geometry.compact)
        return spread(first, block.x)
    return scales[0] if len(scales) == 1 else spread(scales, block.x)


def _short_size(block: Block) -> float:
    """A lone block's ``zeta``, as far as its ``beta`` allows."""
    (pace,) = block.state.paces
    return min(pace.step_size, pace.dual_scale / (0.5 * c.DUAL_DAMPING))


def _rounds(blocks: list[Block]) -> int:
    """The short steps that stand for one step of full length."""
    if any(block.state.support is not None for block in blocks):
        return 1
    return min(int(1 / max(block.state.paces[0].balance for block in blocks)), c.MOST_ROUNDS)


def _balance(blocks: list[Block]) -> None:
    """Shorten the step while the dual variable moves far more than the weights.

    ``beta`` falls with the step, which speeds the dual variable up. Both converge fastest when
    each moves about as much as the other, in the metric of its own step size.
    """
    dual = primal = 0.0
    for block in blocks:
        (pace,), (reading,) = block.state.paces, block.readings
        if block.state.preconditioner is None or pace.step_size == 0:
            return
        dual += pace.dual_weight() * reading.lag**2
        primal += (pace.last_lr * pace.last_move(reading)) ** 2 / _short_size(block)
    # The two trade energy back and forth ever more slowly, so the steering slows down too.
    rate = min(c.BALANCE_POWER / blocks[0].state.step, 1 - c.FALL)
    factor = math.exp(-rate if dual > c.SLACK * primal else rate / 2)
    for block in blocks:
        block.state.paces[0].rebalance(factor)
