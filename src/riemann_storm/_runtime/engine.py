"""What an optimizer remembers about its parameters, and its two ways to take a step."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..geometry import constraints
from . import closures, compat, transaction
from . import entries as flat
from .allocation import Table, blank_entries
from .groups import Group, flattened_error
from .precision import full_precision
from .preview import Preview
from .sharding import Replicas
from .stacking import Stacker


class Engine:
    """Nothing here is saved: all of it can be rebuilt from the groups and the state."""

    def __init__(self) -> None:
        self.replicas, self.preview = Replicas(), Preview()
        self._stacker = Stacker()
        #: The parameters' own manifolds. Under torch's swap flag a conversion strips them off.
        self._manifolds: dict[Tensor, Any] = {}
        self._checked: list[int] | None = None
        self._last_step_failed = False

    def restart(self) -> None:
        """Forget what was derived from the state, and check the weights before the next step."""
        self._stacker.clear()
        self._checked = None

    @torch.inference_mode(False)
    @torch.no_grad()
    def admit(self, options: dict[str, Any], index: int, table: Table) -> None:
        """Check a new group, and create its parameters' state."""
        constraints.reattach_all()
        group = Group(options, index)
        joint = [t for t in (*group.terms, group.sparsity) if getattr(t, "joint", False)]
        if joint and self.replicas.exist:
            raise ValueError(
                f"{joint[0]!r} needs all of its group's parameters, but ZeroRedundancyOptimizer "
                "gives each rank only some. Use StoRADARM directly, with DistributedDataParallel "
                "or fully_shard."
            )
        # Weights saved with held zeros are loaded before the state that says so.
        self._check(group, table, may_hold_zeros=True)
        trained = [(at, p) for at, p in enumerate(group.parameters) if p.requires_grad]
        table.update({p: blank_entries(group, at) for at, p in trained})
        closures.mark_gradients_seen(group.parameters)

    def _check(self, group: Group, table: Table, may_hold_zeros: bool = False) -> None:
        group.check_options()
        for position, parameter in enumerate(group.parameters):
            holds_zeros = flat.holds_zeros(table.get(parameter, {})) or group.sparsity is not None
            with full_precision():
                group.check_point(position, holds_zeros, may_hold_zeros)
            if hasattr(parameter, "manifold"):
                self._manifolds[parameter] = parameter.manifold

    def groups(self, param_groups: list[dict[str, Any]]) -> list[Group]:
        for parameter, manifold in self._manifolds.items():
            if not hasattr(parameter, "manifold"):
                constraints.attach(parameter, manifold)
        return [Group(options, index) for index, options in enumerate(param_groups)]

    def _parameters(self, groups: list[Group], table: Table) -> list[Tensor]:
        """All the parameters, checked once more if they may have been replaced."""
        parameters = [p for group in groups for p in group.parameters]
        if (identities := list(map(id, parameters))) != self._checked:
            if compat.called_by_deepspeed_zero():
                raise flattened_error("The model", "DeepSpeed ZeRO")
            constraints.reattach_all()
            groups[:] = [Group(group.options, group.index) for group in groups]
            for group in groups:
                self._check(group, table)
            self._checked = identities
        return parameters

    def step(self, groups: list[Group], table: Table) -> None:
        """A step from the gradients that are there."""
        parameters = self._parameters(groups, table)
        transaction.step(groups, table, self._stacker, {}, remember=False)
        closures.mark_gradients_seen(parameters)

    def step_with(
        self,
        closure: Callable[[], Any],
        groups: list[Group],
        table: Table,
        twice: bool,
        model: nn.Module | None,
    ) -> Any:
        """A step from the gradients that ``closure`` makes, at two points if ``twice``."""
        if compat.called_by_grad_scaler():
            raise RuntimeError(
                "GradScaler cannot unscale the gradients that a closure makes. Call backward() "
                "yourself and then scaler.step(optimizer) without a closure, or use bfloat16."
            )
        if twice and self.replicas.exist:
            raise RuntimeError(
                "ZeroRedundancyOptimizer gives each rank only some parameters, so a closure cannot "
                "be run at the previous point. Pass variance_reduction=False, and clear the "
                "gradients yourself."
            )
        parameters = self._parameters(groups, table)
        runs, succeeded = closures.Replay(closure, parameters, model), False
        try:
            outside = closures.unseen_gradients(parameters) if twice else []
            loss, previous = (
                runs.twice(_previous_points(parameters, table)) if twice else (runs.once(), {})
            )
            is_empty = all(p.grad is None for p in parameters)
            if is_empty and outside and loss is None:
                # Lightning's manual optimisation: backward() came first, and the closure is idle.
                runs.restore_gradients()
                is_empty, twice, previous, outside = False, False, {}, []
            if is_empty and not any(group.is_composed for group in groups):
                _report_no_gradient(loss, table)
                succeeded = True
            else:
                succeeded = transaction.step(groups, table, self._stacker, previous, twice, outside)
        finally:
            if not succeeded:
                # Rewinding twice in a row would trap a closure that draws its own bad batch.
                runs.undo(rewind_random=not self._last_step_failed)
            self._last_step_failed = not succeeded
        closures.mark_gradients_seen(parameters)
        return loss


def _previous_points(parameters: list[Tensor], table: Table) -> dict[Tensor, Tensor]:
    points = ((p, flat.previous_point(table.get(p, {}))) for p in parameters if p.requires_grad)
    return {parameter: point for parameter, point in points if point is not None}


def _report_no_gradient(loss: Any, table: Table) -> None:
    """A loop may pass over a batch, or only update statistics, but not from its very first loss."""
    if loss is not None and not any(map(flat.steps_taken, table.values())):
        raise RuntimeError(
            "The closure produced no gradient. It must call backward() on a loss that "
            "depends on the optimizer's parameters."
        )
    warnings.warn(
        "StoRADARM skipped a step: the closure produced no gradient. If that is not intended, "
        "call backward() in it.",
        stacklevel=2,
    )
