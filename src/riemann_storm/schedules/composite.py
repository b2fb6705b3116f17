"""The plan of a step on a composite problem. It only calls the rules of ``composed.py``."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._method.block import Member
from .._method.masking import MAX_RELATIVE_UPDATE
from .._method.plan import Plan
from .._method.preconditioner import EPS
from .._method.stats import StepStats
from . import averaging, composed, dual, momentum, moving_averages, preconditioning, rate
from .base import Setting
from .mode import Mode
from .state import AutoState, Changes, dual_state_of, moving_averages_of

#: The weight of a step in the moving averages that only this mode has.
EMA_WEIGHT = 0.1


class _Steering(NamedTuple):
    """The fields of ``AutoState`` that steer this mode."""

    param_rms: float
    composite_rate: float
    is_searching: bool
    iterations: float = 1.0
    primal_movement_ema: float = 0.0
    dual_movement_ema: float = 0.0
    kink_share_ema: float = 0.0
    dual_swing_ema: float = 0.0


def pooled(members: Sequence[Member]) -> list[StepStats]:
    """Return statistics that give the parameters of one term the same rate."""
    stats = [member.stats for member in members]
    if len(stats) == 1:
        return stats
    descent = sum(own.descent for own in stats)
    shared = {
        "descent": descent,
        "grad_cosine": sum(own.descent * own.grad_cosine for own in stats) / (descent or 1),
        "dual_movement": sum(own.dual_movement for own in stats),
        "composed_grad_norm": math.hypot(*(own.composed_grad_norm for own in stats)),
        "grad_norm": math.hypot(*(own.grad_norm for own in stats)),
        "kink_share": max(own.kink_share for own in stats),
        "dual_swing": max(own.dual_swing for own in stats),
    }
    rms = max(member.stats.direction_norm / member.root_size for member in members)
    return [m.stats._replace(direction_norm=rms * m.root_size, **shared) for m in members]


def tuning_of(is_searching: bool) -> composed.Tuning:
    return composed.SEARCHING if is_searching else composed.SETTLING


def plan_composite(member: Member, mode: Mode, setting: Setting) -> tuple[Plan, Changes]:
    """Return the plan and the new state. The member's statistics are the ``pooled`` ones."""
    state: AutoState = member.schedule_state
    stats, step, lr = member.stats, state.step + 1, setting.lr
    ema, grad_scale = moving_averages.with_gradient(moving_averages_of(state), stats.grad_norm)
    if step > 2:
        ema = moving_averages.with_stats(ema, stats, 1)

    # While the weights clearly have far to go, the step count runs backwards.
    imbalance = composed.imbalance(state.primal_movement_ema, state.dual_movement_ema)
    persistence = 0.0
    if imbalance > composed.CLEAR_IMBALANCE:
        persistence = moving_averages.grad_persistence(ema.grad_cosine_ema)
    decay_step = rate.next_decay_step(
        state.decay_step, lr=lr, last_lr=state.last_lr, grad_persistence=persistence
    )
    new = (
        _steered(member, ema.grad_cosine_ema, 1 + decay_step)
        if state.composite_rate
        else _started(member)
    )

    longest = composed.max_update(1 + decay_step, new.is_searching) / int(new.iterations)
    if member.geometry.compact and (state.target_sparsity or state.has_mask):
        longest = min(longest, MAX_RELATIVE_UPDATE)
    max_norm = longest * new.param_rms * member.root_size
    clip_threshold = max_norm / (new.composite_rate * new.param_rms)

    # Any plain terms beside the Composed one have the dual rules of the preconditioned step.
    memory = dual.preconditioned_memory(ema.noise_ratio_ema, step, member.rank, is_layer=False)
    step_size = max_norm / max(clip_threshold, stats.direction_norm)
    dual_state = dual.next_state(
        dual_state_of(state),
        lr=lr,
        unit_step_size=step_size * ema.preconditioner_scale,
        memory=max(memory, composed.MIN_PLAIN_MEMORY),
    )
    average_count, average_weight = averaging.next_average(
        state.average_count,
        averaging.DRIFTING_RECENCY,
        # An oscillation with the dual variable would look like lag, and needs the average most.
        is_lagging=imbalance > composed.DRIFT_IMBALANCE
        and averaging.lag(ema, member.root_size) > 0,
    )
    decay_rate = rate.WEIGHT_DECAY_RATE * lr
    plan = _iteration(state, setting, max_norm, clip_threshold, new.is_searching)._replace(
        grad_scale=grad_scale,
        max_correction=momentum.MAX_CORRECTION,
        second_moment_weight=preconditioning.second_moment_weight(ema.num_gradients),
        weight_decay_factor=setting.weight_decay_factor(member.geometry, decay_rate),
        average_weight=average_weight,
        collects_stats=step > 1,
    )
    return plan, ema._asdict() | new._asdict() | dual_state._asdict() | {
        "decay_step": decay_step,
        "last_lr": lr,
        "max_update_norm": max_norm,
        "clip_threshold": clip_threshold,
        "average_count": average_count,
    }


