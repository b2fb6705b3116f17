"""The plan of a subspace descent, as in PCA with no penalty. It only calls the rules."""

import math

from .._method.block import Member
from .._method.plan import Plan
from ..geometry.qr import CHOLESKY_MAX_NORM
from . import adagrad, averaging, momentum, moving_averages
from .base import Setting
from .mode import Mode
from .state import AutoState, Changes, moving_averages_of

#: The most steps between two collections of statistics.
MAX_STATS_INTERVAL = 10


def plan_descent(member: Member, mode: Mode, setting: Setting) -> tuple[Plan, Changes]:
    """Return the plan and the new state. ``zeta`` falls with time, which removes the noise."""
    state: AutoState = member.schedule_state
    stats, step, lr = member.stats, state.step + 1, setting.lr
    distance = member.geometry.distance_scale(member.shape, stats.param_norm)
    chance, has_stats = moving_averages.chance_cosine(member.root_size), _collects_stats(step - 1)

    ema, grad_scale = moving_averages.with_gradient(moving_averages_of(state), stats.grad_norm)
    if has_stats:
        ema = moving_averages.with_stats(ema, stats, 1)
    rounding = adagrad.rounding_norm(ema.grad_norm_ema)

    sum_of_squares, peak_norm = state.sum_of_squares, state.peak_direction_norm
    if sum_of_squares == 0 or ema.num_gradients == 1:
        # Most of a good start's gradient is normal to the manifold, so its first steps are short.
        sum_of_squares, peak_norm = ema.grad_norm_ema**2, max(ema.grad_norm_ema, rounding)
    else:
        norm = max(stats.direction_norm, adagrad.ROUNDING_SHARE * rounding)
        factor = adagrad.descent_sum_factor(
            sum_of_squares,
            grad_cosine=stats.grad_cosine if has_stats else 0.0,
            chance=chance,
            grad_norm=stats.grad_norm,
            direction_norm=stats.direction_norm,
            peak_norm=peak_norm,
            num_gradients=ema.num_gradients,
        )
        sum_of_squares *= factor * adagrad.spike_factor(norm, peak_norm) ** 2
        sum_of_squares += norm**2
        peak_norm = adagrad.next_peak_norm(peak_norm, norm, ema.num_gradients)
    step_size = distance / max(math.sqrt(sum_of_squares) / adagrad.DESCENT_SCALE, rounding)
    max_norm = min(distance, CHOLESKY_MAX_NORM, adagrad.SPIKE_RATIO * step_size * peak_norm)

    average_count, average_weight = averaging.next_average(
        state.average_count,
        averaging.DESCENT_RECENCY,
        is_lagging=averaging.lag(ema, member.root_size) > 0,
    )
    plan = Plan(
        norm_bound=lr * max_norm,
        orthogonality_error=(lr * max_norm) ** 2,
        max_update_norm=lr * max_norm,
        clip_threshold=max_norm / step_size,
        grad_scale=grad_scale,
        momentum_weight=momentum.descent_weight(step, ema.num_gradients),
        max_correction=momentum.MAX_CORRECTION,
        transported=True,
        average_weight=average_weight,
        collects_stats=_collects_stats(step),
    )
    return plan, ema._asdict() | {
        "sum_of_squares": sum_of_squares,
        "peak_direction_norm": peak_norm,
        "average_count": average_count,
        "last_lr": lr,
        "max_update_norm": max_norm,
        "clip_threshold": plan.clip_threshold,
    }


def _collects_stats(step: int) -> bool:
    """This holds four times while the run doubles in length, until the interval has its limit."""
    interval = min(2 ** max(step.bit_length() - 3, 0), MAX_STATS_INTERVAL)
    return step > 1 and step % interval == 0
