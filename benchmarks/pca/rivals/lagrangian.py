"""StoManIAL: an inexact augmented Lagrangian method, with recursive momentum inside."""

import itertools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from pca.problems import Problem

from .kernels import clip, cube_root, norm, retract, tangent


def stomanial(problem: Problem, x: Tensor) -> Iterator[Tensor]:
    """The split variable starts at its best value: at ``x`` it would freeze the multiplier."""
    multiplier = torch.zeros_like(x)

    def penalty_weight(k: int) -> float:
        return 1000 * 2 ** (2 * k / 7)

    def residual(k: int) -> Tensor:
        sigma = penalty_weight(k)
        return (multiplier + clip(problem, sigma * x - multiplier)) / sigma

    first_residual = norm(residual(1))
    for k in itertools.count(1):
        last = x
        inner = _inner_iterates(problem, x, multiplier, penalty_weight(k), k)
        for x in itertools.islice(inner, min(2**k, 5000)):
            yield x
        if norm(x - last) <= 1e-3:
            return
        if size := norm(error := residual(k)):
            bound = first_residual * math.log(2) ** 2 / (size * (k + 1) ** 2 * math.log(k + 2))
            multiplier = multiplier - 1000 * min(1, bound) * error


def _inner_iterates(
    problem: Problem, x: Tensor, multiplier: Tensor, sigma: float, k: int
) -> Iterator[Tensor]:
    def pull(x: Tensor) -> Tensor:
        return tangent(x, clip(problem, sigma * x - multiplier))

    scale = (0.5 if problem.by_rows else 0.05) * 2 ** (-k / 3)
    batch, force, total = problem.batch(), pull(x), 0.0
    estimate = tangent(x, problem.gradient(x, batch)) + force
    while True:
        total += sample_gradient_norms(x, force, batch).mean().item()
        step = scale / cube_root(1 + total)
        weight = min(1, 100 * step**2 / math.sqrt(k))
        batch = problem.batch()
        error = estimate - force - tangent(x, problem.gradient(x, batch))
        x = retract(x, estimate, -step)
        yield x
        force = pull(x)
        estimate = tangent(x, problem.gradient(x, batch).add_(error, alpha=1 - weight)) + force


def sample_gradient_norms(x: Tensor, force: Tensor, batch: Tensor) -> Tensor:
    """``|tangent(x, -a a'x) + force|`` for each row ``a``, without forming those matrices."""
    scores = batch @ x
    kept = scores.square().sum(1)
    lost = torch.linalg.vector_norm(batch, dim=1).square() - kept
    squares = lost * kept - 2 * (batch @ force * scores).sum(1) + force.square().sum()
    return squares.clamp_min(0).sqrt()
