"""The plan of a step on a composite problem. It only calls the rules."""

import math
from collections.abc import Sequence

from ..._kernels.plain import EPS
from ..._method.block import Member
from ..._method.masking import MAX_RELATIVE_UPDATE
from ..._method.plan import MappedPlan, Plan, StepKind
from .. import decay, history, momentum, recency, smoothing
from ..base import MAX_RMS, MIN_REGRESSION_RMS, WEIGHT_DECAY_RATE, Setting
from ..history import lerp
from ..mode import Mode
from ..state import AutoState
from . import rules

#: The weight of a step in the moving averages that only this mode has.
EMA_WEIGHT = 0.1


def pool(members: Sequence[Member]) -> None:
    """Steer the parameters of one term as one. They search if any is on a compact manifold."""
    for member in (member for member in members if member.schedule_state.step == 0):
        member.schedule_state.is_searching = any(other.geometry.compact for other in members)
    stats = [member.stats for member in members]
    descent = sum(own.descent for own in stats)
    rms = max((member.stats.direction_norm / member.root_size for member in members), default=0)
    for member in members if len(members) > 1 else ():
        member.stats = member.stats._replace(
            direction_norm=rms * member.root_size,
            descent=descent,
            grad_cosine=sum(own.descent * own.grad_cosine for own in stats) / (descent or 1),
            dual_movement=sum(own.dual_movement for own in stats),
            composed_grad_norm=math.hypot(*(own.composed_grad_norm for own in stats)),
            grad_norm=math.hypot(*(own.grad_norm for own in stats)),
            kink_share=max(own.kink_share for own in stats),
            dual_swing=max(own.dual_swing for own in stats),
        )


def plan_primal_dual(member: Member, mode: Mode, setting: Setting) -> Plan:
    """Update the member's numbers, and return its plan."""
    state: AutoState = member.schedule_state
    stats, step, lr = member.stats, state.step + 1, setting.lr
    grad_scale = history.add_gradient(state, stats.grad_norm)
    if step > 2:
        history.add_stats(state, stats, 1)

    # While the weights clearly have far to go, the step count runs backwards.
    imbalance = rules.imbalance(state.primal_movement_ema, state.dual_movement_ema)
    persistence = history.grad_persistence(state.grad_cosine_ema)
    state.decay_step = decay.next_decay_step(
        state.decay_step,
        lr=lr,
        last_lr=state.last_lr,
        grad_persistence=persistence if imbalance > rules.CLEAR_IMBALANCE else 0.0,
    )
    state.last_lr = lr
    (_steer if state.composite_rate else _start)(member)

    longest = rules.max_update(1 + state.decay_step, state.is_searching) / int(state.iterations)
    if member.geometry.compact and (state.target_sparsity or state.has_mask):
        longest = min(longest, MAX_RELATIVE_UPDATE)
    state.max_update_norm = longest * state.param_rms * member.root_size
    state.clip_threshold = state.max_update_norm / (state.composite_rate * state.param_rms)
    state.average_count, average_weight = recency.next_average(
        state.average_count,
        recency.DRIFTING_RECENCY,
        # An oscillation with the dual variable would look like lag, and needs the average most.
        is_lagging=imbalance > rules.DRIFT_IMBALANCE and recency.lag(state, member.root_size) > 0,
    )
    plan = plan_inner_iteration(state, setting)._replace(
        grad_scale=grad_scale,
        max_correction=momentum.MAX_CORRECTION,
        second_moment_weight=momentum.second_moment_weight(state.num_gradients),
        weight_decay_factor=setting.weight_decay_factor(member.geometry, WEIGHT_DECAY_RATE * lr),
        average_weight=average_weight,
        collects_stats=step > 1,
    )

    # Any plain terms beside the Composed one have the dual rules of the preconditioned step.
    memory = smoothing.preconditioned_memory(state.noise_ratio_ema, step, member.rank, False)
    step_size = state.max_update_norm / max(state.clip_threshold, stats.direction_norm)
    unit = step_size * state.preconditioner_scale
    smoothing.advance(state, lr=lr, unit_step_size=unit, memory=max(memory, rules.MIN_PLAIN_MEMORY))
    return plan