def plan_inner_iteration(state: AutoState, setting: Setting) -> Plan:
    """These come before a step has read its statistics, so they repeat the last step's plan."""
    return _iteration(
        state, setting, state.max_update_norm, state.clip_threshold, state.is_searching
    )


def _iteration(
    state: AutoState, setting: Setting, max_norm: float, clip_threshold: float, is_searching: bool
) -> Plan:
    lr, eps = setting.lr, EPS
    if not all(term._is_composed for term in setting.terms):
        eps += dual.stability_eps(max_norm / clip_threshold, lr, state.smoothing, stretch=1.0)
    weight = tuning_of(is_searching).momentum_weight
    return Plan(
        norm_bound=lr * max_norm,
        orthogonality_error=(lr * max_norm) ** 2,
        max_update_norm=lr * max_norm,
        clip_threshold=clip_threshold,
        momentum_weight=max(weight, 1 / (state.step + 1)),
        smoothing=len(setting.terms) * state.smoothing,
        dual_weight=dual.dual_weight(state.step_size, state.smoothing),
        second_moment_weight=0.0,
        eps=min(eps, 1e30),
        jacobian_weight=composed.JACOBIAN_WEIGHT,
        point_damping=composed.SEARCH_DAMPING if is_searching else 1.0,
    )


def _started(member: Member) -> _Steering:
    """A term that joins a run late finds weights that are worth keeping, so it starts gently."""
    state: AutoState = member.schedule_state
    rms = member.stats.param_norm / member.root_size
    param_rms = rms if member.geometry.compact else max(rms, rate.MIN_REGRESSION_RMS)
    first_rate = composed.SEARCH_RATE if state.is_searching else composed.INITIAL_RATE
    if state.step and state.max_update_norm:
        first_rate = min(first_rate, state.max_update_norm / state.clip_threshold / param_rms)
    return _Steering(param_rms, first_rate, state.is_searching)


def _steered(member: Member, grad_cosine_ema: float, step: float) -> _Steering:
    state: AutoState = member.schedule_state
    stats, lerp = member.stats, moving_averages.lerp
    primal_movement = lerp(state.primal_movement_ema, stats.descent, EMA_WEIGHT)
    dual_movement = lerp(state.dual_movement_ema, stats.dual_movement, EMA_WEIGHT)
    kink_share = lerp(state.kink_share_ema, stats.kink_share, EMA_WEIGHT)
    dual_swing = lerp(state.dual_swing_ema, stats.dual_swing, EMA_WEIGHT)
    imbalance = composed.imbalance(primal_movement, dual_movement)

    direction_rms = stats.direction_norm / member.root_size
    update = state.composite_rate * direction_rms
    update_share = update / composed.max_update(step, state.is_searching)
    is_searching = state.is_searching and composed.goes_on_searching(
        step, kink_share, dual_swing, update_share
    )

    speed = composed.cosine_speed(grad_cosine_ema, tuning_of(state.is_searching).min_cosine)
    if not is_searching:
        term_share = composed.term_share(stats.composed_grad_norm, stats.grad_norm)
        speed = min(speed, composed.balance_speed(imbalance, step))
        speed -= composed.annealing_speed(stats.kink_share, stats.dual_swing, term_share, step)
    if composed.is_at_rest(stats.grad_cosine, direction_rms):
        speed = min(speed, 0.0)
    param_rms = state.param_rms
    if imbalance > composed.DRIFT_IMBALANCE:  # Otherwise an oscillation would feed itself.
        param_rms = max(param_rms, min(stats.param_norm / member.root_size, rate.MAX_RMS))
    new_rate = state.composite_rate
    if direction_rms:
        clipping_rate = composed.max_update(step, is_searching) / direction_rms
        new_rate = composed.next_rate(new_rate, speed, param_rms / state.param_rms, clipping_rate)

    iterations = 1.0
    if not (state.target_sparsity or state.has_mask):  # A mask's upkeep is planned for one update.
        iterations = composed.next_iterations(state.iterations, grad_cosine_ema, update_share)
    emas = primal_movement, dual_movement, kink_share, dual_swing
    return _Steering(param_rms, new_rate, is_searching, iterations, *emas)
