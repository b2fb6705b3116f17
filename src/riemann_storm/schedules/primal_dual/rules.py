"""Rules for a problem that is built around a ``Composed`` term.

The step is a primal-dual one. ``beta`` follows the learning rate by itself, in
``_method/mapped.py``, so any rate is stable. But a high rate slows the dual variable, and a low
one slows the weights, so these rules steer the rate to where both make progress.

On a compact manifold a run begins with a search among local minima. That takes the longest steps
that the schedule allows, with little smoothing.
"""

import math
from typing import NamedTuple


class Tuning(NamedTuple):
    #: ``beta``, over the estimate of the least stable one.
    smoothing_scale: float
    #: The share of the way that ``y`` moves towards ``u``.
    dual_weight: float
    #: ``alpha``, the weight of a new gradient in the momentum.
    momentum_weight: float
    #: The rate falls while the gradient cosine is below this.
    min_cosine: float


#: The term's gradient passes through the momentum, which delays it. So the dual variable must be
#: slower than the momentum for the two to settle. Under noise, kinks make the cosine about -0.1 at
#: any rate, however low.
SETTLING = Tuning(smoothing_scale=1.1, dual_weight=0.2, momentum_weight=0.3, min_cosine=-0.2)
#: A search need not settle, and finds better minima with more momentum and less smoothing.
SEARCHING = Tuning(smoothing_scale=0.13, dual_weight=0.6, momentum_weight=0.2, min_cosine=-0.6)
#: As in ``SETTLING``, the dual variable of a plain term averages over at least this many steps.
MIN_PLAIN_MEMORY = 4.0
#: The weight of the Jacobian's diagonal beside the root of the second moment.
JACOBIAN_WEIGHT = 30.0
#: That diagonal is sampled once in this many steps.
JACOBIAN_INTERVAL = 10


def tuning(is_searching: bool) -> Tuning:
    return SEARCHING if is_searching else SETTLING


# The longest update

#: An update's root mean square over that of the weights is at most the first number at the start,
#: and half of it after this many steps.
MAX_UPDATE, MAX_UPDATE_STEPS = 0.5, 30.0
#: In a search it falls more slowly, as the inverse of time. It halves in this many steps.
SEARCH_UPDATE_STEPS = 20.0
#: Outside a search the limit keeps this much, under an inverse square root decay with these steps.
LASTING_UPDATE, LASTING_UPDATE_STEPS = 0.02, 50.0


def max_update(step: float, is_searching: bool) -> float:
    """Return the longest update, relative to the weights."""
    if is_searching:
        return MAX_UPDATE / (1 + step / SEARCH_UPDATE_STEPS)
    lasting = LASTING_UPDATE / math.sqrt(1 + step / LASTING_UPDATE_STEPS)
    return MAX_UPDATE / (1 + (step / MAX_UPDATE_STEPS) ** 2) + lasting


# The learning rate, relative to the weights. A speed is the change of its logarithm in one step.

#: The first rate, and that of a search, which is high enough for updates of the longest kind.
INITIAL_RATE, SEARCH_RATE = 0.05, 30.0
#: The rate is steady where the dual variable moves this share as much as the weights. The two move
#: equally when they merely oscillate, so a share below 1 makes an oscillation die down.
BALANCED_SHARE = 0.45
#: Above this imbalance the weights are drifting, and the dual variable has little to do.
DRIFT_IMBALANCE = 1.3
#: An imbalance beyond this, in either direction, is more than a phase of an oscillation.
CLEAR_IMBALANCE = 4.0


def imbalance(primal_movement: float, dual_movement: float) -> float:
    """Return the logarithm of the weights' movement over the dual variable's, less its target.

    Each movement is a squared distance over its own step size, so both are in units of the loss.
    """
    ratio = (BALANCED_SHARE * primal_movement + 1e-300) / (dual_movement + 1e-300)
    return math.log(min(max(ratio, 1e-10), 1e10))


MAX_BALANCE_SPEED = 0.12
#: Oscillations become ever slower, so the response to them falls as this over the steps.
BALANCE_STEPS = 1.8


def balance_speed(imbalance: float, step: float) -> float:
    """Return the speed that brings the two movements together."""
    response = MAX_BALANCE_SPEED / 2
    if abs(imbalance) < CLEAR_IMBALANCE:
        response = min(response, BALANCE_STEPS / step)
    return min(max(response * imbalance, -MAX_BALANCE_SPEED), MAX_BALANCE_SPEED)


#: The speed over the strength of the oscillation. It is at most the second number, and at most the
#: third over the steps.
ANNEALING, MAX_ANNEALING, ANNEALING_STEPS = 0.4, 0.15, 20.0


