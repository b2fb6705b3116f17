"""The plan of the preconditioned step, for networks and regressions. It only calls the rules."""

from typing import NamedTuple

from .._method.block import Member
from .._method.coupling import is_penalised
from .._method.plan import Plan
from .._method.preconditioner import EPS
from ..penalties import Simplex
from . import averaging, dual, limits, momentum, moving_averages, preconditioning, rate
from .base import Setting
from .mode import Mode
from .moving_averages import MovingAverages
from .state import AutoState, Changes, dual_state_of, moving_averages_of

#: Collecting statistics costs about half a step, so it happens once in this many.
STATS_INTERVAL = 3


class _Rate(NamedTuple):
    value: float
    #: What the warm-up factor was multiplied by in this step.
    warmup_growth: float


def plan_preconditioned(member: Member, mode: Mode, setting: Setting) -> tuple[Plan, Changes]:
    """Return the plan and the new state. Until the plan is put together, ``lr`` counts as 1."""
    state: AutoState = member.schedule_state
    stats, step, lr = member.stats, state.step + 1, setting.lr
    has_penalty = is_penalised(setting.terms, state.is_mask_fixed)

    ema, grad_scale = moving_averages.with_gradient(moving_averages_of(state), stats.grad_norm)
    if _collects_stats(step - 1):
        ema = moving_averages.with_stats(ema, stats, STATS_INTERVAL)
    persistence = moving_averages.grad_persistence(ema.grad_cosine_ema)

    own_rate, changes = _rate(member, mode, setting, ema, persistence, has_penalty)
    limit = _limit(member, ema, own_rate, persistence)
    # This is zeta, if this step's direction is as long as the last one.
    step_size = limit.max_update_norm / max(limit.clip_threshold, stats.direction_norm)

    eps = EPS
    if stats.penalty_grad_norm:
        eps += dual.curvature_eps(
            step_size, own_rate.value, stats.penalty_grad_norm, member.root_size
        )
    damping = preconditioning.whitening_damping(has_penalty, ema.noise_ratio_ema, step)
    if has_penalty:
        stretch = preconditioning.whitening_stretch(damping, member.rank)
        is_layer, scale = mode is Mode.NETWORK_LAYER, ema.preconditioner_scale
        memory = dual.preconditioned_memory(ema.noise_ratio_ema, step, member.rank, is_layer)
        changes |= dual.next_state(
            dual_state_of(state),
            lr=lr,
            unit_step_size=step_size * (scale / (1 + eps * scale)),
            memory=max(memory, stretch),
            decay_speed=dual.smoothing_decay_speed(ema.num_gradients, persistence),
        )._asdict()
        eps += dual.stability_eps(step_size, lr, state.smoothing, stretch)

    error = 0.0
    if member.geometry.retracts_ambient_update:
        peak = changes["orthogonality_error"] = limits.next_orthogonality_error(
            state.orthogonality_error,
            stats.orthogonality_error,
            state.last_lr * state.max_update_norm,
        )
        error = limits.predicted_orthogonality_error(peak)

    changes["average_count"], average_weight = averaging.next_average(
        state.average_count,
        averaging.usual_recency(
            state.average_count, is_penalised=has_penalty, is_in_network=state.is_in_network
        ),
        is_lagging=averaging.lag(ema, member.root_size) > 0,
    )
    decay_rate = rate.WEIGHT_DECAY_RATE * lr * state.finetune_factor
    plan = Plan(
        norm_bound=lr * limit.max_update_norm,
        orthogonality_error=error * lr * limit.max_update_norm,
        measures_slope=state.is_pretrained,
        max_update_norm=lr * limit.max_update_norm,
        clip_threshold=limit.clip_threshold,
        grad_scale=grad_scale,
        momentum_weight=momentum.preconditioned_weight(changes["decay_step"], ema.num_gradients),
        max_correction=momentum.MAX_CORRECTION,
        smoothing=len(setting.terms) * state.smoothing,
        dual_weight=dual.dual_weight(state.step_size, state.smoothing),
        second_moment_weight=preconditioning.second_moment_weight(ema.num_gradients),
        sign_adaptation=preconditioning.sign_adaptation(limit.is_settling),
        resolution=preconditioning.resolution(limit.is_settling),
        persistence=persistence * limit.is_settling,
        eps=min(eps, 1e30),
        whitening_threshold=preconditioning.WHITENING_THRESHOLD,
        refresh_whitening=(refreshes := preconditioning.refreshes_whitening(step)),
        whitening_damping=damping if refreshes else 1.0,
        weight_decay_factor=setting.weight_decay_factor(member.geometry, decay_rate),
        average_weight=average_weight,
        collects_stats=_collects_stats(step),
    )
    return plan, changes | ema._asdict() | limit._asdict()


