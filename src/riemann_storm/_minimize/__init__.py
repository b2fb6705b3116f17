"""Running a loss with exact gradients to the end."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT
from tqdm.auto import tqdm

from .._runtime.reports import SparsifyReport, Stationarity
from ..optimizer import StoRADARM
from ..penalties import Sparsity, Term
from .run import Run
from .stopping import Reason


@dataclass(frozen=True)
class MinimizeResult:
    """What :func:`minimize` found. The solution itself is in the parameters.

    Attributes:
        objective: the loss plus the penalties, at the finished weights. A ``Box`` or a ``Simplex``
            counts as 0, and ``reports`` says whether it holds.
        steps: the number of steps taken.
        converged: whether the run met its test, and every report is complete.
        reason: why it stopped, as a sentence.
        stationarity: the residuals at the finished weights.
        reports: those of ``sparsify()``.
        history: the objective at the start and after each step. The last entry is ``objective``.
    """

    objective: float
    steps: int
    converged: bool
    reason: str
    stationarity: Stationarity
    reports: list[SparsifyReport]
    history: list[float] = field(repr=False)


def minimize(
    loss: Callable[[], Tensor] | None,
    params: ParamsT | nn.Module,
    *,
    penalty: Term | Sparsity | Sequence[Term | Sparsity] | None = None,
    tol: float = 1e-6,
    max_steps: int = 10_000,
    callback: Callable[[int, float], object] | None = None,
    verbose: bool = False,
    **options: Any,
) -> MinimizeResult:
    """Minimise ``loss()`` plus the penalty, and leave the finished weights in the parameters.

    The result is never above a start that meets the constraints. If the long first steps lose such
    a start, the run begins again from it at a hundredth of its ``lr``, and failing that keeps it.
    A run that does not converge gives a warning, unless the callback has stopped it.

    Args:
        loss: takes no arguments, and returns the same smooth loss of the parameters in every call.
            It does not call ``backward()``. None leaves the objective to a ``Composed`` term.
        params: as for :class:`StoRADARM`.
        penalty: the same. A ``Prox`` needs its ``value``.
        tol: the run stops once the residuals of ``stationarity()`` are this share of the largest
            gradient and the largest ``A(x)`` so far, and the weights are at rest. It also stops
            once they are below its root, if the objective no longer falls.
        max_steps: the most steps to take.
        callback: is called as ``callback(step, objective)`` after each step. It stops the run by
            returning True.
        verbose: show a progress bar.
        **options: further arguments of :class:`StoRADARM`.
    """
    _check_arguments(loss, tol, max_steps, callback)
    optimizer = StoRADARM(params, penalty=penalty, **options)
    with torch.inference_mode(False), tqdm(total=max_steps, disable=not verbose) as bar:
        run = Run(loss, optimizer, callback, bar)
        reason, end = run.descend(tol, max_steps)
        if run.has_lost_start(end) and reason not in (Reason.STEPS, Reason.CALLBACK):
            run.restart_cautiously()
            reason, end = run.descend(tol, max_steps)

        sentence, converged = reason.value, reason.is_success
        if run.has_lost_start(end):
            sentence, converged = f"{sentence} The start was better, so it is kept.", False
        elif converged and not end.is_feasible:
            sentence, converged = f"{sentence} But a report is not complete.", False
        if run.start.is_feasible and run.start.rank < end.rank:
            end = run.start
        stationarity, bar.total = run.settle_at(end), run.steps

    if not (converged or reason is Reason.CALLBACK):
        warnings.warn(f"minimize() has not converged. {sentence}", RuntimeWarning, stacklevel=2)
    history = [*run.history[:-1], end.objective]
    return MinimizeResult(
        end.objective, run.steps, converged, sentence, stationarity, end.reports, history
    )


def _check_arguments(loss: object, tol: object, max_steps: object, callback: object) -> None:
    if not (loss is None or callable(loss)):
        raise TypeError(
            f"loss must be a function that computes the loss, not {type(loss).__name__}. Give it "
            "as lambda: ..., with no arguments."
        )
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function of (step, objective), not {callback!r}.")
    if not (isinstance(tol, Real) and 0 <= float(tol) < 1):
        raise ValueError(f"tol must be at least 0 and below 1, not {tol!r}.")
    if not isinstance(max_steps, Integral) or int(max_steps) < 1:
        raise ValueError(f"max_steps must be a positive integer, not {max_steps!r}.")
