"""When a run with exact gradients is over."""

import math
from collections.abc import Sequence
from enum import Enum

import torch
from torch import Tensor

from .._runtime.distributed.sharding import whole
from .._runtime.results.residuals import Residuals

#: The test costs about a step, so after the first steps it comes once in this many.
CHECK_INTERVAL = 10
# A run makes progress while its residual falls below this share of the least so far, or its
# objective by more than rounding. It has stalled after that many steps without.
_PROGRESS, _PATIENCE = 0.9, 300
# A run that stalls counts as converged only within this share of its weights' norm of a minimum.
_FARTHEST_STALL = 0.01


class Reason(Enum):
    """Why a run has stopped."""

    TOLERANCE = "The residuals fell below tol."
    ROUNDING = "The residuals are small, and the objective no longer falls beyond rounding."
    STEPS = "It took max_steps steps. Raise that or tol, and check that the loss has no noise."
    NOT_FINITE = "The loss or its gradient stopped being finite. A Box can keep the weights away."
    CALLBACK = "The callback stopped it."

    @property
    def is_success(self) -> bool:
        return self in (Reason.TOLERANCE, Reason.ROUNDING)


class StoppingTest:
    """It compares each residual with the largest of its own units, so no scale or offset matters.

    A steep start would make any later gradient look small. So the weights must also be at rest, and
    near the point at which the secant through their last long move puts the minimum.
    """

    def __init__(self, tol: float, parameters: Sequence[Tensor]) -> None:
        self._tol, self._parameters = tol, parameters
        self._eps = max(torch.finfo(p.dtype).eps for p in parameters)
        #: Near a minimum, errors below this share do not show in the objective.
        self._small = math.sqrt(max(tol, self._eps))
        self._last, self._last_gradient = [p.detach().clone() for p in parameters], 0.0
        self._largest_gradient = self._largest_image = self._largest_norm = 0.0
        #: The larger of the two relative residuals.
        self.residual = math.inf
        self._curvature = self._least_residual = self._least_objective = math.inf
        self._last_progress = 0

    def verdict(self, step: int, objective: float, found: Residuals) -> Reason | None:
        """Take note of the present weights and their residuals. None means to go on."""
        if not math.isfinite(found.gradient + found.gap):
            return Reason.NOT_FINITE
        self._largest_gradient = max(self._largest_gradient, found.gradient)
        self._largest_image = max(self._largest_image, found.image_norm)
        gap = _share(found.gap, self._largest_image)
        self.residual = max(_share(found.gradient, self._largest_gradient), gap)

        if self.residual < _PROGRESS * self._least_residual:
            self._least_residual, self._last_progress = self.residual, step
        if objective + self._eps * abs(objective) < self._least_objective:
            self._least_objective, self._last_progress = objective, step

        distance = self._distance(found.gradient)
        if self.residual <= self._tol and distance <= self._small:
            return Reason.TOLERANCE
        is_close = self.residual <= self._small and distance <= _FARTHEST_STALL
        return Reason.ROUNDING if is_close and step - self._last_progress >= _PATIENCE else None

    def _distance(self, gradient: float) -> float:
        """About how far the weights still have to go, over their largest norm."""
        weights = [p.detach().clone() for p in self._parameters]
        moved = _norm(list(map(torch.sub, weights, self._last)))
        self._largest_norm = max(self._largest_norm, _norm(weights))
        if moved > self._small * self._largest_norm:
            self._curvature = abs(gradient - self._last_gradient) / moved or self._curvature
        self._last, self._last_gradient = weights, gradient
        return _share(max(moved, gradient / self._curvature), self._largest_norm)


def _norm(tensors: Sequence[Tensor]) -> float:
    return math.hypot(*(torch.linalg.vector_norm(whole(own)).item() for own in tensors))


def _share(part: float, total: float) -> float:
    return part / total if total else math.inf if part else 0.0
