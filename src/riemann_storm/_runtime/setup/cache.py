"""The groups and blocks of an optimizer, which are kept for as long as they hold.

Users and frameworks may change anything between two steps without telling the optimizer. So each
kept thing comes with a signature of what it was built from, which is cheap to take again:

- the groups, with their options and their parameters' identities, shapes and devices;
- a group's buckets, with which parameters move and how far each has come (``bucketing.py``);
- a bucket's views, with the identities and addresses of the state's tensors (``bucket.py``).
"""

from collections.abc import Container, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..._kernels.choice import Choice
from ...geometry import constraints
from ...penalties import Penalty
from .. import torch_internals
from ..distributed.sharding import Replicas, is_sharded
from ..precision import full_precision
from ..stepping.edits import Edits
from . import bucketing, param_state
from .bucket import Bucket
from .groups import Group, flattened_error
from .options import INPUT_DIMS, NORM_DIMS
from .param_state import OptimizerState, ParamState
from .ties import address_of, find_ties


class SetupCache:
    """Between steps it keeps no tensor of the state alive."""

    def __init__(self) -> None:
        self.fused: bool | None = None
        self.replicas = Replicas()
        #: By group and position: the identity, shape and manifold of a constrained parameter.
        self._manifolds: dict[tuple[int, int], tuple[int, torch.Size, Any]] = {}
        self.edits = Edits()
        #: The identities of the parameters that the last step moved. With None, the state tells.
        self.moved: Container[int] | None = None
        self.clear()

    def clear(self) -> None:
        """Build everything anew in the next step, and check the weights then."""
        self._signature: list[Any] | None = None
        self._groups: list[Group] = []
        self._checked: list[int] | None = None
        #: Each parameter that lies in another's memory, with that one, and where all of them lay.
        self.ties: dict[Tensor, Tensor] = {}
        self._addresses: list[int] | None = None
        #: By group: the progress of its moving parameters, and their buckets.
        self._buckets: dict[int, tuple[Mapping[int, Any], list[Bucket]]] = {}

    @torch.inference_mode(False)
    @torch.no_grad()
    def admit(self, options: dict[str, Any], index: int, states: OptimizerState) -> None:
        """Check a new group."""
        constraints.reattach_all()
        group = Group(options, index)
        joint = [t for t in (*group.terms, group.sparsity) if getattr(t, "joint", False)]
        if joint and self.replicas.exist:
            raise ValueError(
                f"{joint[0]!r} needs all of its group's parameters, but ZeroRedundancyOptimizer "
                "gives each rank only some. Use StoRADARM directly, with DistributedDataParallel "
                "or fully_shard."
            )
        # Masked weights are loaded before the state that says so.
        self._check(group, states, may_have_mask=True)

    def read_groups(self, param_groups: list[dict[str, Any]]) -> list[Group]:
        """Return the groups as they are now, for anything but a step."""
        if _identities(param_groups) != self._checked:
            constraints.reattach_all()
        self._restore_manifolds(param_groups)
        return self._with_ties(
            [Group(options, index) for index, options in enumerate(param_groups)]
        )

    def _with_ties(self, groups: list[Group]) -> list[Group]:
        addresses = [address_of(p) * p.requires_grad for group in groups for p in group.parameters]
        if addresses != self._addresses:
            self.ties, self._addresses = find_ties(groups), addresses
        for group in groups:
            group.tied = self.ties
        return groups

    def groups(self, param_groups: list[dict[str, Any]], states: OptimizerState) -> list[Group]:
        """Return the groups for a step. Parameters that are new in their places are checked."""
        if _signature(param_groups) == self._signature:
            return self._with_ties(self._groups)
        self._addresses = None
        groups = self.read_groups(param_groups)
        if (identities := _identities(param_groups)) != self._checked:
            if torch_internals.called_by_deepspeed_zero():
                raise flattened_error("The model", "DeepSpeed ZeRO")
            self._manifolds.clear()
            for group in groups:
                self._check(group, states)
        self._signature, self._groups, self._checked = _signature(param_groups), groups, identities
        self._buckets.clear()
        return groups

    def buckets(
        self,
        group: Group,
        moving: Mapping[int, ParamState],
        closed: Container[Tensor],
        states: OptimizerState,
    ) -> list[Bucket]:
        """Return the buckets of one of ``groups()``, given the records of its moving parameters.

        ``closed`` are the parameters that have a gradient at their previous point.
        """
        progress = bucketing.progress_of(group, moving, closed)
        known, buckets = self._buckets.get(group.index, (None, []))
        if progress == known:
            return buckets
        group.check_options()
        earlier = [b for at, (_, own) in self._buckets.items() if at < group.index for b in own]
        weights = sum(p.numel() for own in self._groups for p in own.parameters if p.is_cpu)
        choice = Choice(self.fused, weights)
        buckets = bucketing.arrange(group, moving, progress, earlier, choice)
        self._buckets[group.index] = progress, buckets
        packed = {m.position for own in buckets if len(own.members) > 1 for m in own.members}
        for position, parameter in enumerate(group.parameters):
            if position not in packed and (record := states.get(parameter)):
                record.update(param_state.detach(record))
        return buckets

    def all_buckets(self) -> list[Bucket]:
        return [bucket for _, buckets in self._buckets.values() for bucket in buckets]

    def close(self) -> None:
        """End a step, and let go of the state."""
        for bucket in self.all_buckets():
            bucket.close()

    def _restore_manifolds(self, param_groups: list[dict[str, Any]]) -> None:
        """Sharding strips a manifold off, and so does a conversion under torch's swap flag."""
        for (index, position), (identity, shape, manifold) in self._manifolds.items():
            for options in param_groups[index : index + 1]:
                for p in options["params"][position : position + 1]:
                    if hasattr(p, "manifold") or p.shape != shape:
                        continue
                    if id(p) == identity or is_sharded(p):
                        constraints.attach(p, manifold)

    def _check(self, group: Group, states: OptimizerState, may_have_mask: bool = False) -> None:
        group.check_options()
        for position, p in enumerate(group.parameters):
            has_mask = states.get(p, {}).get("has_mask") or group.sparsity is not None
            with full_precision():
                group.check_point(position, has_mask, may_have_mask)
            if hasattr(p, "manifold"):
                self._manifolds[group.index, position] = id(p), p.shape, p.manifold


def _identities(param_groups: list[dict[str, Any]]) -> list[int]:
    return [id(p) for options in param_groups for p in options["params"]]


def _signature(param_groups: list[dict[str, Any]]) -> list[Any]:
    """Return all that the groups and their buckets are built from. Rates are read in each step."""
    found: list[Any] = []
    for options in param_groups:
        penalty = options["penalty"]
        terms = penalty if isinstance(penalty, (list, tuple)) else [penalty]
        # With each object goes its identity, so that a comparison never calls the user's __eq__.
        found += [(id(own), own) for own in (options["schedule"], options["manifold"], *terms)]
        found += [term._form() for term in terms if isinstance(term, Penalty)]
        found += id(options), repr(options.get("average"))
        found += *(options.get(INPUT_DIMS) or ()), *(options.get(NORM_DIMS) or ())
        found += [
            (id(p), type(p), p.dtype, p.device, is_lazy(p) or p.shape, getattr(p, "manifold", None))
            for p in options["params"]
        ]
    return found
