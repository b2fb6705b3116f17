"""The plan of a subspace search, and of a step in a foreign metric. It only calls the rules."""

import math

from .._method.block import Member
from .._method.masking import MAX_RELATIVE_UPDATE
from .._method.plan import Plan
from ..geometry.qr import CHOLESKY_MAX_NORM
from . import adagrad, averaging, dual, momentum, moving_averages
from .base import Setting
from .mode import Mode
from .state import AutoState, Changes, dual_state_of, moving_averages_of

#: This step is cheap, so it collects the costly statistics only once in this many.
STATS_INTERVAL = 10


def plan_plain(member: Member, mode: Mode, setting: Setting) -> tuple[Plan, Changes]:
    """Return the plan and the new state. ``zeta`` comes from ``adagrad.py``."""
    state: AutoState = member.schedule_state
    stats, step, lr = member.stats, state.step + 1, setting.lr
    is_search, is_first = mode is Mode.SUBSPACE_SEARCH, state.decay_step == 0  # in this mode
    distance = member.geometry.distance_scale(member.shape, stats.param_norm)

    ema, grad_scale = moving_averages.with_gradient(moving_averages_of(state), stats.grad_norm)
    if step % STATS_INTERVAL == 1 and step > 1:
        ema = moving_averages.with_stats(ema, stats, STATS_INTERVAL)
    has_history = ema.num_gradients > 1
    excess_cosine = adagrad.excess_cosine(ema.grad_cosine_ema, is_search)

    changes, decay_step = ema._asdict(), state.decay_step
    strength = sum(term._scalar_strength() for term in setting.terms)
    if setting.terms and adagrad.is_new_problem(state.strength, strength):
        changes["strength"], decay_step = strength, min(decay_step, adagrad.RESTART_STEP)
    decay_step += adagrad.search_speed(round(distance**2)) if is_search else 1.0

    # This step's direction is not known yet, so the last one stands in for it.
    rounding = adagrad.rounding_norm(ema.grad_norm_ema)
    norm = max(stats.direction_norm, rounding) if has_history else rounding
    sum_of_squares = adagrad.next_sum_of_squares(
        state.sum_of_squares if has_history and not is_first else 0.0,
        norm,
        rounding=rounding,
        excess_cosine=excess_cosine,
        search_step=step if is_search else 0,
    )
    scale, max_norm = adagrad.FOREIGN_SCALE, adagrad.FOREIGN_MAX_UPDATE * distance
    if is_search:
        scale, max_norm = adagrad.search_scale(decay_step), distance
    if state.target_sparsity or state.has_mask:
        max_norm = MAX_RELATIVE_UPDATE * distance
    step_size = min(distance * scale / math.sqrt(sum_of_squares), max_norm / rounding)
    if is_search:
        max_norm = min(max_norm, CHOLESKY_MAX_NORM, adagrad.search_update_limit(step_size * norm))

    if setting.terms:
        steepest = norm if has_history else ema.grad_norm_ema
        unit = min(step_size, max_norm / steepest) if steepest else 0.0
        settled = adagrad.steps_since_search(decay_step) if is_search else decay_step
        memory = dual.plain_memory(ema.noise_ratio_ema, min(settled, ema.num_gradients))
        changes |= dual.next_state(
            dual_state_of(state), lr=lr, unit_step_size=unit, memory=max(memory, 1.0)
        )._asdict()

    changes["average_count"], average_weight = averaging.next_average(
        0.0 if is_first else state.average_count,
        averaging.DRIFTING_RECENCY if setting.terms else averaging.RECENCY,
        is_lagging=averaging.lag(ema, member.root_size) > 0,
    )
    plan = Plan(
        norm_bound=lr * max_norm,
        orthogonality_error=(lr * max_norm) ** 2,
        max_update_norm=lr * max_norm,
        clip_threshold=max(max_norm / step_size, adagrad.TINY),
        grad_scale=grad_scale,
        momentum_weight=momentum.plain_weight(step, ema.num_gradients),
        max_correction=momentum.MAX_CORRECTION,
        transported=True,
        smoothing=len(setting.terms) * state.smoothing,
        dual_weight=dual.dual_weight(state.step_size, state.smoothing),
        average_weight=average_weight,
        collects_stats=step % STATS_INTERVAL == 0,
    )
    return plan, changes | {
        "decay_step": decay_step,
        "sum_of_squares": sum_of_squares,
        "last_lr": lr,
        "max_update_norm": max_norm,
        "clip_threshold": plan.clip_threshold,
    }
