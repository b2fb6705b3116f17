"""Limits on the norm of a preconditioned update. All norms here are those for ``lr = 1``."""

import math
import sys
from typing import NamedTuple


class UpdateLimit(NamedTuple):
    """An update has the norm ``max_update_norm * min(|P D| / clip_threshold, 1)``."""

    max_update_norm: float
    clip_threshold: float
    #: Whether the recent updates are far shorter than the learning rate allows.
    is_settling: bool


def update_norm(max_update_norm: float, clip_threshold: float, direction_norm: float) -> float:
    """Return the norm of the update that a direction of this norm gives."""
    return max_update_norm * min(direction_norm / clip_threshold, 1.0)


#: The factor by which the recent norm falls in a step, at the most.
RECENT_NORM_DECAY = 0.9


def next_recent_update_norm(
    previous: float, last_update_norm: float, *, steps: int, max_growth: float, param_norm: float
) -> float:
    """Return a slowly decaying peak of the updates' norms, which stays above rounding."""
    peak = max(last_update_norm, RECENT_NORM_DECAY**steps * previous)
    rounding = max(sys.float_info.epsilon * param_norm, 1e-30)
    return max(min(peak, max_growth**steps * previous), rounding)


#: The root mean square of an update, over the learning rate. Adam's is about this under noise.
UPDATE_RMS = 0.25
#: A direction is stretched to that size by at most this factor, so it fades at a solution.
MAX_STRETCH = 6.0
#: An update may be this many times as long as the recent ones.
MAX_UPDATE_GROWTH = 4.0


def next_limit(
    rate: float,
    *,
    root_size: float,
    is_normalised: bool,
    grad_persistence: float,
    recent_update_norm: float,
) -> UpdateLimit:
    """Turn a learning rate into a limit on the update.

    A normalised update has a fixed root mean square, as Muon's has. The recent updates limit it
    too, because at a solution the preconditioner would blow rounding noise up to a full update.
    """
    step_size, wanted = rate, rate * root_size
    if is_normalised:
        step_size = MAX_STRETCH * rate
        wanted *= UPDATE_RMS + (1 - UPDATE_RMS) * grad_persistence
    allowed = MAX_UPDATE_GROWTH * recent_update_norm or math.inf
    norm = min(wanted, allowed)
    return UpdateLimit(norm, max(norm / step_size, 1e-30), allowed < wanted)


#: The factor by which the peak error falls in a step, at the most.
ERROR_DECAY = 0.9


def next_orthogonality_error(previous: float, last_error: float, last_max_norm: float) -> float:
    """Return a slowly decaying peak of the error in orthogonality, for an update of norm 1."""
    if last_max_norm > 0:
        return max(last_error / last_max_norm, ERROR_DECAY * previous)
    return previous


#: The margin on a prediction. A matrix whose error is far above it has to skip its update.
ERROR_MARGIN = 1.25


def predicted_orthogonality_error(peak_error: float) -> float:
    """Return a generous guess for an update of norm 1, by which the host picks a retraction.

    With no peak to go by it assumes the worst, which to first order is twice the update's norm.
    """
    return ERROR_MARGIN * (peak_error or 2.0)
