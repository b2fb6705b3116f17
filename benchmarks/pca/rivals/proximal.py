"""R-ProxSGD and R-ProxSPB: a proximal step in the tangent space, then a damped retraction."""

import itertools
from collections.abc import Iterator

from torch import Tensor

from pca.problems import Problem, StreamingProblem

from .kernels import norm, retract, tangent
from .subproblem import Subproblem


def r_proxsgd(problem: Problem, x: Tensor, damping: float = 0.1) -> Iterator[Tensor]:
    """A fresh batch in each step. Its moves never shrink to zero, so it has no stopping rule."""
    subproblem = Subproblem(problem.penalty.strength, problem.by_rows, 1 / problem.curvature)
    while True:
        move = subproblem.solve(x, tangent(x, problem.gradient(x, problem.batch())))
        x = retract(x, move, damping)
        yield x


def r_proxspb(problem: Problem, x: Tensor, tolerance: float = 1e-3) -> Iterator[Tensor]:
    """A large batch once a period, and recursive corrections from small batches in between."""
    subproblem = Subproblem(problem.penalty.strength, problem.by_rows, 1 / problem.curvature)
    period = small = 200 if isinstance(problem, StreamingProblem) else 100
    damping, last = 0.2 if problem.by_rows else 0.1, x
    for t in itertools.count():
        if t % period == 0:
            estimate = tangent(x, problem.gradient(x, problem.large_batch()))
        else:
            batch = problem.batch(small)
            error = estimate - tangent(last, problem.gradient(last, batch))
            estimate = tangent(x, problem.gradient(x, batch) + error)
        last, x = x, retract(x, subproblem.solve(x, estimate), damping)
        yield x
        if norm(x - last) <= tolerance:
            return
