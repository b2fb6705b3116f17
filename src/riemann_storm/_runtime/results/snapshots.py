"""Each parameter as its next step would find it, with its terms bound to it. Nothing is changed."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor

from ..._method import dual, mapped
from ..._method.average import finishing_point
from ..._method.block import Block
from ..._method.coupling import Coupling, DualWeights, MappedCoupling, couple
from ..setup import param_state
from ..setup.bucket import Bucket
from ..setup.groups import Group
from ..setup.param_state import OptimizerState

BoundTerm = tuple[Coupling, DualWeights]


class View(Enum):
    """What a snapshot's blocks have for their point and their gradient."""

    #: The weights, and the running estimate.
    ESTIMATE = auto()
    #: The weights, and their ``.grad``.
    GRAD = auto()
    #: The average of the weights, and the running estimate.
    AVERAGE = auto()


class Snapshot(NamedTuple):
    """Lone blocks, each with its last iterate."""

    iterates: dict[Block, Tensor]
    terms: list[BoundTerm]

    def plain_terms(self, block: Block) -> list[BoundTerm]:
        """Those that act on this block with no map."""
        return [(own, w) for own, w in self.terms if own.owner is block and own.is_plain]


def snapshots(group: Group, states: OptimizerState, view: View) -> Iterator[Snapshot]:
    """The group's parameters, as few at a time as their schedule and terms allow."""
    chosen = group.moving() if view is View.GRAD else _started(group, states, view)
    together = group.is_composed or not group.schedule._is_per_parameter
    for positions in [chosen] if together and chosen else [[at] for at in chosen]:
        iterates = {}
        for position in positions:
            bucket = Bucket.alone(group, position, param_state.current(group, position, states))
            block = bucket.block
            iterates[block] = block.x
            block.gradient = bucket.gradient() if view is View.GRAD else block.state.estimate
            block.x = finishing_point(block) if view is View.AVERAGE else block.x
        # One that has only been pruned so far has no dual variable to ask.
        bound = [block for block in iterates if view is View.GRAD or block.schedule_state.step]
        setting = group.setting()
        for block in bound:
            block.plan = group.schedule._plan_ahead(block.members[0], setting)
        couplings = couple(group.terms, bound, setting.parameters) if bound else []
        dual.end_round(bound, couplings)
        for own in couplings:
            if isinstance(own, MappedCoupling) and own.owner.plan.mapped is not None:
                mapped.begin(own, own.owner.plan.mapped)
        yield Snapshot(iterates, [(own, dual.weights_of(own)) for own in couplings])


def _started(group: Group, states: OptimizerState, view: View) -> list[int]:
    """The parameters that have moved. One that has since been frozen is still owed its zeros."""
    positions = group.trained()
    if view is View.AVERAGE and group.can_make_zeros:
        positions += [at for at, p in enumerate(group.parameters) if not p.requires_grad]
    records = ((at, states.get(group.parameters[at], {})) for at in positions)
    return [at for at, record in records if record.get("step") or record.get("current_sparsity")]
