"""The ``torch.optim`` face of StoRADA-RM."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NoReturn, TypeVar, overload

import torch
from torch import Tensor, nn
from torch.optim.optimizer import Optimizer, ParamsT

from ._geoopt import geoopt
from ._runtime import torch_internals
from ._runtime.precision import full_precision
from ._runtime.reports import ParameterSummary, SparsifyReport, Stationarity
from ._runtime.results import finishing, residuals
from ._runtime.results.preview import Preview
from ._runtime.results.snapshots import View
from ._runtime.results.summary import summarise
from ._runtime.saving import checkpoints, migration
from ._runtime.setup import options, param_state, ties
from ._runtime.setup.cache import SetupCache
from ._runtime.setup.groups import Group
from ._runtime.stepping import closures
from ._runtime.stepping.step import step
from .grouping import note_axes, param_groups
from .penalties import L1, L2, Box, GroupL1, Hinge, LInf, Max, NuclearNorm, Simplex, Sparsity, Term
from .schedules import AutoSchedule, PaperSchedule, Schedule

# Lightning's fine-tuning callback saves the live groups, and loads them with weights_only=True.
torch.serialization.add_safe_globals(
    [
        AutoSchedule,
        PaperSchedule,
        Sparsity,
        L1,
        L2,
        GroupL1,
        Hinge,
        LInf,
        Max,
        NuclearNorm,
        Box,
        Simplex,
    ]
)

_Loss = TypeVar("_Loss")


class StoRADARM(Optimizer):
    """Minimise ``f(x) + h(A(x))`` with ``x`` on a manifold.

    You backpropagate the smooth loss ``f`` as usual, and the optimizer handles the penalty
    ``h``. Call :meth:`sparsify` at the end, for the averaged weights with their exact zeros.

    Args:
        params: parameters, named parameters or groups. A group may set its own ``lr``,
            ``penalty``, ``weight_decay``, ``average``, ``pretrained``, ``schedule`` and
            ``manifold``. A whole model is split by :func:`param_groups`, so that only its layers'
            weights get ``penalty`` and ``weight_decay``.
        lr: multiplies the learning rate that the optimizer finds. Keep 1, also to fine-tune.
        penalty: a penalty, or a list of them to add up. It acts on every parameter of its group.
        weight_decay: decoupled, and as strong as in AdamW at its default rate. Parameters on a
            manifold are left alone.
        average: keep a running average of the weights, at which :meth:`sparsify` finishes.
            False saves that copy. :class:`PaperSchedule` never averages.
        pretrained: whether the weights have been trained before. Such weights start at a low
            rate, which rises only as far as the gradients support. None detects this for each
            parameter, and :meth:`summary` shows the result.
        schedule: :class:`AutoSchedule` (the default) or :class:`PaperSchedule`.
        manifold: a geoopt manifold for plain parameters. A ``ManifoldParameter`` keeps its
            own, and any other parameter is Euclidean.
        variance_reduction: whether ``step(closure)`` also runs the closure at the previous
            point. If False it runs once, and adds to the gradients that are there.
        model: a module whose buffers, such as BatchNorm statistics, are put back after that
            extra run, after a failed step, and after :meth:`preview`. Its layers also tell
            ``Sparsity`` on which axis their inputs lie.
        fused: True takes fused kernels or raises: Numba's on a CPU, and ``torch.compile`` on an
            accelerator. False takes plain torch. None takes Numba's for all but tiny problems.
            The choice changes only the speed and the rounding, and no checkpoint holds it.
    """

    def __init__(
        self,
        params: ParamsT | nn.Module,
        lr: float = 1.0,
        *,
        penalty: Term | Sparsity | Sequence[Term | Sparsity] | None = None,
        weight_decay: float = 0.0,
        average: bool = True,
        pretrained: bool | None = None,
        schedule: Schedule | None = None,
        manifold: geoopt.Manifold | None = None,
        variance_reduction: bool = True,
        model: nn.Module | None = None,
        fused: bool | None = None,
        **unknown: NoReturn,
    ) -> None:
        options.refuse_arguments(unknown)
        if isinstance(params, nn.Module) and not isinstance(params, nn.ParameterList):
            model = params if model is None else model
            params = param_groups(params, penalty=penalty, weight_decay=weight_decay)
            penalty, weight_decay = None, 0.0
        if not (model is None or isinstance(model, nn.Module)):
            raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}.")
        self.variance_reduction = variance_reduction
        self._model = model
        self._build_helpers()
        self.fused = fused
        schedule = AutoSchedule() if schedule is None else schedule
        defaults = {"lr": lr, "penalty": penalty, "schedule": schedule, "manifold": manifold}
        defaults |= {"weight_decay": weight_decay, "average": average, "pretrained": pretrained}
        super().__init__(params, defaults | checkpoints.DESCRIPTION)
        self._setup.replicas.after_loading(lambda: checkpoints.adopt(self._groups(), self.state))

    def _build_helpers(self) -> None:
        """None of this is saved: all of it can be rebuilt from the groups and the state."""
        self._setup = SetupCache()
        self._stepper, self._preview = closures.Stepper(), Preview()
        self._low_rates = options.LowRates()

    @property
    def fused(self) -> bool | None:
        """The constructor's argument, which may be set again at any time."""
        return self._setup.fused

    @fused.setter
    def fused(self, fused: bool | None) -> None:
        if not (fused is None or isinstance(fused, bool)):
            raise TypeError(f"fused must be True, False or None, not {fused!r}.")
        self._setup.fused = fused
        self._setup.clear()

    def __getstate__(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("variance_reduction", "_model")}
        # For a view, pickle would write the whole of the tensor each time.
        alone = {p: param_state.detach(r) for p, r in self.state.items() if isinstance(p, Tensor)}
        own |= {
            "state": defaultdict(dict, {**self.state, **alone}),
            "_revision": migration.REVISION,
        }
        return super().__getstate__() | own

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._build_helpers()
        self._setup.moved = None if "_revision" in state else ()
        is_old = self.defaults.get("format_version", 1) < 4
        for key in filter(torch.is_tensor, list(self.state)):
            if is_old:
                self.state[key] = migration.renamed(self.state[key])
            if "_revision" not in state:
                self.state[key] = migration.without_runaway(self.state[key])
        for group in (self.defaults, *self.param_groups):
            group.setdefault("weight_decay", 0.0)
            group.setdefault("average", True)
            group.setdefault("pretrained", None)
            group.update(checkpoints.DESCRIPTION)
        if is_old:
            migration.update_all(self._groups(), self.state)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, or raise and add nothing. A tied parameter listed twice counts once."""
        if self.param_groups and "param_names" in self.param_groups[0]:
            param_group = self._with_names(param_group)
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        options.check_keys(group)
        firsts = sorted({p: i for i, p in reversed(list(enumerate(group["params"])))}.values())
        for key in {"params", "param_names"} & group.keys():
            group[key] = [group[key][i] for i in firsts]
        if self._model is not None:
            note_axes(group, group["params"], self._model)
        self._setup.admit(group, len(self.param_groups), self.state)
        closures.mark_gradients_seen(group["params"])
        self._low_rates.note(len(self.param_groups), group["lr"])
        self.param_groups.append(group)

    def _with_names(self, group: dict[str, Any]) -> dict[str, Any]:
        """torch refuses a group without names beside those of ``param_groups``, which have them."""
        if not isinstance(group, dict) or isinstance(given := group["params"], set):
            return group  # torch has an error for these.
        named = () if self._model is None else self._model.named_parameters()
        names: dict[Tensor, str] = {p: name for name, p in named}
        group["params"] = [
            (names.get(p, f"parameter {at} of group {len(self.param_groups)}"), p)
            if isinstance(p, Tensor) and "param_names" not in group
            else p
            for at, p in enumerate([given] if isinstance(given, Tensor) else given)
        ]
        if not group["params"]:
            group["param_names"] = []
        return group

    @staticmethod
    def profile_hook_step(func: Callable[..., Any]) -> Callable[..., Any]:
        """The wrapper that torch puts around ``step``.

        The step is already vectorised, and plans on the host, so ``torch.compile`` leaves it be.
        """
        return torch_internals.never_compiled(Optimizer.profile_hook_step(func))

    def _groups(self) -> list[Group]:
        return self._setup.read_groups(self.param_groups)

    @overload
    def step(self, closure: None = None) -> None: ...

    @overload
    def step(self, closure: Callable[[], _Loss]) -> _Loss: ...

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the closure's loss at the current point.

        A step whose gradient is not finite is skipped with a warning. A skipped step, or
        one that raises, leaves the weights and the state as they were.

        Args:
            closure: computes the loss and calls ``backward()``. It runs twice, at the previous
                and at the current weights, and must use the same batch both times.
        """
        self._preview.refuse("step()")
        # The state is updated in place, so it must never consist of inference tensors.
        is_inference = torch.is_inference_mode_enabled()
        with (
            torch.inference_mode(False) if is_inference else nullcontext(),
            torch.set_grad_enabled(False),
        ):
            groups, loss = self._setup.groups(self.param_groups, self.state), None
            if closure is None:
                ties.merge_gradients(self._setup.ties)
                step(groups, self.state, self._setup, {})
            else:
                loss = self._step_with(closure, groups)
            closures.mark_gradients_seen([p for own in self.param_groups for p in own["params"]])
            self._low_rates.warn(self.param_groups, self.state)
            return loss

    def _step_with(self, closure: Callable[[], Any], groups: list[Group]) -> Any:
        if (twice := self.variance_reduction) and self._setup.replicas.exist:
            raise RuntimeError(
                "ZeroRedundancyOptimizer gives each rank only some parameters, so a closure cannot "
                "be run at the previous point. Pass variance_reduction=False, and clear the "
                "gradients yourself."
            )
        states = {p: self.state.get(p, {}) for group in self.param_groups for p in group["params"]}

        def evaluate() -> Any:
            loss = closure()
            ties.merge_gradients(self._setup.ties)
            return loss

        def take(*arguments: Any) -> bool:
            # The closure may have given lazy parameters their shapes.
            has_lazy = any(group.lazy for group in groups)
            present = self._setup.groups(self.param_groups, self.state) if has_lazy else groups
            return step(present, self.state, self._setup, *arguments)

        needs_gradient = not any(group.is_composed for group in groups)
        return self._stepper.step(evaluate, take, states, twice, needs_gradient, self._model)

    @torch.inference_mode(False)  # a Composed term needs autograd
    @torch.no_grad()
    def sparsify(self, keep: bool = False) -> list[SparsifyReport]:
        """Finish: go to the average of the weights, and set the zeros that the penalties found.

        Every parameter stays on its manifold. One that you have changed since the last step gets
        its zeros as it is, without the average.

        Returns one report for each parameter, in the order of the groups. The list prints as a
        table. If a manifold has no room nearby for all the zeros, as can happen early in a run, the
        parameter gets those that fit, with a warning. A ramp that is not over gets one too.

        Args:
            keep: hold the zeros through all further training and in checkpoints. The penalties
                that made them then no longer shrink the other weights. Without this, training
                can go on too, but blurs the zeros again.
        """
        self._preview.refuse("sparsify()")
        with full_precision():
            reports, gaps = finishing.sparsify(self._groups(), self.state, keep)
        self._setup.replicas.update()
        for gap in gaps:
            warnings.warn(gap, stacklevel=4)  # past the two decorators
        return reports

    def preview(self) -> AbstractContextManager[list[SparsifyReport]]:
        """A context in which the model has the weights that :meth:`sparsify` would give.

        Use it to validate or to save the finished model in the middle of a run. Afterwards training
        goes on bit for bit, also after an exception. It gives the reports of :meth:`sparsify`,
        and a step inside it is an error.
        """
        return self._preview.opened(self._groups(), self.state, self._model, self._setup.replicas)

    @torch.no_grad()
    def summary(self) -> list[ParameterSummary]:
        """Return a row for each parameter, with what the optimizer has made of it so far.

        The list prints as a table. Look at it first when a run goes badly.
        """
        return summarise(self._groups(), self.state, self._setup)

    @torch.no_grad()
    def penalty_value(self) -> Tensor:
        """``h(A(x))`` summed over the groups, as a tensor with no dimensions and no gradient."""
        groups = self._groups()
        devices = (p.device for group in groups for p in group.parameters if not p.is_meta)
        total = torch.zeros((), device=next(devices, "cpu"))
        with full_precision():
            values = [value for group in groups for value in finishing.penalty_values(group)]
        return sum((value.to(total.device) for value in values), total)

    def stationarity(self, use_grad: bool = False) -> Stationarity:
        """The residuals ``(gradient, gap)``, which vanish at a stationary point.

        Args:
            use_grad: measure the present weights with the gradient in ``.grad``, also inside
                :meth:`preview`. False takes the running estimate, which has the minibatches' noise.
        """
        found = self._residuals(View.GRAD if use_grad else View.ESTIMATE, best_multipliers=use_grad)
        return Stationarity(found.gradient, found.gap)

    @torch.inference_mode(False)  # a Composed term needs autograd
    @torch.no_grad()
    def _residuals(self, view: View, best_multipliers: bool) -> residuals.Residuals:
        groups = self._groups()
        if view is View.GRAD:
            ties.merge_gradients(self._setup.ties)
        with full_precision():
            return residuals.measure(groups, self.state, view, best_multipliers)

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state as plain data, which loads with ``weights_only=True``.

        Inside :meth:`preview` it also holds the weights that training goes on from.
        """
        groups = self._groups()

        def export(_: Optimizer, packed: dict[str, Any]) -> dict[str, Any]:
            with torch.inference_mode(False), torch.no_grad():
                return checkpoints.export(packed, groups, self.state, self._preview.iterates)

        # torch cannot pack the state of a parameter that has left the groups.
        own = {p for group in groups for p in group.parameters}
        strays = {
            p: self.state.pop(p) for p in list(self.state) if torch.is_tensor(p) and p not in own
        }
        try:
            with self.register_state_dict_post_hook(export, prepend=True):  # before the user's
                return super().state_dict()
        finally:
            self.state.update(strays)

    @torch.inference_mode(False)
    @torch.no_grad()
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from :meth:`state_dict`, or raise ValueError and change nothing.

        Rates, strengths and schedule constants come from the checkpoint. Functions,
        manifolds and any ``Sparsity`` stay those of this optimizer. A checkpoint from inside
        :meth:`preview` puts the training weights back into the model, so load the model first.
        """
        self._preview.refuse("load_state_dict()")
        before, after = torch_internals.load_hooks(self)
        for hook in before:
            state_dict = dict(state_dict)
            state_dict = hook(self, state_dict) or state_dict
        groups = self._groups()
        checkpoints.restore(state_dict, groups, self.state)
        self._setup.clear()
        self._setup.moved = None if migration.is_revised(state_dict) else ()
        closures.mark_gradients_seen(p for group in groups for p in group.parameters)
        for hook in after:
            hook(self)
