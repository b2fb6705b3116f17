"""riemann_storm's own kernels, for a single matrix."""

import math

import torch
from torch import Tensor

from pca.problems import Problem
from riemann_storm.geometry import Stiefel, stiefel

_STIEFEL = Stiefel()


def tangent(x: Tensor, gradient: Tensor) -> Tensor:
    """The projection on the tangent space, which also serves as the transport."""
    return stiefel.tangent(x[None], gradient[None])[0]


def retract(x: Tensor, vector: Tensor, factor: float, length: float | None = None) -> Tensor:
    """``R_x(factor * vector)``. Pass the vector's ``length`` if it is known."""
    length = norm(vector) if length is None else length
    point = x.clone()
    _STIEFEL.retract_(point[None], factor * vector[None], abs(factor) * length)
    return point


def clip(problem: Problem, v: Tensor) -> Tensor:
    """The projection on the domain of ``h*``. It overwrites ``v``."""
    return problem.penalty._dual_step(v[None], torch.ones(()))[0]


def norm(v: Tensor) -> float:
    return torch.linalg.vector_norm(v).item()


def cube_root(value: float) -> float:
    return math.pow(value, 1 / 3)
