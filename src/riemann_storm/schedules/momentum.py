"""The weight of a new gradient in each moment. The first, ``alpha``, is Adam's ``1 - beta1``.

The first gradients get equal weights, which does the work of Adam's bias correction.
"""

from .base import decaying_weight

#: ReLU gradients jump, so the recursive correction may be only this share of the gradient's noise.
MAX_CORRECTION = 0.03

#: The value that ``alpha`` approaches in a long run.
FINAL_WEIGHT = 0.06
#: Its first value in the preconditioned step, and the steps in which it gets halfway to the last.
INITIAL_WEIGHT, HALFWAY_STEPS = 0.15, 200.0


def preconditioned_weight(decay_step: float, num_gradients: int) -> float:
    """Return a weight that falls, because early in a run old gradients soon go out of date."""
    excess = (INITIAL_WEIGHT - FINAL_WEIGHT) / (1 + decay_step / HALFWAY_STEPS)
    return max(FINAL_WEIGHT + excess, 1 / num_gradients)


#: The same two numbers for a subspace descent.
DESCENT_INITIAL_WEIGHT, DESCENT_HALFWAY_STEPS = 0.35, 50.0


def descent_weight(step: int, num_gradients: int) -> float:
    """Return a weight that falls as the directions of weak curvature come to matter."""
    excess = (DESCENT_INITIAL_WEIGHT - FINAL_WEIGHT) / (1 + step / DESCENT_HALFWAY_STEPS)
    return max(FINAL_WEIGHT + excess, 1 / num_gradients)


#: In the plain step, ``alpha`` is at least this number over the step count, within these bounds.
FLOOR_STEPS, LOWEST_FLOOR, HIGHEST_FLOOR = 50.0, 0.03, 0.25


def plain_weight(step: int, num_gradients: int) -> float:
    """Return the published weight, with a floor for as long as the weights move far."""
    floor = min(HIGHEST_FLOOR, max(FLOOR_STEPS / step, LOWEST_FLOOR))
    return max(decaying_weight(step), floor) if num_gradients > 1 else 1.0


#: The second moment must remember a rare word until it comes again. This is ``beta2 = 0.995``.
SECOND_MOMENT_STEPS = 200.0


def second_moment_weight(num_gradients: int) -> float:
    """Return Adam's ``1 - beta2``."""
    return 1 / min(SECOND_MOMENT_STEPS, num_gradients)
