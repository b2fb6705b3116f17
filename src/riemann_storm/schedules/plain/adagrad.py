"""The step size of the modes with no preconditioner. It is AdaGrad's, with one sum for a parameter.

``zeta = scale * distance / sqrt(sum |D|^2)``, where ``distance`` is the manifold's scale.
"""

import math

#: A direction below this share of the gradient may be rounding noise, and is never magnified.
ROUNDING_SHARE = 1e-3
#: This is below any gradient whose square float32 can hold.
TINY = 1e-25


def rounding_norm(grad_norm_ema: float) -> float:
    """Return the norm below which a direction may be rounding noise."""
    return max(ROUNDING_SHARE * grad_norm_ema, TINY)


# A subspace search, and a foreign metric

#: The scale that remains after a search.
FINAL_SEARCH_SCALE = 0.04
#: The scale in a foreign metric. Unless the manifold is compact, a long update can overflow there,
#: so the second number is the longest one over the distance.
FOREIGN_SCALE, FOREIGN_MAX_UPDATE = 0.3, 0.03


#: A search adds updates of this many times the distance, which fall by the factor e while its
#: ``decay_step`` grows by the second number. At the third it is over.
SEARCH_BOOST, SEARCH_STEPS, SEARCH_END = 2.0, 80.0, 370.0


def search_scale(decay_step: float, step: int) -> float:
    """Return a scale whose long early steps find a good basis, and whose late ones add no noise.

    Where the loss depends only on a subspace, the penalty alone picks the basis, among many local
    minima. As in simulated annealing, the steps shorten slowly. The sum holds ``step / 3`` terms.
    """
    boost = SEARCH_BOOST * math.exp(-decay_step / SEARCH_STEPS)
    return FINAL_SEARCH_SCALE + boost * math.sqrt(step / 3)


def steps_since_search(decay_step: float) -> float:
    """Return the steps since ``search_scale`` became small, which is negative before that."""
    return decay_step - SEARCH_END


#: How much a basis that has settled hastens the end of a search.
SETTLED_SPEED = 2.5
#: With no basis to find, a search starts at this ``decay_step``, and goes at this speed.
NO_BASIS_START, NO_BASIS_SPEED = 130.0, 2.0


def search_speed(decay_step: float, average_lag_ema: float, has_basis: bool) -> float:
    """Return what one step adds to a search's ``decay_step``.

    While the basis still turns, its average lies uphill of it. Once the steps only scatter around
    one basis, the average lies downhill, and more of them would find nothing new.
    """
    if decay_step > SEARCH_END:
        return 1.0
    if not has_basis:  # A penalty on whole rows only has to find those.
        return max(NO_BASIS_START - decay_step, NO_BASIS_SPEED)
    return 1 + SETTLED_SPEED * max(-average_lag_ema, 0.0)


#: A strength that changes by this factor poses a new problem, and rewinds the search to this step.
RESTART_RATIO, RESTART_STEP = 1.5, 200.0


def is_new_problem(old_strength: float, strength: float) -> bool:
    """Return whether the penalty's strength has changed enough to search again."""
    return strength > RESTART_RATIO * old_strength or old_strength > RESTART_RATIO * strength


#: A cosine above the first shows that a search's steps are too short. In a foreign metric most
#: points can agree while a few oscillate, so there it takes the second.
SEARCH_COSINE, FOREIGN_COSINE = 0.1, 0.5


def excess_cosine(grad_cosine_ema: float, is_search: bool) -> float:
    """Return by how much successive gradients agree more than they should."""
    return max(grad_cosine_ema - (SEARCH_COSINE if is_search else FOREIGN_COSINE), 0.0)


#: The fall of the sum's logarithm in a step, over the cosine's excess.
FORGETTING_SPEED = 0.2


def next_sum_of_squares(
    previous: float, norm: float, *, excess_cosine: float, search_step: int
) -> float:
    """Add ``norm ** 2`` to a sum that forgets while gradients agree, to follow a new problem.

    In step ``n`` of a search, term ``i`` also weighs ``(i / n)^2``, so that the early gradients
    fade. Outside a search, ``search_step`` is 0.
    """
    decay = (1 - 1 / search_step) ** 2 if search_step else 1.0
    return decay * math.exp(-FORGETTING_SPEED * excess_cosine) * previous + norm**2


