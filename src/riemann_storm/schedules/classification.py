"""What the first step infers about each parameter: pretrained or new, embedding or not."""

import statistics
from collections.abc import Sequence

from .._method.block import Member
from .._method.initial_stats import MOST_VECTORS
from .mode import is_layer
from .state import Changes

#: One or two large matrices can be an image, a basis or a factorisation. From this many parameters
#: on they are a network, unless all are orthogonal and a ``Composed`` term is the whole objective.
MIN_NETWORK_PARAMETERS = 3


def classify(newcomers: Sequence[Member]) -> list[Changes]:
    """Return the state of parameters that take their first step together.

    One that looks neither pretrained nor new goes with the majority.
    """
    verdicts = [
        looks_pretrained(m.stats.correlation, m.rank, bool(m.stats.is_constant), m.geometry.compact)
        for m in newcomers
    ]
    widths = [m.rank for m, verdict in zip(newcomers, verdicts, strict=True) if verdict]
    pretrained, new = len(widths), verdicts.count(False)
    limit = finetune_limit(statistics.median(widths)) if widths else 1.0
    is_network = any(is_layer(member.rank) for member in newcomers)
    is_free = any(m.stats.grad_norm or not m.geometry.compact for m in newcomers)
    is_whole_network = is_network and is_free and len(newcomers) >= MIN_NETWORK_PARAMETERS
    found = []
    for member, verdict in zip(newcomers, verdicts, strict=True):
        is_pretrained = pretrained > new if verdict is None else verdict
        is_new = (verdict is False and pretrained > new) or 2 * new >= len(newcomers)
        found.append(
            {
                "is_pretrained": is_pretrained,
                "finetune_limit": limit if is_pretrained else 1.0,
                "warmup_strictness": warmup_strictness(is_pretrained, is_new, new + pretrained > 0),
                "is_in_network": is_network,
                "is_whole_network": is_whole_network,
                "is_embedding": not member.geometry.compact
                and is_embedding(member.shape, member.stats.zero_grad_rows),
            }
        )
    return found


#: A pretrained matrix has a correlation over ``1 + PRETRAINED_MARGIN / rank``, which is six
#: standard deviations of a random initialisation's.
PRETRAINED_MARGIN = 12.0


def looks_pretrained(
    correlation: float, rank: int, is_constant: bool, is_orthogonal: bool
) -> bool | None:
    """Return None for a vector or an orthogonal matrix, which training leaves looking the same."""
    if is_constant:
        return False
    if rank < 2 or is_orthogonal:
        return None
    return correlation > 1 + PRETRAINED_MARGIN / min(rank, MOST_VECTORS)


#: A pretrained model of this width may have the full learning rate.
FULL_RATE_WIDTH = 16.0


def finetune_limit(width: float) -> float:
    """Return the largest share of the learning rate for pretrained matrices of this width."""
    return min(FULL_RATE_WIDTH / width, 1.0)


#: The strictness when no parameter looks either new or pretrained.
UNKNOWN_STRICTNESS = 0.1


def warmup_strictness(is_pretrained: bool, is_new: bool, has_any_verdict: bool) -> float:
    """Return 0 for weights that are clearly new, and up to 1 for any that may be worth keeping."""
    if is_new and not is_pretrained:
        return 0.0
    return 1.0 if has_any_verdict else UNKNOWN_STRICTNESS


#: A table of embeddings has at least this many rows, and over this share has no first gradient.
MIN_EMBEDDING_ROWS, MIN_UNUSED_ROWS = 10, 0.2


def is_embedding(shape: Sequence[int], zero_grad_rows: float) -> bool:
    """Return whether a parameter is a table of which each batch looks up only some rows."""
    is_long = len(shape) == 2 and shape[0] >= MIN_EMBEDDING_ROWS
    return is_long and MIN_UNUSED_ROWS < zero_grad_rows < 1
