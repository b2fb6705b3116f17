"""The step count that drives the decay of a learning rate."""

import math

#: The rate halves in three times this many steps.
DECAY_STEPS = 50.0


def decay_divisor(decay_step: float) -> float:
    """Return the divisor of an inverse square root decay."""
    return math.sqrt(1 + decay_step / DECAY_STEPS)


#: The weight of the average's lag, which shows a changed problem where noise hides persistence.
LAG_WEIGHT = 1.0


def next_decay_step(
    previous: float, *, lr: float, last_lr: float, grad_persistence: float, lag: float = 0.0
) -> float:
    """Count one step, less the part of the decay that the user's scheduler has just done.

    While the gradient persists or the average lags, the count runs backwards, so that a changed
    problem is followed. ``lag`` is 0 in a whole network, whose weights never arrive.
    """
    scheduled = 1 - lr / last_lr if lr < last_lr else 0.0
    forwards = max(1 - 2 * (DECAY_STEPS + previous) * scheduled, 0.0)
    backwards = max(grad_persistence, LAG_WEIGHT * lag) * (1 + previous / DECAY_STEPS)
    return max(previous + forwards - backwards, 0.0)
