"""RSSM: recursive momentum on the loss plus a Moreau envelope of the penalty."""

import itertools
import math
from collections.abc import Iterator

from torch import Tensor

from pca.problems import Problem

from .kernels import clip, cube_root, norm, retract, tangent


def rssm(problem: Problem, x: Tensor) -> Iterator[Tensor]:
    """The paper gives it StoRADA-RM's step rule, but not how often ``xi`` decays.

    Every step for sparse PCA, and every 50 for CISE, come closest to its tables.
    """
    xi0, period, tolerance = (0.5, 50, 4e-4) if problem.by_rows else (1.0, 1, 2e-4)
    estimate, energy = tangent(x, problem.gradient(x, problem.batch())), 1.0
    for k in itertools.count(1):
        smoothing, weight = 1e-6 / cube_root(k), k ** (-2 / 3)
        direction = estimate + tangent(x, clip(problem, x / smoothing))
        length = norm(direction)
        energy += length**2
        step = max(xi0 / math.sqrt(math.ceil(k / period)), 0.01) * cube_root(weight / energy)
        last, x = x, retract(x, direction, -step, length)
        yield x
        if norm(x - last) <= tolerance:
            return
        batch = problem.batch()
        error = estimate - tangent(last, problem.gradient(last, batch))
        estimate = tangent(x, problem.gradient(x, batch).add_(error, alpha=1 - weight))