#: The most by which a growing direction lowers ``zeta`` in one step.
MAX_RECALL = 2.0


def recalled_sum(sum_of_squares: float, whole: float, growth: float) -> float:
    """Take back what a foreign metric's sum has forgotten, as far as its direction has grown.

    Forgetting ends by taking ``zeta`` past its stable limit. Near a minimum the new terms are too
    small to undo that, until the error is as large as at the start. ``whole`` is the sum that has
    forgotten nothing, so noise cannot take ``zeta`` below AdaGrad's own.
    """
    return min(sum_of_squares * min(max(growth, 1.0), MAX_RECALL) ** 2, whole)


#: A search's update may be this many times as long as the last one would be now.
SEARCH_HEADROOM = 4.0
#: One product retracts an update of this norm, so a lower limit would gain nothing.
CHEAPEST_NORM = 0.1


def search_update_limit(expected_norm: float) -> float:
    """Return a limit near the update's expected norm, because a low one has a cheap retraction."""
    return max(SEARCH_HEADROOM * expected_norm, CHEAPEST_NORM)


# A subspace descent

#: The scale of a descent. With less, it stalls in the directions of weak curvature.
DESCENT_SCALE = 5.0
#: A direction this many times its recent peak shows an instability, long before the cosine would.
#: Its update is clipped to that ratio, and ``zeta`` falls by the excess, at most by the same ratio.
SPIKE_RATIO = 1.25


def spike_factor(norm: float, peak_norm: float) -> float:
    """Return the factor by which a direction that tops its recent peak lowers ``zeta``."""
    return min(max(norm / (SPIKE_RATIO * peak_norm), 1.0), SPIKE_RATIO)


#: The peak decays as this inverse power of time, so that steady noise soon stops topping it.
PEAK_DECAY_POWER = 4.0


def next_peak_norm(previous: float, norm: float, num_gradients: int) -> float:
    """Return the recent peak of the direction's norm."""
    return max(norm, previous * (1 - 1 / num_gradients) ** PEAK_DECAY_POWER)


#: A single cosine is significant above this many times chance, and at the latest above the second.
SIGNIFICANCE_MARGIN, ALWAYS_SIGNIFICANT = 4.0, 0.8
#: If the loss has shrunk, the sum's logarithm falls by this times the cosine.
RECOVERY_SPEED = 4.0
#: An update below this times the distance over ``n`` is short enough for any noise. Shortening it
#: would stall weak directions, and the batches of a shuffled epoch oppose each other anyway.
SHORT_UPDATE = 0.6
#: ``zeta`` falls as this power of ``1 / n``. The average would like less, and the last point more.
DESCENT_DECAY_POWER = 0.85
#: An update as long as the distance shortens as fast as it would in this step of a run.
LONG_UPDATE_STEP = 4.0


def descent_sum_factor(
    sum_of_squares: float,
    *,
    grad_cosine: float,
    chance: float,
    grad_norm: float,
    direction_norm: float,
    peak_norm: float,
    num_gradients: int,
) -> float:
    """Return the multiplier of the sum, which makes ``zeta`` decay unless gradients agree."""
    relative_step_size = DESCENT_SCALE / math.sqrt(sum_of_squares)
    significant = min(SIGNIFICANCE_MARGIN * chance, ALWAYS_SIGNIFICANT)
    if grad_cosine > significant and grad_norm < peak_norm:  # The loss has shrunk.
        return math.exp(-RECOVERY_SPEED * grad_cosine)
    if relative_step_size * peak_norm > SHORT_UPDATE / num_gradients:
        # A long update comes from a loss that has grown, and shortens as it would early in a run.
        step = min(num_gradients, LONG_UPDATE_STEP / (relative_step_size * direction_norm or 1e-30))
        decay = 1 + 2 * DESCENT_DECAY_POWER / max(step, 2)
        return decay * math.exp(-grad_cosine * (1 - significant))
    return math.exp(-grad_cosine) if grad_cosine > significant else 1.0
