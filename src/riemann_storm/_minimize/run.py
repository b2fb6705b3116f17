"""The loop of ``minimize``, and the points at which it could end."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._runtime.distributed.sharding import overwrite
from .._runtime.precision import full_precision
from .._runtime.reports import SparsifyReport, Stationarity
from .._runtime.results import finishing
from .._runtime.results.residuals import Residuals
from .._runtime.results.snapshots import View
from ..optimizer import StoRADARM
from .stopping import CHECK_INTERVAL, Reason, StoppingTest

# With this share of its lr, a run stays near its start.
_CAUTIOUS = 0.01
# Two objectives count as equal within this many times their rounding.
_ROUNDING = 16


class Point(NamedTuple):
    """Finished weights."""

    weights: dict[Tensor, Tensor]
    objective: float
    reports: list[SparsifyReport]
    is_feasible: bool

    @property
    def rank(self) -> tuple[bool, float]:
        """The lower is the better."""
        return not self.is_feasible, math.inf if math.isnan(self.objective) else self.objective


class Run:
    """One call of ``minimize``. Building it checks the problem at its start."""

    def __init__(
        self,
        loss: Callable[[], Tensor] | None,
        optimizer: StoRADARM,
        callback: Callable[[int, float], object] | None,
        bar: tqdm,
    ) -> None:
        self._loss, self._optimizer, self._callback, self._bar = loss, optimizer, callback, bar
        self._groups, groups = optimizer._groups(), optimizer.param_groups
        self._trained = [p for group in groups for p in group["params"] if p.requires_grad]
        self._averages = [group["average"] for group in groups]
        if not self._trained:
            raise ValueError("No parameter requires a gradient. Call requires_grad_() on them.")
        if any(group["weight_decay"] for group in groups):
            raise ValueError(
                "weight_decay belongs to no objective, so minimize() could not tell when to stop. "
                "Add the squared norm to the loss instead."
            )
        start = self._finished()
        if not any(group.moving() for group in self._groups):
            raise ValueError(
                "The objective depends on none of the parameters. Compute the loss from them, or "
                "give a Composed term."
            )
        if math.isnan(start.objective) or not math.isfinite(self._residuals().gradient):
            raise ValueError(
                "The loss or its gradient is not finite at the start. Check the data, or start "
                "where the loss is defined."
            )
        is_inside = bool(optimizer.penalty_value().isfinite())
        self.start = start._replace(is_feasible=start.is_feasible and is_inside)
        self.steps, self.history = 0, [start.objective]

    def descend(self, tol: float, max_steps: int) -> tuple[Reason, Point]:
        """Take steps until there is a reason to stop, and finish the weights."""
        reason = self._take_steps(StoppingTest(tol, self._trained), max_steps)
        # The average lags behind a run that has converged, but may beat one that still wanders.
        points = [] if reason.is_success else [self._finished()]
        for group in self._optimizer.param_groups:
            group["average"] = False
        return reason, min([self._finished(), *points], key=lambda point: point.rank)

    def has_lost_start(self, end: Point) -> bool:
        """Whether the start was feasible, and better than this by more than rounding."""
        eps = max(torch.finfo(p.dtype).eps for p in self._trained)
        size = max((abs(own) for own in self.history if math.isfinite(own)), default=0.0)
        is_as_good = end.objective <= self.start.objective + _ROUNDING * eps * size
        return self.start.is_feasible and not (end.is_feasible and is_as_good)

    def restart_cautiously(self) -> None:
        """Go back to the start, this time without the long first steps that search elsewhere."""
        with torch.no_grad():
            overwrite(self.start.weights)
        self._optimizer.state.clear()
        for group, average in zip(self._optimizer.param_groups, self._averages, strict=True):
            group.update(lr=_CAUTIOUS * group["lr"], average=average)

    def settle_at(self, point: Point) -> Stationarity:
        """Give the parameters these weights for good, and return their residuals."""
        with torch.no_grad():
            overwrite(point.weights)
        self._backward()
        stationarity = self._optimizer.stationarity(use_grad=True)
        self._optimizer.zero_grad()
        return stationarity

    def _take_steps(self, test: StoppingTest, max_steps: int) -> Reason:
        optimizer, first = self._optimizer, self.steps
        self._backward()
        while True:
            if (taken := self.steps - first) % CHECK_INTERVAL == 0 or taken < CHECK_INTERVAL:
                reason = test.verdict(taken, self.history[-1], self._residuals())
                is_ramping = finishing.is_ramping(self._groups, optimizer.state)
                if reason is not None and not (reason.is_success and is_ramping):
                    return reason
                self._bar.set_postfix(
                    objective=self.history[-1], residual=test.residual, refresh=False
                )
            if self.steps == max_steps:
                return Reason.STEPS
            optimizer.step()
            self.steps += 1
            self.history.append(objective := self._backward())
            self._bar.update()
            if math.isnan(objective):
                return Reason.NOT_FINITE
            if self._callback is not None and self._callback(self.steps, objective):
                return Reason.CALLBACK

    def _backward(self) -> float:
        """Take the loss's gradient. Return the objective, or NaN if the loss is not finite."""
        self._optimizer.zero_grad()
        loss = 0.0
        if self._loss is not None:
            with torch.enable_grad():
                value = self._loss()
            if not (isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad):
                raise TypeError(
                    "loss() must return a tensor with one entry, computed from the parameters "
                    f"without detach() or item(). It returned {value!r}."
                )
            value.backward(inputs=self._trained)
            loss = value.item()
        with torch.no_grad(), full_precision():
            terms = [finishing.penalty_values(own, False) for own in self._groups]
        penalty = sum(value.item() for own in terms for value in own)
        return loss + penalty if math.isfinite(loss) else math.nan

    def _finished(self) -> Point:
        with self._optimizer.preview() as reports:
            weights, objective = {p: p.detach().clone() for p in self._trained}, self._backward()
        is_feasible = math.isfinite(objective) and all(own.complete for own in reports)
        return Point(weights, objective, reports, is_feasible)

    def _residuals(self) -> Residuals:
        # With exact gradients, the dual variables converge to the best multipliers by themselves.
        return self._optimizer._residuals(View.GRAD, best_multipliers=False)
