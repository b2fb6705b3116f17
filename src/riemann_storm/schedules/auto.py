"""The default schedule. docs/method.md explains it, and ``constants.py`` holds its numbers."""

import math
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._method import update
from .._method.block import Block
from .._method.catch_up import catch_up
from .._method.coupling import Coupling, MappedCoupling, couple
from .._method.dual import DualWeights
from .._method.gauges import Gauge
from .._method.preconditioner import blank_levels
from .._tensors import Scalars, norms, spread
from ..geometry import Geometry
from ..penalties import Term
from . import constants as c
from . import pace as pacing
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

    def _equipment(self, geometry: Geometry, estimate: Tensor, like: Tensor) -> dict[str, Any]:
        squares = torch.zeros_like(estimate) if geometry.embedded else None
        return {"squares": squares, "levels": blank_levels(geometry, estimate.shape, like)}

    def _looks_ahead(self, terms: list[Term], has_foreign: bool) -> bool:
        # The user's code can fail, so it runs before anything is written.
        return bool(terms) and (has_foreign or _can_fail(terms))

    def _prepare(self, blocks: list[Block], setting: Setting) -> None:
        couplings = couple(setting.terms, blocks, setting.parameters)
        weights = self._dual_weights(blocks, couplings)
        if (rounds := _rounds(blocks)) > 1:
            catch_up(blocks, couplings, weights, list(map(_short_size, blocks)), rounds - 1)
        update.apply_penalties(couplings, weights)
        for block in blocks:
            if block.pull is None:
                continue
            block.hazards.append(strength := norms(block.pull))
            # A constraint's pull has no bound, and on a curved manifold it bends the objective.
            if block.geometry.compact and not block.pace.is_in_network and not block.pace.searching:
                block.detach_gauges()
                block.note(Gauge.PULL, strength)
        for coupling, weight in zip(couplings, weights, strict=True):
            if isinstance(coupling, MappedCoupling):
                _gauge(coupling, weight)

    def _dual_weights(self, blocks: list[Block], couplings: list[Coupling]) -> list[DualWeights]:
        # The terms of a sum push on the same entries, so they share the dual step.
        terms = max((coupling.index + 1 for coupling in couplings), default=0)
        betas = (one.response([terms * _dual_scale(b) for b in one.blocks]) for one in couplings)
        return [DualWeights(beta, beta) for beta in betas]

    def _plan(self, blocks: list[Block], setting: Setting) -> None:
        if setting.is_composed:
            _balance(blocks)
        for block in blocks:
            state, first = block.state, block.members[0]
            if first.pace.step == 0 and first.reading.spans:  # first steps are taken alone
                first.pace.searching, state.squares, state.levels = True, None, [None]
            plan = preconditioned_plan
            if state.squares is None:
                plan = descent_plan if descends(first.pace, setting) else plain_plan
            for member in block.members:
                pace, reading = member.pace, member.reading
                if pace.dual_scale == 0:
                    is_soft = block.geometry.compact and _can_fail(setting.terms)
                    pace.dual_scale = _first_dual_scale(reading.norm, reading.gradient, is_soft)
                if state.average is None or reading.present_seal != reading.seal:
                    pace.span = 0.0
                member.plan = plan(member, setting)


def _can_fail(terms: list[Term]) -> bool:
    return any(term._can_fail for term in terms)


def _gauge(coupling: MappedCoupling, weights: DualWeights) -> None:
    """Measure how the dual variable lags, and the strongest pull that its size could give."""
    owner = coupling.owner
    multiplier = owner.multipliers[coupling.index]
    owner.hazards.append(norms(coupling.image))  # the multiplier would hide an infinite A(x)
    for block in coupling.blocks:
        block.detach_gauges()
        gain = block.state.duals[coupling.index].gain
        if block.state.squares is not None and gain is not None:
            block.note(Gauge.PULL, gain.sqrt() * norms(multiplier).to(gain))
    owner.note(Gauge.LAG, norms((multiplier - coupling.dual) * weights.total**0.5))


def _first_dual_scale(norm: _Number, gradient: _Number, is_soft: bool) -> _Number:
    """``beta`` for a short first move, or if ``is_soft`` for a pull as weak as the gradient.

    A user's term may be a constraint, whose pull has no bound. On a compact manifold that would
    trap the weights at the nearest feasible point, before the loss has had its say.
    """
    return (1.0 if is_soft else c.FIRST_DUAL_SCALE) * (norm + 1) / (gradient + (gradient == 0))


def _dual_scale(block: Block) -> Scalars:
    """A lone block's ``dual_scale``. Only the user's terms need it before the first read."""
    if block.pace.dual_scale:
        return block.pace.dual_scale
    first = _first_dual_scale(norms(block.x), norms(block.gradient), block.geometry.compact)
    return spread(first, block.x)


def _short_size(block: Block) -> float:
    """A lone block's ``zeta``, as far as its ``beta`` allows."""
    return min(block.pace.step_size, block.pace.dual_scale / (0.5 * c.DUAL_DAMPING))


def _rounds(blocks: list[Block]) -> int:
    """The short steps that stand for one step of full length."""
    if any(block.state.zeros is not None for block in blocks):
        return 1
    return min(int(1 / max(block.pace.balance for block in blocks)), c.MOST_ROUNDS)


def _balance(blocks: list[Block]) -> None:
    """Shorten the step while the dual variable moves far more than the weights.

    ``beta`` falls with the step, which speeds the dual variable up. Both converge fastest when
    each moves about as much as the other, in the metric of its own step size.
    """
    dual = primal = 0.0
    for block in blocks:
        pace, reading = block.pace, block.members[0].reading
        if block.state.squares is None or pace.step_size == 0:
            return
        dual += pacing.dual_weight(pace) * reading.lag**2
        primal += (pace.last_lr * pacing.last_move(pace, reading)) ** 2 / _short_size(block)
    # The two trade energy back and forth ever more slowly, so the steering slows down too.
    rate = min(c.BALANCE_POWER / blocks[0].pace.step, 1 - c.FALL)
    factor = math.exp(-rate if dual > c.SLACK * primal else rate / 2)
    for block in blocks:
        pacing.rebalance(block.pace, factor)
