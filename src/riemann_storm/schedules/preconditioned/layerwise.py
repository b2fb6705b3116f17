"""Layer-wise learning rates, which even out how much each layer's update changes the loss.

The queries of a new attention layer are a hundredth as sensitive as their neighbours, and a
recurrent weight tens of times as much.
"""

import math
import statistics
from collections.abc import Sequence
from operator import itemgetter

from ..._method.block import Member
from ..history import excess_norm_growth
from ..mode import is_layer
from ..state import AutoState


def compare(members: Sequence[Member]) -> None:
    """Set the part of each parameter's state that depends on the other parameters."""
    states: list[AutoState] = [member.schedule_state for member in members]
    sensitivities = [
        sensitivity(state.finetune_factor * state.param_rms, member.root_size, state.grad_norm_ema)
        for member, state in zip(members, states, strict=True)
    ]
    rows = list(zip(members, states, sensitivities, strict=True))
    logarithms = [math.log(own) for member, _, own in rows if own and member.rank > 1]
    median = math.exp(statistics.median(logarithms or [0.0]))
    # Pretrained weights have their size already, so they take no part in the growth boost.
    new = [row for row in rows if not row[1].is_pretrained]
    leader, state, highest = max(new or rows, key=itemgetter(2))
    is_growing = excess_norm_growth(state.norm_growth_ema, leader.root_size) > 0
    cosines = [s.grad_cosine_ema for s in states if s.is_whole_network and not s.is_pretrained]
    network_cosine = statistics.median(cosines or [1.0])
    for member, state, own in rows:
        state.network_cosine = network_cosine
        if state.is_pretrained:
            state.relative_sensitivity = 0.0
        elif own and (state.is_in_network or member.rank == 1):
            relative = state.relative_sensitivity = own / highest
            if not state.is_in_network:
                state.layerwise_factor = waiting_factor(relative) if is_growing else 1.0
        if own and is_layer(member.rank):
            least = min_layerwise_factor(
                rms_ratio=member.stats.param_norm / member.root_size / state.param_rms,
                is_orthogonal=member.geometry.compact,
                was_constant=bool(member.stats.is_constant),
            )
            state.layerwise_factor = layerwise_factor(median / own, least, state.is_pretrained)


def sensitivity(update_rms: float, root_size: float, grad_norm_ema: float) -> float:
    """Return a bound on the change of the loss under an update of that size.

    Pretrained layers count with their small share of the rate, or any head would look insensitive.
    """
    return update_rms * root_size * grad_norm_ema


#: The most by which an insensitive layer is sped up, unless it is pretrained.
MAX_LAYERWISE_FACTOR = 4.0
#: A layer is slowed only if it is over this many times as sensitive as the median matrix.
ORDINARY_SENSITIVITY = 2.0


def layerwise_factor(median_over_own: float, least: float, is_pretrained: bool) -> float:
    """Return the factor on a layer's rate, from the median sensitivity over the layer's own."""
    if median_over_own > 1:
        return min(math.sqrt(median_over_own), 1.0 if is_pretrained else MAX_LAYERWISE_FACTOR)
    return min(max(ORDINARY_SENSITIVITY * median_over_own, least), 1.0)


#: The most by which a sensitive layer is slowed.
MIN_LAYERWISE_FACTOR = 0.02


def min_layerwise_factor(*, rms_ratio: float, is_orthogonal: bool, was_constant: bool) -> float:
    """Return how far a layer may be slowed, given its true size over its ``param_rms``.

    A free matrix keeps the rate of its true size, because any head looks sensitive beside small
    adapters. The size of an orthogonal one was not chosen for its place, so it says nothing.
    """
    if is_orthogonal:
        return MIN_LAYERWISE_FACTOR
    return 1.0 if was_constant else max(rms_ratio, MIN_LAYERWISE_FACTOR)


def waiting_factor(relative_sensitivity: float) -> float:
    """Return the factor of a regression's vector while the most sensitive parameter still grows.

    Otherwise a scale, such as a learned curvature, would run away to make up for weights that
    started too small. Thin matrices do not wait, because a model's adapters must all grow at once.
    """
    return max(math.sqrt(relative_sensitivity), MIN_LAYERWISE_FACTOR)
