"""Keeping track of an optimizer's parameters, which users and frameworks replace at any time."""

from typing import Any

import torch

from ...geometry import constraints
from .. import torch_internals
from ..distributed.sharding import Replicas, is_sharded
from ..precision import full_precision
from ..stepping import closures
from .groups import Group, flattened_error
from .param_state import OptimizerState


class ParamRegistry:
    """It holds no parameter, so one that leaves the groups is freed."""

    def __init__(self) -> None:
        self.replicas = Replicas()
        #: By group and position: the identity, shape and manifold of a constrained parameter.
        self._manifolds: dict[tuple[int, int], tuple[int, torch.Size, Any]] = {}
        self._checked: list[int] | None = None

    def recheck(self) -> None:
        """Check the weights before the next step."""
        self._checked = None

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
        closures.mark_gradients_seen(group.parameters)

    def groups(
        self, param_groups: list[dict[str, Any]], states: OptimizerState | None = None
    ) -> list[Group]:
        """Given the ``states``, parameters that are new in their places are checked."""
        identities = [id(p) for options in param_groups for p in options["params"]]
        if identities != self._checked:
            constraints.reattach_all()
        self._restore_manifolds(param_groups)
        groups = [Group(options, index) for index, options in enumerate(param_groups)]
        if states is not None and identities != self._checked:
            if torch_internals.called_by_deepspeed_zero():
                raise flattened_error("The model", "DeepSpeed ZeRO")
            self._manifolds.clear()
            for group in groups:
                self._check(group, states)
            self._checked = identities
        return groups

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
