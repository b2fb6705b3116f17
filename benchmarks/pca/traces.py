"""Timed runs."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
from harness import clock
from torch import Tensor

from pca.problems import Problem
from riemann_storm.geometry.polar import polar
from riemann_storm.geometry.stiefel import orthogonality_error


class Trace(NamedTuple):
    """The objective at a few moments of one run, and facts about its last point."""

    seconds: list[float]
    steps: list[int]
    objectives: list[float]
    loss: float
    exact_zeros: float
    near_zeros: float
    orthogonality: float
    capped: bool
    #: The seconds that it took to finish the weights at each of those moments, if they were.
    finishing: Sequence[float] = ()

    @property
    def objective(self) -> float:
        return self.objectives[-1]

    def time_to(self, objective: float) -> float:
        """When the run first came within 0.5% of ``objective``; infinite if it never did."""
        pairs = zip(self.seconds, self.objectives, strict=True)
        return next((t for t, value in pairs if value <= 1.005 * objective), math.inf)


def record(
    problem: Problem,
    iterates: Iterator[Tensor],
    cap: float,
    finish: Callable[[], object] = lambda: None,
    preview: Callable[[], AbstractContextManager] | None = None,
) -> Trace:
    """Run until the method stops or ``cap`` seconds pass, then call ``finish`` on the clock.

    Points are copied at growing intervals, inside any ``preview``, and scored afterwards. All that
    is off the clock. A point that has left the manifold is scored at the nearest feasible one.
    """
    device = problem.data.device
    # Reading the clock waits for an accelerator, which would hold up a method that never does.
    interval = 1 if device.type == "cpu" else 10
    growth = 1.08 if preview is None else 1.15 if device.type == "cpu" else 1.5
    marks, due, capped, began = [], 0.0, False, clock(device)
    for step, x in enumerate(iterates, 1):
        if step % interval:
            continue
        elapsed = clock(device) - began
        if capped := elapsed >= cap:
            break
        if elapsed >= due:
            with nullcontext() if preview is None else preview():
                marks.append((elapsed, step, x.detach().clone(), clock(device) - began - elapsed))
            due, began = growth * elapsed + 0.005, clock(device) - elapsed
    elapsed = clock(device) - began
    finish()
    marks.append((ended := clock(device) - began, step, x := x.detach().clone(), ended - elapsed))

    def score(x: Tensor) -> float:
        if not x.isfinite().all():
            return math.inf
        return problem.objective(x if orthogonality_error(x) < 1e-4 else polar(x))

    seconds, steps, points, finishing = map(list, zip(*marks, strict=True))
    zeros = (x == 0).double().mean().item()
    facts = (problem.loss(x), zeros, problem.near_zeros(x), orthogonality_error(x), capped)
    return Trace(seconds, steps, list(map(score, points)), *facts, finishing if preview else ())


def mean_curve(traces: list[Trace], axis: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions on ``axis`` ("seconds" or "steps"), with the objective's mean and deviation."""
    grid = np.linspace(0, np.mean([getattr(trace, axis)[-1] for trace in traces]), 400)
    curves = np.array([np.interp(grid, getattr(t, axis), t.objectives) for t in traces])
    return grid, curves.mean(0), curves.std(0)
