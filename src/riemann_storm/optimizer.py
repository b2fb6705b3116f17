"""The ``torch.optim`` face of StoRADA-RM."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, overload

import torch
from torch import Tensor, nn
from torch.optim.optimizer import (
    Optimizer,
    ParamsT,
    _global_optimizer_post_hooks,
    _global_optimizer_pre_hooks,
)

from . import checkpoint, replay, solution, transaction
from ._geoopt import geoopt
from ._tensors import full_precision
from .groups import Group
from .penalties import Term
from .schedules import AutoSchedule, Schedule

_Loss = TypeVar("_Loss")


class StoRADARM(Optimizer):
    """Minimise ``f(x) + h(A(x))`` with ``x`` on a manifold.

    You backpropagate the smooth loss ``f`` as usual, and the optimizer handles the penalty
    ``h``. Call :meth:`sparsify` at the end for exact zeros.

    Args:
        params: parameters, named parameters or groups. A group may set its own ``lr``,
            ``penalty``, ``schedule`` and ``manifold``.
        lr: scales every move. Keep 1 from a random start; use about 0.01 to fine-tune.
        penalty: a penalty, or a list of them to add up. Like ``weight_decay``, it acts on
            every parameter of its group.
        schedule: :class:`AutoSchedule` (the default) or :class:`PaperSchedule`.
        manifold: a geoopt manifold for plain parameters. A ``ManifoldParameter`` keeps its
            own, and any other parameter is Euclidean.
        variance_reduction: whether ``step(closure)`` also runs the closure at the previous
            point. If False it runs once, and adds to the gradients that are there.
        model: a module whose buffers, such as BatchNorm statistics, are put back after that
            extra run and after a failed step.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        penalty: Term | Sequence[Term] | None = None,
        schedule: Schedule | None = None,
        manifold: geoopt.Manifold | None = None,
        variance_reduction: bool = True,
        model: nn.Module | None = None,
    ) -> None:
        if not (model is None or isinstance(model, nn.Module)):
            raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}.")
        self.variance_reduction = variance_reduction
        self._model = model
        self._start_checked = False
        self._last_step_failed = False
        schedule = AutoSchedule() if schedule is None else schedule
        defaults = {"lr": lr, "penalty": penalty, "schedule": schedule, "manifold": manifold}
        super().__init__(params, defaults)

    def __getstate__(self) -> dict[str, Any]:
        own = ("variance_reduction", "_model", "_start_checked", "_last_step_failed")
        return super().__getstate__() | {name: getattr(self, name) for name in own}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, or raise and add nothing. A tied parameter listed twice counts once."""
        super().add_param_group(param_group)
        options = self.param_groups.pop()
        parameters = options["params"]
        firsts = sorted({p: i for i, p in reversed(list(enumerate(parameters)))}.values())
        for key in {"params", "param_names"} & options.keys():
            options[key] = [options[key][i] for i in firsts]
        with full_precision():
            Group(options, len(self.param_groups)).check()
        self.param_groups.append(options)
        self._start_checked = False
        replay.mark_gradients_seen(parameters)

    @staticmethod
    def profile_hook_step(func: Callable[..., Any]) -> Callable[..., Any]:
        """torch's wrapper around ``step``, entered only while a hook or a profiler is active.

        Its profiler label alone costs a tenth of a step on a small matrix.
        """
        observed = Optimizer.profile_hook_step(func)

        @functools.wraps(func)
        def step(self: Optimizer, *args: Any, **kwargs: Any) -> Any:
            is_observed = (
                self._optimizer_step_pre_hooks
                or self._optimizer_step_post_hooks
                or _global_optimizer_pre_hooks
                or _global_optimizer_post_hooks
                or torch.autograd._profiler_enabled()
            )
            return (observed if is_observed else func)(self, *args, **kwargs)

        return step

    def _groups(self) -> list[Group]:
        return [Group(options, index) for index, options in enumerate(self.param_groups)]

    @overload
    def step(self, closure: None = None) -> None: ...

    @overload
    def step(self, closure: Callable[[], _Loss]) -> _Loss: ...

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the closure's loss at the current point.

        A step whose gradient is not finite is skipped with a warning. A skipped step, or
        one that raises, leaves the weights and the state as they were.

        Args:
            closure: computes the loss and calls ``backward()``. It runs twice, at the previous
                and at the current weights, and must use the same batch both times.
        """
        groups = self._groups()
        parameters = [p for group in groups for p in group.parameters]
        if not self._start_checked:  # the weights may have been replaced since construction
            with full_precision():
                for group in groups:
                    group.check()
            self._start_checked = True

        if closure is None:
            loss, moves = None, transaction.plan(groups, self.state, {})
        else:
            loss, moves = self._plan_with_closure(groups, parameters, closure)
        if moves is not None:
            transaction.commit(moves, self.state, keep_previous=self.variance_reduction)
        replay.mark_gradients_seen(parameters)
        return loss

    def _plan_with_closure(
        self, groups: list[Group], parameters: list[Tensor], closure: Callable[[], Any]
    ) -> tuple[Any, transaction.Plan | None]:
        if replay.called_by_grad_scaler():
            raise RuntimeError(
                "GradScaler cannot unscale the gradients that a closure makes. Call backward() "
                "yourself and then scaler.step(optimizer) without a closure, or use bfloat16."
            )
        runs = replay.Replay(closure, parameters, self._model)
        moves = None
        try:
            if self.variance_reduction:
                accumulated = replay.unseen_gradient_flags(parameters)
                loss, previous_gradients = runs.twice(self._previous_points(parameters))
            else:
                loss, previous_gradients, accumulated = runs.once(), {}, []
            if all(p.grad is None for p in parameters) and not any(g.is_composed for g in groups):
                raise RuntimeError(
                    "The closure produced no gradient. It must call backward() on a loss that "
                    "depends on the optimizer's parameters."
                )
            moves = transaction.plan(groups, self.state, previous_gradients, accumulated)
        finally:
            if moves is None:
                # Rewinding twice in a row would trap a closure that draws its own bad batch.
                runs.undo(rewind_random=not self._last_step_failed)
            self._last_step_failed = moves is None
        return loss, moves

    def _previous_points(self, parameters: list[Tensor]) -> dict[Tensor, Tensor]:
        known = (p for p in parameters if p.requires_grad and "previous" in self.state.get(p, ()))
        return {p: self.state[p]["previous"] for p in known}

    @torch.inference_mode(False)  # a Composed term needs autograd
    @torch.no_grad()
    def sparsify(self) -> list[solution.SparsifyReport]:
        """Set the zeros that the penalties have found, and keep every parameter on its manifold.

        Returns one report for each parameter, in the order of the groups. If a manifold has
        no room for all the zeros, as can happen early in a run, the parameter gets those
        that fit, with a warning. Training can go on afterwards.
        """
        groups = self._groups()
        with full_precision():
            results = [r for group in groups for r in solution.sparse_points(group, self.state)]
        if incomplete := [report.name for _, report in results if not report.complete]:
            warnings.warn(
                "sparsify() found no point on the manifold with all the proposed zeros for "
                f"{', '.join(incomplete)}, and set only those that fit. Train for longer, or "
                "lower the penalty's strength.",
                RuntimeWarning,
                stacklevel=4,  # past the two decorators
            )
        parameters = (p for group in groups for p in group.parameters)
        for parameter, (point, _) in zip(parameters, results, strict=True):
            if point.data_ptr() != parameter.data_ptr():
                parameter.copy_(point)
        torch.clear_autocast_cache()
        return [report for _, report in results]

    @torch.no_grad()
    def penalty_value(self) -> Tensor:
        """``h(A(x))`` summed over the groups, as a tensor with no dimensions and no gradient."""
        groups = self._groups()
        total = next(p for group in groups for p in group.parameters).new_zeros(()).float()
        with full_precision():
            values = [value for group in groups for value in solution.penalty_values(group)]
        return sum((value.to(total.device) for value in values), total)

    @torch.inference_mode(False)  # a Composed term needs autograd
    @torch.no_grad()
    def stationarity(self) -> solution.Stationarity:
        """The residuals ``(gradient, gap)``. The first includes the estimate's minibatch noise."""
        with full_precision():
            return solution.stationarity(self._groups(), self.state)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state as plain data, which loads with ``weights_only=True``."""
        return checkpoint.export(super().state_dict(), self._groups())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from :meth:`state_dict`, or raise ValueError and change nothing.

        Rates, strengths and schedule constants come from the checkpoint. Functions and
        manifolds stay those of this optimizer.
        """
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = dict(state_dict)
            state_dict = hook(self, state_dict) or state_dict
        groups = self._groups()
        checkpoint.restore(state_dict, groups, self.state)
        self._start_checked = False
        replay.mark_gradients_seen(p for group in groups for p in group.parameters)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)