def plan_inner_iteration(state: AutoState, setting: Setting) -> Plan:
    """These come before a step has read its statistics, so they repeat the last step's plan."""
    lr, max_norm, eps = setting.lr, state.max_update_norm, EPS
    if not all(term._is_composed for term in setting.terms):
        eps += smoothing.stability_eps(max_norm / state.clip_threshold, lr, state.smoothing, 1.0)
    return Plan(
        kind=StepKind.PRIMAL_DUAL,
        norm_bound=lr * max_norm,
        orthogonality_error=(lr * max_norm) ** 2,
        max_update_norm=lr * max_norm,
        clip_threshold=state.clip_threshold,
        momentum_weight=max(rules.tuning(state.is_searching).momentum_weight, 1 / (state.step + 1)),
        smoothing=state.smoothing,
        second_moment_weight=0.0,
        eps=min(eps, 1e30),
        jacobian_weight=rules.JACOBIAN_WEIGHT,
    )


def plan_mapped(state: AutoState, setting: Setting, is_composite: bool) -> MappedPlan:
    """Return the numbers for a term with a map, in any mode."""
    scale, weight, *_ = rules.tuning(state.is_searching)
    if state.step_size and not state.composite_rate:
        # In any other mode, the dual rules have set beta / zeta as they would for a plain term.
        scale = state.smoothing / state.step_size
        weight = smoothing.dual_weight(state.step_size, state.smoothing)
    is_due = state.step % rules.JACOBIAN_INTERVAL == 0 or state.step == 1
    return MappedPlan(
        smoothing_scale=scale,
        smoothing_decay=rules.smoothing_decay(state.step * state.iterations),
        min_kink_share=rules.MIN_KINK_SHARE,
        dual_weight=weight,
        dual_growth=rules.dual_growth(state.step),
        fallback_grad_norm=rules.fallback_grad_norm([t._scalar_strength() for t in setting.terms]),
        samples_jacobian=is_composite and (is_due or not state.composite_rate),
    )


def _start(member: Member) -> None:
    """A term that joins a run late finds weights that are worth keeping, so it starts gently."""
    state: AutoState = member.schedule_state
    rms = member.stats.param_norm / member.root_size
    state.param_rms = rms if member.geometry.compact else max(rms, MIN_REGRESSION_RMS)
    state.composite_rate = rules.SEARCH_RATE if state.is_searching else rules.INITIAL_RATE
    if state.step and state.max_update_norm:
        last_rate = state.max_update_norm / state.clip_threshold / state.param_rms
        state.composite_rate = min(state.composite_rate, last_rate)
    state.primal_movement_ema = state.dual_movement_ema = 0.0
    state.kink_share_ema = state.dual_swing_ema = 0.0


def _steer(member: Member) -> None:
    state: AutoState = member.schedule_state
    stats, step = member.stats, 1 + state.decay_step
    state.primal_movement_ema = lerp(state.primal_movement_ema, stats.descent, EMA_WEIGHT)
    state.dual_movement_ema = lerp(state.dual_movement_ema, stats.dual_movement, EMA_WEIGHT)
    state.kink_share_ema = lerp(state.kink_share_ema, stats.kink_share, EMA_WEIGHT)
    state.dual_swing_ema = lerp(state.dual_swing_ema, stats.dual_swing, EMA_WEIGHT)
    imbalance = rules.imbalance(state.primal_movement_ema, state.dual_movement_ema)

    direction_rms = stats.direction_norm / member.root_size
    update_share = state.composite_rate * direction_rms / rules.max_update(step, state.is_searching)
    # Only the loss has noise. Without one, the last cosine shows an overshoot sooner.
    term_share = rules.term_share(stats.composed_grad_norm, stats.grad_norm)
    cosine = lerp(state.grad_cosine_ema, stats.grad_cosine, term_share)
    speed = history.cosine_speed(cosine, rules.tuning(state.is_searching).min_cosine)
    state.is_searching = state.is_searching and rules.goes_on_searching(
        step, state.kink_share_ema, state.dual_swing_ema, update_share
    )
    if not state.is_searching:
        speed = min(speed, rules.balance_speed(imbalance, step))
        speed -= rules.annealing_speed(stats.kink_share, stats.dual_swing, term_share, step)
    if rules.is_at_rest(stats.grad_cosine, direction_rms):
        speed = min(speed, 0.0)
    if imbalance > rules.DRIFT_IMBALANCE:  # Otherwise an oscillation would feed itself.
        state.param_rms = max(state.param_rms, min(stats.param_norm / member.root_size, MAX_RMS))
    if direction_rms:
        clipping_rate = rules.max_update(step, state.is_searching) / direction_rms
        state.composite_rate = rules.next_rate(state.composite_rate, speed, clipping_rate)

    wanted = rules.next_iterations(state.iterations, state.grad_cosine_ema, update_share)
    # A mask's upkeep is planned for one update.
    state.iterations = 1.0 if state.target_sparsity or state.has_mask else wanted
