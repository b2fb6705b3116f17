"""What the first step infers about each parameter: pretrained or new, embedding or not."""

from collections.abc import Sequence

from ..._method.block import Member
from ..._method.initial_stats import MOST_VECTORS
from ..mode import NEW_HEAD, Mode, is_layer
from ..state import AutoState

#: One or two large matrices can be an image, a basis or a factorisation. From this many parameters
#: on they are a network, unless all are orthogonal and a ``Composed`` term is the whole objective.
MIN_NETWORK_PARAMETERS = 3


def classify(newcomers: Sequence[Member], declared: Sequence[bool | None]) -> None:
    """Describe the parameters that take their first step together.

    ``declared`` is what the user has said about each being pretrained, if anything.
    """
    is_network = any(is_layer(member.rank) for member in newcomers)
    is_free = any(m.stats.grad_norm or not m.geometry.compact for m in newcomers)
    is_whole_network = is_network and is_free and len(newcomers) >= MIN_NETWORK_PARAMETERS
    pairs = list(zip(newcomers, vote(newcomers, declared), strict=True))
    new_layers = sum(is_layer(member.rank) and not is_pretrained for member, is_pretrained in pairs)
    has_head = new_layers < MIN_NETWORK_PARAMETERS and any(verdict for _, verdict in pairs)
    for member, is_pretrained in pairs:
        state: AutoState = member.schedule_state
        state.is_pretrained, state.is_head = is_pretrained, has_head and not is_pretrained
        state.is_in_network, state.is_whole_network = is_network, is_whole_network
        is_table = is_embedding(member.shape, member.stats.zero_grad_rows)
        state.is_embedding = is_table and not member.geometry.compact


def overrule(state: AutoState, mode: str | None, pretrained: bool | None) -> None:
    """Put what the user has said in the place of the guesses."""
    pretrained = False if mode == NEW_HEAD else pretrained
    if pretrained is not None and pretrained != state.is_pretrained:
        state.is_pretrained, state.is_head = pretrained, False
        state.finetune_factor, state.steering_step, state.slope_square_ema = 1.0, 0, 0.0
    if mode is not None:
        state.is_head = mode == NEW_HEAD
        state.is_in_network = mode not in (Mode.REGRESSION.value, Mode.COMPOSITE.value)
        state.is_whole_network = state.is_in_network and (state.is_whole_network or state.is_head)


#: A few vectors can be built by hand to look trained, so it takes this many for them to vote.
MIN_TRAINED_VECTORS = 3


def vote(members: Sequence[Member], declared: Sequence[bool | None]) -> list[bool]:
    """Return whether each parameter is pretrained. One that is unclear goes with the majority."""
    verdicts = [
        looks_pretrained(member) if said is None else said
        for member, said in zip(members, declared, strict=True)
    ]
    unclear = [m for m, verdict in zip(members, verdicts, strict=True) if verdict is None]
    vectors = sum(m.rank == 1 and m.stats.structure > 1 and not m.geometry.compact for m in unclear)
    trained = verdicts.count(True) + (vectors if vectors >= MIN_TRAINED_VECTORS else 0)
    majority = trained > verdicts.count(False)
    return [majority if verdict is None else verdict for verdict in verdicts]


#: A pretrained matrix has a correlation over ``1 + PRETRAINED_MARGIN / rank``, which is six
#: standard deviations of a random initialisation's.
PRETRAINED_MARGIN = 12.0
#: An orthogonal initialisation has less than this. Training can leave a matrix anywhere between.
ORTHOGONAL_CORRELATION = 0.1


def looks_pretrained(member: Member) -> bool | None:
    """Return None where that is unclear, as for a vector or a matrix that is held orthogonal."""
    stats = member.stats
    if stats.is_constant:
        return False
    if member.geometry.compact:
        return None
    if member.rank > 1:
        margin = PRETRAINED_MARGIN / min(member.rank, MOST_VECTORS)
        if ORTHOGONAL_CORRELATION < stats.structure < 1 - margin:
            return None
        return stats.structure > 1 + margin
    is_layer_with_one_output = len(member.shape) > 1 and member.shape[0] == 1 < member.shape[1]
    return False if is_layer_with_one_output and stats.structure <= 1 else None


#: A table of embeddings has at least this many rows, and over this share has no first gradient.
MIN_EMBEDDING_ROWS, MIN_UNUSED_ROWS = 10, 0.2


def is_embedding(shape: Sequence[int], zero_grad_rows: float) -> bool:
    """Return whether a parameter is a table of which each batch looks up only some rows."""
    is_long = len(shape) == 2 and shape[0] >= MIN_EMBEDDING_ROWS
    return is_long and MIN_UNUSED_ROWS < zero_grad_rows < 1
