"""The plan of the preconditioned step, for networks and regressions. It only calls the rules."""

from ..._kernels.plain import EPS
from ..._method.block import Member
from ..._method.coupling import is_penalised
from ..._method.plan import Plan, StepKind
from ...penalties import Simplex
from .. import decay, history, momentum, recency, smoothing
from ..base import WEIGHT_DECAY_RATE, Setting
from ..mode import Mode
from ..state import AutoState
from . import limits, rate, scaling

#: Collecting statistics costs about half a step, so it happens once in this many.
STATS_INTERVAL = 3
#: After this step, a network's rates change only when new statistics have come. A GPU waits while
#: the host works them out.
STEADY_STEP = 50


def is_between_stats(state: AutoState) -> bool:
    """Return whether the coming step is one in which a network's steady rates stay as they are."""
    step = state.step + 1
    return state.is_whole_network and step > STEADY_STEP and step % STATS_INTERVAL != 0


def plan_preconditioned(member: Member, mode: Mode, setting: Setting) -> Plan:
    """Update the member's numbers, and return its plan. Until that is built, ``lr`` counts as 1."""
    state: AutoState = member.schedule_state
    stats, step, lr, beta = member.stats, state.step + 1, setting.lr, state.smoothing
    has_penalty = bool(setting.terms) and is_penalised(setting.terms, state.is_mask_fixed)
    dual_weight = smoothing.dual_weight(state.step_size, beta) if setting.terms else 0.0

    grad_scale = history.add_gradient(state, stats.grad_norm)
    if step % STATS_INTERVAL == 0:
        history.add_stats(state, stats, STATS_INTERVAL)
    persistence = history.grad_persistence(state.grad_cosine_ema)
    lag = recency.lag(state, member.root_size) if state.average_lag_ema > 0 else 0.0
    error = _orthogonality_error(member) if member.geometry.retracts_ambient_update else 0.0
    state.decay_step = decay.next_decay_step(
        state.decay_step,
        lr=lr,
        last_lr=state.last_lr,
        grad_persistence=persistence,
        lag=0.0 if state.is_whole_network else lag,
    )
    state.last_lr = lr

    is_calm = state.warmup_factor == 1 and not (state.is_settling or stats.penalty_grad_norm)
    is_steady, own_rate = is_calm and state.is_whole_network and step > STEADY_STEP, 0.0
    if not is_steady or step % STATS_INTERVAL == 0:
        steps = STATS_INTERVAL if is_steady else 1
        own_rate, warmup_growth = _rate(member, mode, setting, persistence, has_penalty, steps)
        _limit(member, own_rate, warmup_growth, persistence, steps)
    # This is zeta, if this step's direction is as long as the last one.
    step_size = state.max_update_norm / max(state.clip_threshold, stats.direction_norm)

    eps, damping = EPS, scaling.WHITENING_DAMPING
    if penalty_norm := stats.penalty_grad_norm:
        eps += smoothing.curvature_eps(step_size, own_rate, penalty_norm, member.root_size)
    if has_penalty:
        damping = scaling.penalised_damping(state.noise_ratio_ema, step)
        stretch = scaling.whitening_stretch(damping, member.rank)
        is_layer, scale = mode is Mode.NETWORK_LAYER, state.preconditioner_scale
        memory = smoothing.preconditioned_memory(state.noise_ratio_ema, step, member.rank, is_layer)
        smoothing.advance(
            state,
            lr=lr,
            unit_step_size=step_size * (scale / (1 + eps * scale)),
            memory=max(memory, stretch),
        )
        eps += smoothing.stability_eps(step_size, lr, beta, stretch)

    state.average_count, average_weight = recency.next_average(
        state.average_count,
        recency.usual_recency(
            state.average_count, is_penalised=has_penalty, is_in_network=state.is_in_network
        ),
        is_lagging=lag > 0,
    )
    decay_factor = 1.0
    if setting.weight_decay:
        decay_rate = WEIGHT_DECAY_RATE * lr * state.finetune_factor
        decay_factor = setting.weight_decay_factor(member.geometry, decay_rate)
    refreshes = step in scaling.FIRST_WHITENINGS or step % scaling.WHITENING_INTERVAL == 0
    return Plan(
        kind=StepKind.PRECONDITIONED,
        norm_bound=lr * state.max_update_norm,
        orthogonality_error=error * lr * state.max_update_norm,
        measures_slope=state.is_pretrained,
        max_update_norm=lr * state.max_update_norm,
        clip_threshold=state.clip_threshold,
        grad_scale=grad_scale,
        momentum_weight=momentum.preconditioned_weight(state.decay_step, state.num_gradients),
        max_correction=momentum.MAX_CORRECTION,
        smoothing=beta if setting.terms else 1.0,
        dual_weight=dual_weight,
        second_moment_weight=momentum.second_moment_weight(state.num_gradients),
        sign_adaptation=scaling.SIGN_ADAPTATION * state.is_settling,
        resolution=scaling.RESOLUTION * state.is_settling,
        persistence=persistence * state.is_settling,
        eps=min(eps, 1e30),
        whitening_threshold=scaling.WHITENING_THRESHOLD,
        refresh_whitening=refreshes,
        whitening_damping=damping if refreshes else 1.0,
        weight_decay_factor=decay_factor,
        average_weight=average_weight,
        collects_stats=(step + 1) % STATS_INTERVAL == 0,
    )


