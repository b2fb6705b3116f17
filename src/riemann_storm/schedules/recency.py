"""The moving average of the weights. The newest point has the weight ``recency / count``."""

import math

from .history import History, chance_cosine

#: The recency of weights that settle at a minimum.
RECENCY = 4.0
#: A subspace descent gets there within a few steps, and then has only noise to remove.
DESCENT_RECENCY = 2.5
#: Penalised weights go on drifting towards their zeros, and a network's never arrive, so there
#: old points count for less.
DRIFTING_RECENCY = 13.0
#: A network passes from the first to the second so that about this many steps stay in its average.
NETWORK_AVERAGE_STEPS = 50.0
#: The average lags if the mean of its cosine is over this share of the cosine's root mean square.
#: Unlike a fixed threshold, that allows for noise that has few directions, as in PCA.
SIGNIFICANT_LAG = 0.3


def lag(ema: History, root_size: float) -> float:
    """Return how steadily the gradient shows the average to lie uphill of the weights, or 0.

    Noise scatters the points around the average, which would then lie downhill of them.
    """
    significant = max(SIGNIFICANT_LAG * math.sqrt(ema.lag_square_ema), chance_cosine(root_size) / 2)
    return ema.average_lag_ema if ema.average_lag_ema > significant else 0.0


def usual_recency(count: float, *, is_penalised: bool, is_in_network: bool) -> float:
    """Return the recency of the preconditioned step."""
    recency = DRIFTING_RECENCY if is_penalised else RECENCY
    if is_in_network:  # A short run needs all its points against the noise.
        recency = min(max(count / NETWORK_AVERAGE_STEPS, recency), DRIFTING_RECENCY)
    return recency


def next_average(count: float, recency: float, *, is_lagging: bool) -> tuple[float, float]:
    """Return the new count of steps in the average, and the weight of the coming point."""
    if is_lagging:
        count *= 1 - 1 / recency
    count += 1
    return count, min(recency / count, 1.0)
