"""Rules for a ``Composed`` term, whose map can be badly conditioned."""

import math

from . import dual

#: The norm of a map's Jacobian can grow fast, and ``beta`` would freeze the dual variable if it
#: grew along. So this share of the penalty's largest possible gradient is added to ``eps``.
PENALTY_GRAD_SHARE = 0.7


def penalty_eps(step_size: float, rate: float, penalty_grad_norm: float, root_size: float) -> float:
    """Return what such a term, or a constraint on a manifold, adds to ``eps``."""
    return PENALTY_GRAD_SHARE * step_size / rate * penalty_grad_norm / root_size


def stable_step_size(step_size: float, smoothing: float) -> float:
    """Return ``zeta``, as far as ``beta`` allows."""
    return min(step_size, smoothing / (0.5 * dual.DAMPING))


#: The dual variable lags if it moves this many times as much as the weights, in squared norm.
MAX_DUAL_RATIO = 4.0
#: The step then shortens as this inverse power of time, and by at most this rate in a step.
BALANCE_POWER, MAX_BALANCE_RATE = 3.0, 1 - 0.9


def next_balance(previous: float, dual_movement: float, primal_movement: float, step: int) -> float:
    """Return the factor that shortens the step while the dual variable moves far more than ``x``.

    ``beta`` falls with the step, which speeds the dual variable up. Both converge fastest when
    each moves about as much as the other, in the metric of its own step size.
    """
    rate = min(BALANCE_POWER / step, MAX_BALANCE_RATE)
    factor = math.exp(-rate if dual_movement > MAX_DUAL_RATIO * primal_movement else rate / 2)
    return min(max(factor * previous, 1e-12), 1.0)


#: Each inner iteration evaluates the map once more.
MAX_INNER_ITERATIONS = 12


def inner_iterations(balance: float) -> int:
    """Return the number of short steps that stand for one step of full length."""
    return min(int(1 / balance), MAX_INNER_ITERATIONS)