def _orthogonality_error(member: Member) -> float:
    """Update the peak error, and return the guess for an update of norm 1."""
    state: AutoState = member.schedule_state
    state.orthogonality_error = limits.next_orthogonality_error(
        state.orthogonality_error,
        member.stats.orthogonality_error,
        state.last_lr * state.max_update_norm,
    )
    return limits.predicted_orthogonality_error(state.orthogonality_error)


def _rate(
    member: Member, mode: Mode, setting: Setting, persistence: float, has_penalty: bool, steps: int
) -> tuple[float, float]:
    """Advance the learning rate's factors by these steps. Return it, and the warm-up's growth."""
    state: AutoState = member.schedule_state
    is_layer, size, norm_growth = mode is Mode.NETWORK_LAYER, member.root_size, 0.0
    if not member.geometry.compact:
        norm_growth = history.excess_norm_growth(state.norm_growth_ema, size, persistence)

    state.param_rms = _param_rms(member, setting, steps * norm_growth, has_penalty and not is_layer)
    is_negligible = state.is_settling and member.stats.direction_norm / size < scaling.RESOLUTION
    state.warmup_factor, warmup_growth = rate.next_warmup(
        state.warmup_factor,
        grad_cosine_ema=state.grad_cosine_ema,
        grad_cosine=member.stats.grad_cosine,
        is_settling=state.is_settling,
        has_converged=is_negligible and not persistence,
        is_head=state.is_head,
    )

    least_cosine = min(state.grad_cosine_ema, state.network_cosine)
    penalty_boost, pruning_boost = 0.0, 1.0
    if is_layer and not state.is_pretrained:
        if has_penalty:
            penalty_boost = rate.penalty_boost(state.noise_ratio_ema, state.decay_step)
        if not state.is_mask_fixed:
            pruning_boost = rate.pruning_boost(state.current_sparsity)
    value = rate.learning_rate(
        param_rms=state.param_rms,
        finetune_factor=state.finetune_factor,
        decay_divisor=decay.decay_divisor(state.decay_step),
        warmup_factor=state.warmup_factor,
        layerwise_factor=state.layerwise_factor,
        growth_boost=rate.growth_boost(norm_growth, state.relative_sensitivity, least_cosine),
        penalty_boost=penalty_boost,
        pruning_boost=pruning_boost,
    )
    return value, warmup_growth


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
    return rate.next_param_rms(state.param_rms, rms, norm_growth=norm_growth)


def _limit(
    member: Member, own_rate: float, warmup_growth: float, persistence: float, steps: int
) -> None:
    """Set the limit on the update's norm."""
    state: AutoState = member.schedule_state
    stats, recent = member.stats, state.recent_update_norm
    if recent == 0:
        recent = state.max_update_norm
    elif stats.direction_norm > 0 and (stats.grad_norm > 0 or state.preconditioner_scale > 0):
        last = limits.update_norm(state.max_update_norm, state.clip_threshold, stats.direction_norm)
        recent = limits.next_recent_update_norm(
            recent, last, steps=steps, max_growth=warmup_growth, param_norm=stats.param_norm
        )
    state.recent_update_norm = recent
    state.max_update_norm, state.clip_threshold, state.is_settling = limits.next_limit(
        own_rate,
        root_size=member.root_size,
        is_normalised=member.rank > 1 or state.is_in_network,
        # A network's first gradients persist too, while its layers must still be warmed up.
        grad_persistence=0.0 if state.is_in_network else persistence,
        recent_update_norm=recent,
    )
