"""The default schedule. This file picks each parameter's mode and alone writes its state."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._method import update
from .._method.block import Block, Member
from .._method.coupling import Coupling, MappedCoupling, couple
from .._method.dual import DualWeights
from .._method.inner_iterations import inner_iterations
from .._method.plan import Plan
from .._method.preconditioner import initial_whitening
from .._method.stats import Stat
from .._tensors import Scalars, norms, spread
from ..geometry import Geometry
from ..penalties import Term
from . import classification, composed, dual, layerwise, limits
from .base import Schedule, Setting
from .descent import plan_descent
from .mode import Mode, mode_of
from .plain import plan_plain
from .preconditioned import plan_preconditioned
from .state import AutoState, Changes

_PLANNERS: dict[Mode, Callable[[Member, Mode, Setting], tuple[Plan, Changes]]] = {
    Mode.NETWORK_LAYER: plan_preconditioned,
    Mode.SMALL_NETWORK_PARAMETER: plan_preconditioned,
    Mode.REGRESSION: plan_preconditioned,
    Mode.SUBSPACE_SEARCH: plan_plain,
    Mode.FOREIGN_METRIC: plan_plain,
    Mode.SUBSPACE_DESCENT: plan_descent,
}


@dataclass(frozen=True)
class AutoSchedule(Schedule):
    """The default schedule, which has nothing to tune and ignores the scale of the objective.

    It scales each entry's update by its gradient's usual size, and whitens a matrix's update. The
    learning rate grows while successive gradients agree and shrinks while they oppose, and the
    dual variable averages over as many steps as the noise calls for. A loss that depends only on a
    subspace, as in PCA, gets plain steps instead, which under a penalty begin with a search among
    bases.

    The convergence theorem of Xu, Jiang, Liu and So covers :class:`PaperSchedule` only,
    because this ``beta`` is not summable.
    """

    _state_type = AutoState
    _is_per_parameter = True
    _pauses_at_zero_lr = True
    _averages = True

    def _initial_tensors(
        self, geometry: Geometry, estimate: Tensor, like: Tensor
    ) -> dict[str, Any]:
        return {
            "second_moment": torch.zeros_like(estimate) if geometry.embedded else None,
            "whitening_blocks": initial_whitening(geometry, estimate.shape, like),
        }

    def _runs_before_read(self, terms: list[Term], has_foreign: bool) -> bool:
        # The user's code can fail, so it runs before anything is written.
        return bool(terms) and (has_foreign or _can_fail(terms))

    def _prepare(self, blocks: list[Block], setting: Setting) -> None:
        couplings = couple(setting.terms, blocks, setting.parameters)
        weights = self._dual_weights(blocks, couplings)
        if (count := _inner_iterations(blocks)) > 1:
            inner_iterations(blocks, couplings, weights, list(map(_stable_size, blocks)), count - 1)
        update.apply_penalties(couplings, weights)
        for block in blocks:
            if block.penalty_grad is None:
                continue
            block.must_be_finite.append(norm := norms(block.penalty_grad))
            # A constraint's gradient has no bound, and on a curved manifold it bends the objective.
            state = block.schedule_state
            if block.geometry.compact and not state.is_in_network and not state.is_subspace_loss:
                block.detach_stats()
                block.write_stat(Stat.PENALTY_GRAD_NORM, norm)
        for coupling, weight in zip(couplings, weights, strict=True):
            if isinstance(coupling, MappedCoupling):
                _measure_dual(coupling, weight)

    def _dual_weights(self, blocks: list[Block], couplings: list[Coupling]) -> list[DualWeights]:
        # The terms of a sum act on the same entries, so they share the dual step.
        terms = max((coupling.index + 1 for coupling in couplings), default=0)
        betas = (one.response([terms * _smoothing(b) for b in one.blocks]) for one in couplings)
        return [DualWeights(beta, beta) for beta in betas]

    def _plan(self, blocks: list[Block], setting: Setting) -> None:
        if setting.is_composed:
            _balance(blocks)
        for block in blocks:
            first = block.members[0]  # A first step is taken in a block of one.
            if first.schedule_state.step == 0 and first.stats.is_subspace_loss:
                _write(first, {"is_subspace_loss": True})
                block.state.second_moment, block.state.whitening_blocks = None, [None]
            for member in block.members:
                _write(member, _resets(block, member, setting))
                mode = _mode(block, member, setting)
                member.plan, changes = _PLANNERS[mode](member, mode, setting)
                _write(member, changes)


def compare_parameters(blocks: Sequence[Block]) -> None:
    """Apply the rules that look across all of an optimizer's groups. This precedes the plans."""
    preconditioned = (block for block in blocks if block.state.second_moment is not None)
    members = [m for block in preconditioned for m in block.members if not m.stats.is_subspace_loss]
    if newcomers := [member for member in members if member.schedule_state.step == 0]:
        _write_each(newcomers, classification.classify(newcomers))
    if members:
        _write_each(members, layerwise.compare(members))