def annealing_speed(kink_share: float, dual_swing: float, term_share: float, step: float) -> float:
    """Return how fast the rate falls while the dual variable swings from bound to bound.

    Near a sharp minimum this shortens the step geometrically. The loss's noise makes the dual
    variable swing too, so the swing counts only by the term's share of the gradient.
    """
    oscillation = kink_share * min(dual_swing, 1.0) * term_share
    return min(ANNEALING * oscillation, MAX_ANNEALING, ANNEALING_STEPS / step)


#: The square of the loss's gradient counts this many times in that share.
LOSS_WEIGHT = 10.0


def term_share(composed_grad_norm: float, grad_norm: float) -> float:
    """Return about 1 if the term's gradient is far larger than the loss's, and else about 0."""
    return composed_grad_norm**2 / (composed_grad_norm**2 + LOSS_WEIGHT * grad_norm**2 or 1)


#: A preconditioned direction with a root mean square below this may be rounding noise.
ROUNDING_DIRECTION = 1e-5


def is_at_rest(grad_cosine: float, direction_rms: float) -> bool:
    """Return whether the solution is exact up to rounding, where the cosine is reported as 0.

    Nothing would then stop the rate from creeping up until the step became unstable.
    """
    return grad_cosine == 0 and direction_rms < ROUNDING_DIRECTION


#: The rate stays within this factor of the one at which updates are clipped.
RATE_HEADROOM = 1.5
MIN_RATE, MAX_RATE = 1e-12, 1e6


def next_rate(previous: float, speed: float, clipping_rate: float) -> float:
    """Return the new rate, within those bounds."""
    rate = min(previous * math.exp(speed), RATE_HEADROOM * clipping_rate)
    return min(max(rate, MIN_RATE), MAX_RATE)


# The end of a search

#: A search lasts at least this many steps.
MIN_SEARCH_STEPS = 10
#: It has found a sharp minimum once this share of ``A(x)`` is on kinks.
FOUND_KINK_SHARE = 0.4
#: It has found a smooth one once the updates are this share of the longest.
FOUND_UPDATE_SHARE = 0.2
#: Above this swing, each step sees another piece of the term, as under the maximum of a few losses.
#: Long steps then only bounce between the pieces. The first steps do so under any term.
MAX_SEARCH_SWING, SWING_STEPS = 1.15, 70


def goes_on_searching(
    step: float, kink_share_ema: float, dual_swing_ema: float, update_share: float
) -> bool:
    """Return whether long steps are still of use."""
    is_found = kink_share_ema > FOUND_KINK_SHARE or update_share < FOUND_UPDATE_SHARE
    is_bouncing = step > SWING_STEPS and dual_swing_ema > MAX_SEARCH_SWING
    return step < MIN_SEARCH_STEPS or not (is_found or is_bouncing)


# The smoothing

#: This share of ``A(x)`` always counts as on a kink, so that ``beta`` stays positive.
MIN_KINK_SHARE = 0.004
#: The iterations over which ``beta`` remembers the map's steepest direction.
MIN_SMOOTHING_MEMORY, MAX_SMOOTHING_MEMORY = 10, 1000


def smoothing_decay(iterations: float) -> float:
    """Return the factor by which ``beta`` may fall in one iteration."""
    return 1 - 1 / min(max(iterations, MIN_SMOOTHING_MEMORY), MAX_SMOOTHING_MEMORY)


#: The share by which a violated constraint's multiplier may always exceed the dual variable. It
#: halves after this many steps, so that a set that cannot be reached overflows nothing.
DUAL_GROWTH, DUAL_GROWTH_STEPS = 0.05, 100.0


def dual_growth(step: float) -> float:
    """Return that share, which lets the multiplier grow as a power of time."""
    return DUAL_GROWTH / (1 + step / DUAL_GROWTH_STEPS)


#: Beside a loss with no gradient, a lone constraint starts this faint, and grows with the loss's.
FAINT_GRAD_NORM = 1e-10


def fallback_grad_norm(strengths: list[float]) -> float:
    """Return a guess at the gradient's norm where it is 0, from the strengths of the terms."""
    return (sum(strengths) or 1.0) if len(strengths) > 1 else FAINT_GRAD_NORM


# Inner iterations

#: Each iteration evaluates the map once.
MAX_ITERATIONS = 16.0
#: Their number grows while a whole step leaves the gradient cosine above this, at this speed.
ITERATION_COSINE, ITERATION_SPEED = 0.72, 0.7
#: Together they make at most this share of the longest update.
ITERATION_UPDATE_SHARE = 0.25


def next_iterations(previous: float, grad_cosine_ema: float, update_share: float) -> float:
    """Return how many iterations one step takes, all with the same gradient of the loss.

    Under a badly conditioned map, such as a second difference, the rate must be low and the
    gradient hardly changes. ``update_share`` is one iteration's share of the longest update.
    """
    wanted = previous * math.exp(ITERATION_SPEED * (grad_cosine_ema - ITERATION_COSINE))
    room = ITERATION_UPDATE_SHARE / update_share if update_share else 1.0
    return max(min(wanted, MAX_ITERATIONS, room), 1.0)
