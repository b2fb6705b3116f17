"""The learning rate of the preconditioned step, and a rule for each of its factors.

Most rules read ``grad_cosine``, the cosine between a new gradient and the previous direction. It
is near 1 while steps are too short, near 0 under noise, and negative while steps overshoot.
"""

import math

from ..base import MAX_RMS, MIN_REGRESSION_RMS
from ..history import COSINE_SPEED, cosine_speed

#: The rate over the size of the weights. Transformers and conv nets suffer from more.
BASE_RATE = 0.12


def learning_rate(
    *,
    param_rms: float,
    finetune_factor: float,
    decay_divisor: float,
    warmup_factor: float,
    layerwise_factor: float,
    growth_boost: float,
    penalty_boost: float,
    pruning_boost: float,
) -> float:
    """Return what ``lr`` is to Adam. The user's ``lr`` multiplies the result."""
    boost = (growth_boost + penalty_boost) * pruning_boost
    scheduled = BASE_RATE * param_rms * finetune_factor / decay_divisor
    return scheduled * (warmup_factor * layerwise_factor * boost)


# The size of the weights

#: The least size in a network. More wrecks a SIREN, which starts small on purpose, and lets a
#: recurrent network's thresholds close before it has learned anything.
MIN_NETWORK_RMS = 0.005
#: The size that is assumed for a matrix that starts at zero.
ZERO_MATRIX_RMS = 0.02


def initial_param_rms(
    rms: float, *, rank: int, is_in_network: bool, is_penalised_thin: bool, embedding_dim: int
) -> float:
    """Return the weights' root mean square ``rms``, or a typical size if they start below that.

    ``is_penalised_thin`` marks a penalised parameter that is too thin to be a layer, and
    ``embedding_dim`` is 0 for anything but a new table of embeddings.
    """
    if embedding_dim:  # However they start, its rows end with a norm near 1.
        least = 1 / math.sqrt(embedding_dim)
    elif rank > 1 and not is_penalised_thin:
        least = MIN_NETWORK_RMS if rms else ZERO_MATRIX_RMS
    else:
        least = MIN_NETWORK_RMS if is_in_network and rank == 1 else MIN_REGRESSION_RMS
    return max(rms, least)


#: The share of the way that the size moves towards growing weights in one step, at the most.
RMS_GROWTH_RATE = 0.2


def next_param_rms(previous: float, rms: float, *, norm_growth: float) -> float:
    """Follow the weights' root mean square up, but only as far as the gradient drives it.

    Noise also makes weights grow. If the rate grew with that, it would add more noise in turn.
    """
    return previous + RMS_GROWTH_RATE * norm_growth * max(min(rms, MAX_RMS) - previous, 0.0)


# The warm-up

#: A good initialisation survives updates this short.
INITIAL_WARMUP_FACTOR = 0.02
#: The factor rises while the cosine is above this. Networks with little noise train best near it.
#: Under noise, the warm-up then takes about thirty steps.
OVERSHOOT_COSINE = -0.6
#: A new head on small features needs large weights, which the usual rate would take long to reach.
#: While its cosine is above this, its warm-up runs ahead at the next speed, and goes past 1.
LAGGING_HEAD_COSINE, HEAD_SPEED = 0.25, 3.0
HIGHEST_HEAD_FACTOR = 16.0


def next_warmup(
    previous: float,
    *,
    grad_cosine_ema: float,
    grad_cosine: float,
    is_settling: bool,
    has_converged: bool,
    is_head: bool,
) -> tuple[float, float]:
    """Return the new factor, and its multiplier, which is below 1 after steps that overshoot."""
    speed = cosine_speed(grad_cosine_ema, OVERSHOOT_COSINE)
    if is_settling:
        # Updates below the weights' rounding leave the gradient unchanged. The moving average
        # would go on raising the rate long after they had begun to overshoot.
        speed = min(speed, COSINE_SPEED * (grad_cosine - OVERSHOOT_COSINE))
    if has_converged:  # A higher rate would gain nothing, and in the end be unstable.
        speed = min(speed, 0.0)
    growth, ceiling = math.exp(speed), 1.0
    if is_head:
        head_growth = math.exp(HEAD_SPEED * (grad_cosine_ema - LAGGING_HEAD_COSINE))
        growth = max(growth, head_growth)
        ceiling = min(max(previous * head_growth, 1.0), HIGHEST_HEAD_FACTOR)
    return min(max(previous * growth, 1e-20), ceiling), growth


# Boosts for weights that have far to go

#: The boost over the norm's growth, and the most that it adds.
GROWTH_BOOST, MAX_GROWTH_BOOST = 50.0, 8.0
#: At a cosine of this the steps are too long already, and there is no boost.
OSCILLATION_COSINE = -0.15


def growth_boost(norm_growth: float, relative_sensitivity: float, least_cosine: float) -> float:
    """Return a factor of at least 1 for weights that were initialised too small.

    A loss that wants larger outputs drives every layer outwards. The most sensitive one gets most
    of the boost, so that a new head grows before the adapters below it are bent to do so.

    ``least_cosine`` is the parameter's own cosine or its network's, whichever is lower. Boosting a
    calm layer while the others oscillate would throw the whole network off.
    """
    gate = min(max(1 - least_cosine / OSCILLATION_COSINE, 0.0), 1.0)
    return 1.0 + gate * relative_sensitivity * min(GROWTH_BOOST * norm_growth, MAX_GROWTH_BOOST)


#: The boost at the start, under a penalty that is strong beside the noise.
PENALTY_BOOST = 5.0
#: It halves at this noise ratio, and after this many steps.
WEAK_PENALTY_NOISE_RATIO, PENALTY_BOOST_STEPS = 450.0, 200.0


def penalty_boost(noise_ratio_ema: float, decay_step: float) -> float:
    """Return what a penalty adds to a new layer's boost: it has to move most weights to zero."""
    weakness = 1 + (noise_ratio_ema / WEAK_PENALTY_NOISE_RATIO) ** 2
    return PENALTY_BOOST / (weakness * (1 + decay_step / PENALTY_BOOST_STEPS))


#: The boost over the share of zeros.
PRUNING_BOOST = 1.7


def pruning_boost(sparsity: float) -> float:
    """Return the factor for a new layer that is pruned, and must relearn with fewer weights."""
    return 1 + PRUNING_BOOST * sparsity
