"""The hyperparameters of the preconditioner in ``_method/preconditioner.py``."""

import math

#: The change in the logarithm of an entry's second moment, each time that signs are compared.
SIGN_ADAPTATION = 0.25


def sign_adaptation(is_settling: bool) -> float:
    """Return how fast each entry's scale follows its signs, for features in different units."""
    return SIGN_ADAPTATION if is_settling else 0.0


#: This is about a hundred times the rounding of float32.
RESOLUTION = 1e-5


def resolution(is_settling: bool) -> float:
    """Return the share of its usual gradient below which an entry keeps its second moment."""
    return RESOLUTION if is_settling else 0.0


#: An entry whose gradient is below this share of its row's mean takes less part in the whitening.
WHITENING_THRESHOLD = 0.3

#: Whitening raises weak directions by at most the inverse root of this. They are mostly noise.
WHITENING_DAMPING = 0.1
#: Under a penalty, the damping is halfway to 1 at the inverse of this noise ratio.
WHITENING_NOISE_SCALE = 10.0


def whitening_damping(is_penalised: bool, noise_ratio_ema: float, step: int) -> float:
    """Return the damping, where 1 turns the whitening off.

    Whitening lengthens the step in some directions, which a penalty's dual variable has to allow
    for. So under a penalty it fades out as the noise dies down.
    """
    if not (is_penalised and step > 2):
        return WHITENING_DAMPING
    fading = (1 - WHITENING_DAMPING) / (1 + WHITENING_NOISE_SCALE * noise_ratio_ema)
    return WHITENING_DAMPING + fading


def whitening_stretch(damping: float, rank: int) -> float:
    """Return the most by which the whitening lengthens a direction."""
    return 1 / math.sqrt(damping) if rank > 1 else 1.0


#: The whitening changes slowly and is costly, so it is computed once in this many steps.
WHITENING_INTERVAL = 10


def refreshes_whitening(step: int) -> bool:
    """Return whether this step computes the whitening anew."""
    return step in (1, 2, 4) or step % WHITENING_INTERVAL == 0
