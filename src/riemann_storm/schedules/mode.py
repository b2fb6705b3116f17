"""The kind of problem that a parameter poses. It is derived in each step, and never saved."""

from enum import Enum


class Mode(Enum):
    """The first three take the preconditioned step, and the last three a step with ``P = I``."""

    #: A matrix that is large enough to be a network's layer.
    NETWORK_LAYER = "network layer"
    #: A bias, a normalisation weight or a thin matrix, beside such a layer.
    SMALL_NETWORK_PARAMETER = "small network parameter"
    #: A vector or a thin matrix with no such layer beside it. It is expected to reach a minimum.
    REGRESSION = "regression"
    #: A problem that is built around a ``Composed`` term, as opposed to a network that has one.
    COMPOSITE = "composite"
    #: The loss depends only on a subspace, and a penalty picks the basis, as in sparse PCA.
    SUBSPACE_SEARCH = "subspace search"
    #: The same loss with no penalty, as in PCA.
    SUBSPACE_DESCENT = "subspace descent"
    #: A manifold with a metric of its own, in which entries cannot be scaled one by one.
    FOREIGN_METRIC = "foreign metric"


#: A matrix whose shorter side is at least this long counts as a network's layer.
MIN_LAYER_RANK = 10


def mode_of(
    *,
    has_second_moment: bool,
    is_subspace_loss: bool,
    was_penalised: bool,
    is_composed: bool,
    rank: int,
    is_in_network: bool,
    is_whole_network: bool,
) -> Mode:
    """Pick the mode. ``was_penalised`` says whether a penalty or a mask has ever been there."""
    if not has_second_moment:
        if not is_subspace_loss:
            return Mode.FOREIGN_METRIC
        return Mode.SUBSPACE_SEARCH if was_penalised else Mode.SUBSPACE_DESCENT
    if is_composed and not is_whole_network:
        return Mode.COMPOSITE
    if is_layer(rank):
        return Mode.NETWORK_LAYER
    return Mode.SMALL_NETWORK_PARAMETER if is_in_network else Mode.REGRESSION


def is_layer(rank: int) -> bool:
    """Whether a matrix with this shorter side counts as a network's layer."""
    return rank >= MIN_LAYER_RANK
