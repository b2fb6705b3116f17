"""The default schedule. This file picks each parameter's mode and alone writes its state."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._method.block import Block, Member
from .._method.coupling import Coupling
from .._method.dual import DualWeights
from .._method.plan import Plan
from .._method.preconditioner import initial_whitening
from ..geometry import Geometry
from ..penalties import ProximalPenalty, Term
from . import before_read, classification, composite, dual, finetuning, layerwise
from .base import Progress, Schedule, Setting
from .descent import plan_descent
from .mode import Mode, mode_of
from .plain import plan_plain
from .preconditioned import plan_preconditioned
from .state import AutoState, Changes

_PLANNERS: dict[Mode, Callable[[Member, Mode, Setting], tuple[Plan, Changes]]] = {
    Mode.NETWORK_LAYER: plan_preconditioned,
    Mode.SMALL_NETWORK_PARAMETER: plan_preconditioned,
    Mode.REGRESSION: plan_preconditioned,
    Mode.COMPOSITE: composite.plan_composite,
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
        return bool(terms) and (has_foreign or _may_constrain(terms))

    def _prepare(self, blocks: list[Block], setting: Setting) -> None:
        before_read.prepare(blocks, setting)

    def _dual_weights(self, blocks: list[Block], couplings: list[Coupling]) -> list[DualWeights]:
        terms = max((coupling.index + 1 for coupling in couplings), default=0)
        return [before_read.dual_weights(coupling, terms) for coupling in couplings]

    def _plan(self, blocks: list[Block], setting: Setting) -> None:
        if setting.is_composed:
            for coupled in before_read.coupled_blocks(blocks, setting.terms):
                _share_stats(
                    [b.members[0] for b in coupled if _is_composite(b, b.members[0], setting)]
                )
        for block in blocks:
            first = block.members[0]  # A first step is taken in a block of one.
            is_first = first.schedule_state.step == 0
            if is_first and first.stats.is_subspace_loss and not setting.is_composed:
                _write(first, {"is_subspace_loss": True})
                block.state.second_moment, block.state.whitening_blocks = None, [None]
            for member in block.members:
                _write(member, _resets(block, member, setting))
                mode = _mode(block, member, setting)
                member.plan, changes = _PLANNERS[mode](member, mode, setting)
                _write(member, changes)
            if mode is not Mode.COMPOSITE:
                block.state.jacobian_diagonal = None

    def _progress(self, block: Block, setting: Setting) -> Progress:
        state, mode = block.schedule_state, _mode(block, block.members[0], setting)
        return Progress("new head" if state.is_head else mode.value, state.is_pretrained)


def compare_parameters(groups: Iterable[tuple[Sequence[Block], Setting]]) -> None:
    """Apply the rules that look across all of an optimizer's groups. This precedes the plans."""
    settings = {
        member: setting
        for blocks, setting in groups
        for block in blocks
        if block.state.second_moment is not None
        for member in block.members
        if not member.stats.is_subspace_loss
    }
    members = list(settings)
    if newcomers := [member for member in members if member.schedule_state.step == 0]:
        declared = [settings[member].pretrained for member in newcomers]
        _write_each(newcomers, classification.classify(newcomers, declared))
    for member, setting in settings.items():
        if setting.pretrained not in (None, member.schedule_state.is_pretrained):
            changed = {"is_pretrained": setting.pretrained, "is_head": False}
            _write(member, finetuning.UNSTEERED | changed)
    if pretrained := [member for member in members if member.schedule_state.is_pretrained]:
        rates = [settings[member].lr for member in pretrained]
        is_head_lagging = any(member.schedule_state.warmup_factor > 1 for member in members)
        _write_each(pretrained, finetuning.steer(pretrained, rates, is_head_lagging))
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
        is_composed=setting.is_composed,
        rank=member.rank,
        is_in_network=state.is_in_network,
        is_whole_network=state.is_whole_network,
    )


def _resets(block: Block, member: Member, setting: Setting) -> Changes:
    """Return the state that starts afresh, in a first step or after a change by the user."""
    stats, changes = member.stats, {}
    if member.schedule_state.smoothing == 0:
        is_soft = block.geometry.compact and _may_constrain(setting.terms)
        changes["smoothing"] = dual.initial_smoothing(stats.param_norm, stats.grad_norm, is_soft)
    if block.state.average is None or stats.current_checksum != stats.weights_checksum:
        changes["average_count"] = 0.0
    if member.schedule_state.composite_rate and not setting.is_composed:
        changes |= {"composite_rate": 0.0, "iterations": 1.0, "is_searching": False}
    return changes


def _may_constrain(terms: list[Term]) -> bool:
    """Whether any term runs code that can fail, or may be a constraint."""
    return any(term._can_fail or isinstance(term, ProximalPenalty) for term in terms)


def _is_composite(block: Block, member: Member, setting: Setting) -> bool:
    return _mode(block, member, setting) is Mode.COMPOSITE


def _share_stats(members: Sequence[Member]) -> None:
    """Steer the parameters of one term as one. They search if any is on a compact manifold."""
    is_compact = any(member.geometry.compact for member in members)
    for member, stats in zip(members, composite.pooled(members) if members else (), strict=True):
        member.stats = stats
        if member.schedule_state.step == 0:
            _write(member, {"is_searching": is_compact})
