"""RSSG: the Riemannian stochastic subgradient method."""

import itertools
import math
from collections.abc import Iterator

from torch import Tensor

from pca.problems import Problem

from .kernels import clip, retract, tangent


def rssg(problem: Problem, x: Tensor, first_step: float = 1e-2) -> Iterator[Tensor]:
    """Steps of ``first_step / sqrt(k)``, with no stopping rule."""
    for k in itertools.count(1):
        subgradient = clip(problem, x * 1e15)
        direction = tangent(x, problem.gradient(x, problem.batch()) + subgradient)
        x = retract(x, direction, -first_step / math.sqrt(k))
        yield x