def _write(member: Member, changes: Changes) -> None:
    """This is the one place where the default schedule changes its state."""
    vars(member.schedule_state).update(changes)


def _write_each(members: Iterable[Member], changes: Iterable[Changes]) -> None:
    for member, own in zip(members, changes, strict=True):
        _write(member, own)


def _mode(block: Block, member: Member, setting: Setting) -> Mode:
    state: AutoState = member.schedule_state
    is_penalised = setting.terms or state.target_sparsity or state.has_mask
    return mode_of(
        has_second_moment=block.state.second_moment is not None,
        is_subspace_loss=state.is_subspace_loss,
        was_penalised=bool(is_penalised or state.decay_step),  # A descent leaves that count at 0.
        rank=member.rank,
        is_in_network=state.is_in_network,
    )


def _resets(block: Block, member: Member, setting: Setting) -> Changes:
    """Return the state that starts afresh, in a first step or after a change by the user."""
    stats, changes = member.stats, {}
    if member.schedule_state.smoothing == 0:
        is_soft = block.geometry.compact and _can_fail(setting.terms)
        changes["smoothing"] = dual.initial_smoothing(stats.param_norm, stats.grad_norm, is_soft)
    if block.state.average is None or stats.current_checksum != stats.weights_checksum:
        changes["average_count"] = 0.0
    if not setting.is_composed:
        changes["balance"] = 1.0
    return changes


def _can_fail(terms: list[Term]) -> bool:
    return any(term._can_fail for term in terms)


def _smoothing(block: Block) -> Scalars:
    """A lone block's ``beta``. Only the user's terms need it before the first read."""
    if block.schedule_state.smoothing:
        return block.schedule_state.smoothing
    first = dual.initial_smoothing(norms(block.x), norms(block.gradient), block.geometry.compact)
    return spread(first, block.x)


def _measure_dual(coupling: MappedCoupling, weights: DualWeights) -> None:
    """Measure how fast the dual variable moves, and the largest gradient that it could give."""
    owner = coupling.owner
    multiplier = owner.multipliers[coupling.index]
    owner.must_be_finite.append(norms(coupling.image))  # The multiplier would hide an infinity.
    for block in coupling.blocks:
        block.detach_stats()
        norm_sq = block.state.duals[coupling.index].jacobian_norm_sq
        if block.state.second_moment is not None and norm_sq is not None:
            block.write_stat(Stat.PENALTY_GRAD_NORM, norm_sq.sqrt() * norms(multiplier).to(norm_sq))
    owner.write_stat(Stat.DUAL_CHANGE, norms((multiplier - coupling.dual) * weights.total**0.5))


def _stable_size(block: Block) -> float:
    return composed.stable_step_size(block.schedule_state.step_size, block.schedule_state.smoothing)


def _inner_iterations(blocks: list[Block]) -> int:
    if any(block.state.zeros is not None for block in blocks):
        return 1
    return composed.inner_iterations(max(block.schedule_state.balance for block in blocks))


def _balance(blocks: list[Block]) -> None:
    """Compare how far the dual variables and the weights have moved, and rescale ``beta``."""
    dual_movement = primal_movement = 0.0
    for block in blocks:
        state, stats = block.schedule_state, block.members[0].stats
        if block.state.second_moment is None or state.step_size == 0:
            return
        norm = limits.update_norm(state.max_update_norm, state.clip_threshold, stats.direction_norm)
        dual_movement += dual.dual_weight(state.step_size, state.smoothing) * stats.dual_change**2
        primal_movement += (state.last_lr * norm) ** 2 / _stable_size(block)
    for block in blocks:
        state, step = block.schedule_state, blocks[0].schedule_state.step
        balance = composed.next_balance(state.balance, dual_movement, primal_movement, step)
        smoothing = state.smoothing * (balance / state.balance)
        _write(block.members[0], {"balance": balance, "smoothing": smoothing})
