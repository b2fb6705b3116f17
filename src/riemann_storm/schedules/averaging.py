"""The moving average of the weights. The newest point has the weight ``recency / count``."""

#: The recency of weights that settle at a minimum.
RECENCY = 4.0
#: Penalised weights go on drifting towards their zeros, and a network's never arrive, so there
#: old points count for less.
DRIFTING_RECENCY = 13.0
#: A network passes from the first to the second so that about this many steps stay in its average.
NETWORK_AVERAGE_STEPS = 50.0


def next_average(
    count: float, *, is_penalised: bool, is_in_network: bool, lag_cosine: float, chance: float
) -> tuple[float, float]:
    """Return the new count of steps in the average, and the weight of the coming point.

    Noise scatters the points around the average, which therefore lies downhill of them. If
    ``lag_cosine`` shows it to lie uphill beyond ``chance``, it lags behind real progress, and the
    count shrinks.
    """
    recency = DRIFTING_RECENCY if is_penalised else RECENCY
    if is_in_network:  # A short run needs all its points against the noise.
        recency = min(max(count / NETWORK_AVERAGE_STEPS, recency), DRIFTING_RECENCY)
    if lag_cosine > chance / 2:
        count *= 1 - 1 / recency
    count += 1
    return count, min(recency / count, 1.0)
