"""Exponential moving averages (EMAs) of a parameter's statistics, and gradient clipping."""

import math
from dataclasses import dataclass

from .._method.stats import StepStats


@dataclass
class History:
    """``StepStats`` explains the statistics that are averaged here."""

    #: How many gradients the averages have seen.
    num_gradients: int = 0
    #: A root mean square, of the norms after clipping.
    grad_norm_ema: float = 0.0
    grad_cosine_ema: float = 0.0
    noise_ratio_ema: float = 0.0
    norm_growth_ema: float = 0.0
    average_lag_ema: float = 0.0
    lag_square_ema: float = 0.0
    #: The latest value that was defined.
    preconditioner_scale: float = 0.0


#: If the second or third gradient is this many times smaller, then the first was an outlier.
FIRST_OUTLIER_RATIO = 16.0
#: A gradient is clipped to this many times the usual norm.
GRAD_CLIP_RATIO = 4.0
#: The steps that the average of the norm spans.
GRAD_NORM_STEPS = 50.0


def add_gradient(ema: History, grad_norm: float) -> float:
    """Count one more gradient, and return the factor that clips it."""
    count, usual, scale = ema.num_gradients + 1, ema.grad_norm_ema, 1.0
    if 1 < count < 4 and 0 < FIRST_OUTLIER_RATIO * grad_norm < usual:
        count, ema.preconditioner_scale = 1, 0.0
    if count == 1 or usual == 0:
        usual = grad_norm
    elif grad_norm != 0:
        clipped, weight = min(grad_norm, GRAD_CLIP_RATIO * usual), 1 / min(GRAD_NORM_STEPS, count)
        usual *= math.sqrt(1 - weight + weight * (clipped / usual) ** 2)
        scale = clipped / grad_norm
    ema.num_gradients, ema.grad_norm_ema = count, usual
    return scale


#: The weight of a new measurement, once the first few are in.
EMA_WEIGHT = 0.2
#: Inside a constraint's set the penalty's gradient is mere rounding. Without this limit, the
#: average would take long to forget the noise ratio that results.
MAX_NOISE_RATIO = 0.001**-2


def add_stats(ema: History, stats: StepStats[float], interval: int) -> None:
    """Add the statistics that are collected every ``interval`` steps."""
    weight = max(EMA_WEIGHT, min(interval / ema.num_gradients, 1.0))
    ema.grad_cosine_ema += weight * (stats.grad_cosine - ema.grad_cosine_ema)
    ema.noise_ratio_ema += weight * (stats.noise_ratio - ema.noise_ratio_ema)
    ema.noise_ratio_ema = min(ema.noise_ratio_ema, MAX_NOISE_RATIO)
    ema.norm_growth_ema += EMA_WEIGHT * (stats.norm_growth - ema.norm_growth_ema)
    ema.average_lag_ema += weight * (stats.average_lag_cosine - ema.average_lag_ema)
    ema.lag_square_ema += weight * (stats.average_lag_cosine**2 - ema.lag_square_ema)
    ema.preconditioner_scale = stats.preconditioner_scale or ema.preconditioner_scale


def lerp(old: float, new: float, weight: float) -> float:
    return old + weight * (new - old)


#: The change of a rate's logarithm in a step, over the cosine's excess. After an overshoot, a rate
#: falls the second number of times as fast as it rises.
COSINE_SPEED, BACKOFF = 0.2, 4.0


def cosine_speed(grad_cosine: float, least: float) -> float:
    """Return the most that a rate's logarithm may rise, which is negative below the least cosine.

    A limit can only lower a rate, so noise would take that down to nothing. Give it an average.
    """
    excess = grad_cosine - least
    return COSINE_SPEED * (excess if excess > 0 else BACKOFF * excess)


#: Two adversaries that circle each other, as in a GAN, can have a cosine of up to this.
PERSISTENT_COSINE = 0.8


def grad_persistence(grad_cosine_ema: float) -> float:
    """Return 0 for an ordinary cosine, and up to 1 for a gradient that does not change."""
    return max(grad_cosine_ema - PERSISTENT_COSINE, 0.0) / (1 - PERSISTENT_COSINE)


#: This keeps the cosine of a single number, which is always 1 or -1, from counting as noise.
MAX_CHANCE_COSINE = 0.8


def chance_cosine(root_size: float) -> float:
    """Return the typical cosine of two random vectors with ``root_size ** 2`` entries."""
    return min(1 / root_size, MAX_CHANCE_COSINE)


def excess_norm_growth(norm_growth_ema: float, root_size: float, persistence: float = 0.0) -> float:
    """Return how steadily the gradient drives the weights outwards beyond chance, from 0 to 1.

    A gradient that does not change leaves nothing to chance, however few entries it has.
    """
    chance = (1 - persistence) * chance_cosine(root_size)
    return min(max(norm_growth_ema - chance, 0.0), 1.0)
