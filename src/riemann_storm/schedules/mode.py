"""The kind of problem that a parameter poses. It is derived in each step, and never saved."""

from enum import Enum

from .._method.block import Member
from ..geometry import Geometry
from ..penalties import Term
from .base import Setting
from .state import AutoState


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


#: This name stands for a mode of the preconditioned step, in a new layer beside pretrained ones.
NEW_HEAD = "new head"
#: A matrix whose shorter side is at least this long counts as a network's layer.
MIN_LAYER_RANK = 10


def of(name: str | None, member: Member, setting: Setting) -> Mode:
    """Return the mode that the user has named, or guess it from what the first step has found."""
    state: AutoState = member.schedule_state
    if name not in (None, NEW_HEAD):
        return Mode(name)
    if state.is_subspace_loss:
        is_penalised = setting.terms or state.target_sparsity or state.has_mask
        has_searched = state.decay_step > 0  # A descent leaves that count at 0.
        return Mode.SUBSPACE_SEARCH if is_penalised or has_searched else Mode.SUBSPACE_DESCENT
    if not member.geometry.embedded:
        return Mode.FOREIGN_METRIC
    if setting.is_composed and not state.is_whole_network:
        return Mode.COMPOSITE
    if member.rank >= MIN_LAYER_RANK:
        return Mode.NETWORK_LAYER
    return Mode.SMALL_NETWORK_PARAMETER if state.is_in_network else Mode.REGRESSION


def is_layer(rank: int) -> bool:
    """Whether a matrix with this shorter side counts as a network's layer."""
    return rank >= MIN_LAYER_RANK


def check_name(name: object) -> None:
    """Raise unless it is None or the name of a mode."""
    if name not in (None, *(names := [*(mode.value for mode in Mode), NEW_HEAD])):
        raise ValueError(f"mode must be None or one of {names}, not {name!r}.")


def is_subspace(name: str) -> bool:
    return name in (Mode.SUBSPACE_SEARCH.value, Mode.SUBSPACE_DESCENT.value)


def objection(name: str, geometry: Geometry, terms: list[Term], is_pruned: bool) -> str | None:
    """Return why the mode of this name cannot serve such a parameter, if it cannot."""
    is_composed = any(term._is_composed for term in terms)
    if name == Mode.FOREIGN_METRIC.value:
        return f"{geometry.name} has no metric of its own" if geometry.embedded else None
    if not (geometry.embedded or (geometry.compact and is_subspace(name))):
        return f"{geometry.name} has a metric of its own, which this mode does not respect"
    if name == Mode.COMPOSITE.value and not is_composed:
        return "its group has no Composed term"
    if is_subspace(name) and not geometry.compact:
        return "the mode needs a Stiefel or Sphere parameter, whose norm sets the step's length"
    if is_subspace(name) and is_composed:
        return "the mode has no rules for a Composed term"
    if name == Mode.SUBSPACE_DESCENT.value and (terms or is_pruned):
        return "the mode takes no penalty, whereas 'subspace search' does"
    return None