def _collects_stats(step: int) -> bool:
    return step % STATS_INTERVAL == 2


def _rate(
    member: Member,
    mode: Mode,
    setting: Setting,
    ema: MovingAverages,
    persistence: float,
    has_penalty: bool,
) -> tuple[_Rate, Changes]:
    """Work out each factor of ``rate.learning_rate``."""
    state: AutoState = member.schedule_state
    is_layer, norm_growth = mode is Mode.NETWORK_LAYER, 0.0
    if not member.geometry.compact:
        norm_growth = moving_averages.excess_norm_growth(
            ema.norm_growth_ema, member.root_size, persistence
        )

    param_rms = _param_rms(member, setting, norm_growth, has_penalty and not is_layer)
    decay_step = rate.next_decay_step(
        state.decay_step,
        lr=setting.lr,
        last_lr=state.last_lr,
        grad_persistence=persistence,
        lag=0.0 if state.is_whole_network else averaging.lag(ema, member.root_size),
        regression_cosine=ema.grad_cosine_ema if mode is Mode.REGRESSION else 0.0,
    )
    direction_rms = member.stats.direction_norm / member.root_size
    is_negligible = direction_rms < preconditioning.resolution(state.is_settling)
    warmup_factor, warmup_growth = rate.next_warmup(
        state.warmup_factor,
        grad_cosine_ema=ema.grad_cosine_ema,
        grad_cosine=member.stats.grad_cosine,
        is_settling=state.is_settling,
        has_converged=is_negligible and not persistence,
        is_head=state.is_head,
    )

    least_cosine = min(ema.grad_cosine_ema, state.network_cosine)
    growth_boost = rate.growth_boost(norm_growth, state.relative_sensitivity, least_cosine)
    penalty_boost, pruning_boost = 0.0, 1.0
    if is_layer and not state.is_pretrained:
        if has_penalty:
            penalty_boost = rate.penalty_boost(ema.noise_ratio_ema, decay_step)
        if not state.is_mask_fixed:
            pruning_boost = rate.pruning_boost(state.current_sparsity)

    value = rate.learning_rate(
        param_rms=param_rms,
        finetune_factor=state.finetune_factor,
        decay_divisor=rate.decay_divisor(decay_step),
        warmup_factor=warmup_factor,
        layerwise_factor=state.layerwise_factor,
        growth_boost=growth_boost,
        penalty_boost=penalty_boost,
        pruning_boost=pruning_boost,
    )
    return _Rate(value, warmup_growth), {
        "param_rms": param_rms,
        "decay_step": decay_step,
        "warmup_factor": warmup_factor,
        "last_lr": setting.lr,
    }


def _param_rms(
    member: Member, setting: Setting, norm_growth: float, is_penalised_thin: bool
) -> float:
    state: AutoState = member.schedule_state
    rms = member.stats.param_norm / member.root_size
    if member.geometry.compact:
        return rms
    if state.param_rms == 0:
        if any(isinstance(term, Simplex) for term in setting.terms):
            return rms  # Its total sets the units, so there is nothing to guess.
        return rate.initial_param_rms(
            rms,
            rank=member.rank,
            is_in_network=state.is_in_network,
            is_penalised_thin=is_penalised_thin,
            embedding_dim=member.shape[1] if state.is_embedding and not state.is_pretrained else 0,
        )
    # Otherwise a far start would set the size of a regression's late oscillations.
    may_shrink = is_penalised_thin and state.is_settling
    return rate.next_param_rms(state.param_rms, rms, norm_growth=norm_growth, may_shrink=may_shrink)


def _limit(
    member: Member, ema: MovingAverages, own_rate: _Rate, persistence: float
) -> limits.UpdateLimit:
    state: AutoState = member.schedule_state
    stats, recent = member.stats, state.recent_update_norm
    if recent == 0:
        recent = state.max_update_norm
    elif stats.direction_norm > 0 and (stats.grad_norm > 0 or ema.preconditioner_scale > 0):
        last = limits.update_norm(state.max_update_norm, state.clip_threshold, stats.direction_norm)
        recent = limits.next_recent_update_norm(
            recent, last, max_growth=own_rate.warmup_growth, param_norm=stats.param_norm
        )
    return limits.next_limit(
        own_rate.value,
        root_size=member.root_size,
        is_normalised=member.rank > 1 or state.is_in_network,
        # A network's first gradients persist too, while its layers must still be warmed up.
        grad_persistence=0.0 if state.is_in_network else persistence,
        recent_update_norm=recent,
    )
