"""The default schedule. This file finds each parameter's mode, and calls that mode's planner."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._method.block import Block, Member, coupled_blocks
from .._method.plan import Plan, first_smoothing
from .._method.preconditioner import initial_whitening
from ..geometry import Geometry
from ..penalties import ProximalPenalty, Term
from . import mode as modes
from . import smoothing
from .base import Progress, Schedule, Setting, Stage
from .mode import Mode
from .plain.plan import plan_plain
from .preconditioned import classification, finetuning, layerwise
from .preconditioned.plan import is_between_stats, plan_preconditioned
from .primal_dual import plan as primal_dual
from .state import AutoState

_PLANNERS: dict[Mode, Callable[[Member, Mode, Setting], Plan]] = {
    Mode.NETWORK_LAYER: plan_preconditioned,
    Mode.SMALL_NETWORK_PARAMETER: plan_preconditioned,
    Mode.REGRESSION: plan_preconditioned,
    Mode.COMPOSITE: primal_dual.plan_primal_dual,
    Mode.SUBSPACE_SEARCH: plan_plain,
    Mode.SUBSPACE_DESCENT: plan_plain,
    Mode.FOREIGN_METRIC: plan_plain,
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

    Args:
        mode: None guesses what kind of problem each parameter poses. The name of a mode, as
            ``summary()`` prints it, overrules that guess for all parameters of the group.
    """

    mode: str | None = None

    _state_type = AutoState
    _is_per_parameter = True
    _pauses_at_zero_lr = True
    _averages = True

    def __post_init__(self) -> None:
        modes.check_name(self.mode)

    def _initial_tensors(
        self, geometry: Geometry, estimate: Tensor, like: Tensor
    ) -> dict[str, Any]:
        return {
            "second_moment": torch.zeros_like(estimate) if geometry.embedded else None,
            "whitening_blocks": initial_whitening(geometry, estimate.shape, like),
        }

    def _objection(self, geometry: Geometry, terms: list[Term], is_pruned: bool) -> str | None:
        return None if self.mode is None else modes.objection(self.mode, geometry, terms, is_pruned)

    def _goes_on_from(self, record: dict[str, Any]) -> bool:
        if record.get("beta1") is not None:
            return False
        return self.mode is None or record["is_subspace_loss"] == modes.is_subspace(self.mode)

    def _last_stage_ahead(self, terms: list[Term], has_foreign: bool) -> Stage:
        return Stage.DUAL if terms and (has_foreign or _may_constrain(terms)) else Stage.NONE

    def _plan_ahead(self, member: Member, setting: Setting) -> Plan:
        state: AutoState = member.schedule_state
        is_composite = modes.of(self.mode, member, setting) is Mode.COMPOSITE
        is_compact = member.geometry.compact
        iterations = int(state.iterations) if is_composite else 1
        plan = primal_dual.plan_inner_iteration(state, setting) if iterations > 1 else Plan()
        return plan._replace(
            smoothing=state.smoothing,
            first_smoothing_scale=0.0 if state.smoothing else smoothing.first_scale(is_compact),
            dual_weight=smoothing.dual_weight(state.step_size, state.smoothing or 1.0),
            slack=smoothing.slack(state.step, setting.lr) if is_compact else 0.0,
            mapped=primal_dual.plan_mapped(state, setting, is_composite),
            # A constraint's gradient has no bound, and on a curved manifold it bends the objective.
            measures_penalty=is_compact and not (state.is_in_network or state.is_subspace_loss),
            iterations=iterations,
        )

    def _plan(self, blocks: list[Block], setting: Setting) -> None:
        for coupled in coupled_blocks(blocks, setting.terms) if setting.is_composed else ():
            members = (block.members[0] for block in coupled)
            primal_dual.pool(
                [m for m in members if modes.of(self.mode, m, setting) is Mode.COMPOSITE]
            )
        for block in blocks:
            first = block.members[0]  # A first step is taken in a block of one.
            if first.schedule_state.step == 0 and not setting.is_composed:
                first.schedule_state.is_subspace_loss = self._is_subspace(first)
            has_average = block.state.average is not None
            for member in block.members:
                state, stats = member.schedule_state, member.stats
                mode = modes.of(self.mode, member, setting)
                if not has_average or stats.current_checksum != stats.weights_checksum:
                    state.average_count = 0.0
                if state.smoothing == 0:
                    state.smoothing = _first_smoothing(member, setting)
                if mode is not Mode.COMPOSITE:
                    state.composite_rate, state.iterations, state.is_searching = 0.0, 1.0, False
                member.plan = _PLANNERS[mode](member, mode, setting)

    def _progress(self, member: Member, setting: Setting) -> Progress:
        state: AutoState = member.schedule_state
        is_head = state.is_head and self.mode in (None, modes.NEW_HEAD)
        name = modes.NEW_HEAD if is_head else modes.of(self.mode, member, setting).value
        return Progress(name, state.is_pretrained)

    def _is_subspace(self, member: Member) -> bool:
        if self.mode is None:
            return bool(member.stats.is_subspace_loss)
        return modes.is_subspace(self.mode)


def compare_parameters(groups: Iterable[tuple[Schedule, Sequence[Block], Setting]]) -> None:
    """Apply the rules that look across all of an optimizer's groups. This precedes the plans."""
    options = {
        member: (schedule.mode, setting)
        for schedule, blocks, setting in groups
        if isinstance(schedule, AutoSchedule)
        for block in blocks
        if block.geometry.embedded and not block.schedule_state.is_subspace_loss
        if not schedule._is_subspace(block.members[0])  # A first step is taken in a block of one.
        for member in block.members
    }
    members = list(options)
    if newcomers := [member for member in members if member.schedule_state.step == 0]:
        classification.classify(newcomers, [options[member][1].pretrained for member in newcomers])
    for member, (mode, setting) in options.items():
        if mode is not None or setting.pretrained is not None:
            classification.overrule(member.schedule_state, mode, setting.pretrained)
    if pretrained := [member for member in members if member.schedule_state.is_pretrained]:
        is_head_lagging = max([member.schedule_state.warmup_factor for member in members]) > 1
        finetuning.steer(pretrained, [options[m][1].lr for m in pretrained], is_head_lagging)
    if members and (newcomers or not is_between_stats(members[0].schedule_state)):
        layerwise.compare(members)


def _first_smoothing(member: Member, setting: Setting) -> float:
    scale = smoothing.first_scale(member.geometry.compact and _may_constrain(setting.terms))
    return first_smoothing(scale, member.stats.param_norm, member.stats.grad_norm)


def _may_constrain(terms: list[Term]) -> bool:
    """Whether any term runs code that can fail, or may be a constraint."""
    return any(term._can_fail or isinstance(term, ProximalPenalty) for term in terms)
