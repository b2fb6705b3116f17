"""The hyperparameters of the preconditioner in ``_method/preconditioner.py``."""

import math

# These two act while a parameter settles, for features in different units.

#: The change in the logarithm of an entry's second moment, each time that signs are compared.
SIGN_ADAPTATION = 0.25
#: Below this share of its usual gradient, an entry keeps its second moment. That is about a hundred
#: times the rounding of float32.
RESOLUTION = 1e-5

#: An entry whose gradient is below this share of its row's mean takes less part in the whitening.
WHITENING_THRESHOLD = 0.3

#: Whitening raises weak directions by at most the inverse root of this. They are mostly noise.
WHITENING_DAMPING = 0.1
#: Under a penalty, the damping is halfway to 1 at the inverse of this noise ratio.
WHITENING_NOISE_SCALE = 10.0


def penalised_damping(noise_ratio_ema: float, step: int) -> float:
    """Return the damping under a penalty, where 1 turns the whitening off.

    Whitening lengthens the step in some directions, which a penalty's dual variable has to allow
    for. So it fades out as the noise dies down.
    """
    if step <= 2:
        return WHITENING_DAMPING
    fading = (1 - WHITENING_DAMPING) / (1 + WHITENING_NOISE_SCALE * noise_ratio_ema)
    return WHITENING_DAMPING + fading


def whitening_stretch(damping: float, rank: int) -> float:
    """Return the most by which the whitening lengthens a direction."""
    return 1 / math.sqrt(damping) if rank > 1 else 1.0


#: The whitening changes slowly and is costly. It is computed in these steps, and once in this many.
FIRST_WHITENINGS, WHITENING_INTERVAL = (1, 2, 4), 10
