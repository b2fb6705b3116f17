"""The plan of a subspace search or descent, and of a step in a foreign metric."""

import math

from ..._method.block import Member
from ..._method.masking import MAX_RELATIVE_UPDATE
from ..._method.plan import Plan
from ..._tensors import complex_shape
from ...geometry.qr import CHOLESKY_MAX_NORM
from ...penalties import Penalty
from .. import history, momentum, recency, smoothing
from ..base import Setting
from ..mode import Mode
from ..state import AutoState
from . import adagrad

#: This step is cheap, so it collects the costly statistics only once in this many.
STATS_INTERVAL = 10


def plan_plain(member: Member, mode: Mode, setting: Setting) -> Plan:
    """Update the member's numbers, and return its plan. ``zeta`` comes from ``adagrad.py``."""
    state: AutoState = member.schedule_state
    stats, step, lr = member.stats, state.step + 1, setting.lr
    is_descent = mode is Mode.SUBSPACE_DESCENT
    distance = member.geometry.distance_scale(member.shape, stats.param_norm)
    beta, dual_weight = state.smoothing, smoothing.dual_weight(state.step_size, state.smoothing)

    grad_scale = history.add_gradient(state, stats.grad_norm)
    if has_stats := _collects_stats(step - 1, is_descent):
        history.add_stats(state, stats, 1 if is_descent else STATS_INTERVAL)
    if is_descent:
        step_size, max_norm = _descend(member, distance, stats.grad_cosine if has_stats else 0.0)
        alpha, newest = momentum.descent_weight(step, state.num_gradients), recency.DESCENT_RECENCY
    else:
        step_size, max_norm = _search(member, setting, distance, mode is Mode.SUBSPACE_SEARCH)
        alpha = momentum.plain_weight(step, state.num_gradients)
        newest = recency.DRIFTING_RECENCY if setting.terms else recency.RECENCY

    state.average_count, average_weight = recency.next_average(
        state.average_count, newest, is_lagging=recency.lag(state, member.root_size) > 0
    )
    state.last_lr, state.max_update_norm = lr, max_norm
    state.clip_threshold = max(max_norm / step_size, adagrad.TINY)
    return Plan(
        norm_bound=lr * max_norm,
        orthogonality_error=(lr * max_norm) ** 2,
        max_update_norm=lr * max_norm,
        clip_threshold=state.clip_threshold,
        grad_scale=grad_scale,
        momentum_weight=alpha,
        max_correction=momentum.MAX_CORRECTION,
        transported=True,
        smoothing=beta,
        dual_weight=dual_weight,
        average_weight=average_weight,
        collects_stats=_collects_stats(step, is_descent),
    )


def _collects_stats(step: int, is_descent: bool) -> bool:
    """A descent does so four times while the run doubles in length, until that is too seldom."""
    interval = 2 ** max(step.bit_length() - 3, 0) if is_descent else STATS_INTERVAL
    return step > 1 and step % min(interval, STATS_INTERVAL) == 0


def _search(
    member: Member, setting: Setting, distance: float, is_search: bool
) -> tuple[float, float]:
    """Return ``zeta`` and the longest update, of a search or else in a foreign metric."""
    state: AutoState = member.schedule_state
    has_history = state.num_gradients > 1
    if state.decay_step == 0:  # This is its first step in this mode.
        state.sum_of_squares = state.average_count = 0.0
    strength = sum(term._scalar_strength() for term in setting.terms)
    if setting.terms and adagrad.is_new_problem(state.strength, strength):
        state.strength, state.decay_step = strength, min(state.decay_step, adagrad.RESTART_STEP)
    speed = 1.0
    if is_search:
        shape = complex_shape(member.shape) if member.is_complex else member.shape
        kinds = {isinstance(t, Penalty) and t._ignores_basis(shape) for t in setting.terms}
        speed = adagrad.search_speed(state.decay_step, state.average_lag_ema, kinds != {True})
    state.decay_step += speed

    # This step's direction is not known yet, so the last one stands in for it.
    rounding = adagrad.rounding_norm(state.grad_norm_ema)
    norm = max(member.stats.direction_norm, rounding) if has_history else rounding
    before = state.sum_of_squares if has_history else 0.0
    state.sum_of_squares = adagrad.next_sum_of_squares(
        before,
        norm,
        excess_cosine=adagrad.excess_cosine(state.grad_cosine_ema, is_search),
        search_step=state.step + 1 if is_search else 0,
    )
    if not is_search:
        whole = before * max(state.warmup_factor, 1.0) ** 2 + norm**2
        growth, state.peak_direction_norm = norm / (state.peak_direction_norm or norm), norm
        state.sum_of_squares = adagrad.recalled_sum(state.sum_of_squares, whole, growth)
        state.warmup_factor = math.sqrt(whole / state.sum_of_squares)
    scale = adagrad.FOREIGN_SCALE
    if is_search:
        scale = adagrad.search_scale(state.decay_step, state.step + 1)
    max_norm = distance if member.geometry.compact else adagrad.FOREIGN_MAX_UPDATE * distance
    if state.target_sparsity or state.has_mask:
        max_norm = MAX_RELATIVE_UPDATE * distance
    step_size = min(distance * scale / math.sqrt(state.sum_of_squares), max_norm / rounding)
    if is_search:
        max_norm = min(max_norm, CHOLESKY_MAX_NORM, adagrad.search_update_limit(step_size * norm))

    if setting.terms:
        steepest = norm if has_history else state.grad_norm_ema
        unit = min(step_size, max_norm / steepest) if steepest else 0.0
        settled = adagrad.steps_since_search(state.decay_step) if is_search else state.decay_step
        memory = smoothing.plain_memory(state.noise_ratio_ema, min(settled, state.num_gradients))
        smoothing.advance(state, lr=setting.lr, unit_step_size=unit, memory=max(memory, 1.0))
    return step_size, max_norm


def _descend(member: Member, distance: float, grad_cosine: float) -> tuple[float, float]:
    """Return the same for a descent. ``zeta`` falls with time, which removes the noise."""
    state: AutoState = member.schedule_state
    stats, rounding = member.stats, adagrad.rounding_norm(state.grad_norm_ema)
    if state.sum_of_squares == 0 or state.num_gradients == 1:
        # Most of a good start's gradient is normal to the manifold, so its first steps are short.
        state.sum_of_squares, peak = state.grad_norm_ema**2, max(state.grad_norm_ema, rounding)
    else:
        norm = max(stats.direction_norm, adagrad.ROUNDING_SHARE * rounding)
        factor = adagrad.descent_sum_factor(
            state.sum_of_squares,
            grad_cosine=grad_cosine,
            chance=history.chance_cosine(member.root_size),
            grad_norm=stats.grad_norm,
            direction_norm=stats.direction_norm,
            peak_norm=state.peak_direction_norm,
            num_gradients=state.num_gradients,
        )
        state.sum_of_squares *= factor * adagrad.spike_factor(norm, state.peak_direction_norm) ** 2
        state.sum_of_squares += norm**2
        peak = adagrad.next_peak_norm(state.peak_direction_norm, norm, state.num_gradients)
    state.peak_direction_norm = peak
    step_size = distance / max(math.sqrt(state.sum_of_squares) / adagrad.DESCENT_SCALE, rounding)
    return step_size, min(distance, CHOLESKY_MAX_NORM, adagrad.SPIKE_RATIO * step_size * peak)
