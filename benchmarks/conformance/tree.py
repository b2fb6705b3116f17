"""A binary tree is embedded in hyperbolic space, by our defaults and by tuned RiemannianAdam.

The score is the mean squared error of all distances, as the mean over the starts.
"""

import functools
import statistics
from collections.abc import Callable

import torch
from harness import Parser, best_on_grid, print_table

from riemann_storm import StoRADARM

import geoopt

NODES, DIMENSION, STEPS = 31, 4, 400
PAIRS = torch.triu_indices(NODES, NODES, 1).T
# The parent of node n is n // 2, and a path has one edge for each ancestor that is not shared.
ANCESTORS = [{node >> up for up in range(node.bit_length())} for node in range(1, NODES + 1)]
EDGES = torch.tensor([float(len(ANCESTORS[i] ^ ANCESTORS[j])) for i, j in PAIRS])


def error(make: Callable[[list], torch.optim.Optimizer], batch_size: int, seed: int) -> float:
    torch.manual_seed(seed)
    space, tangents = geoopt.Lorentz(), 0.1 * torch.randn(NODES, DIMENSION)
    start = space.expmap0(torch.nn.functional.pad(tangents, (1, 0)))
    optimizer = make([points := geoopt.ManifoldParameter(start, manifold=space)])

    def loss(size: int) -> torch.Tensor:
        batch = torch.randperm(len(PAIRS))[:size]
        return (space.dist(*points[PAIRS[batch].T]) - EDGES[batch]).square().mean()

    for _ in range(STEPS):
        optimizer.zero_grad()
        loss(batch_size).backward()
        optimizer.step()
    if isinstance(optimizer, StoRADARM):
        optimizer.sparsify()
    return loss(len(PAIRS)).item()


def row(batch_size: int, starts: int) -> list[object]:
    def mean(make: Callable[[list], torch.optim.Optimizer]) -> float:
        return statistics.fmean(error(make, batch_size, seed) for seed in range(starts))

    @functools.cache
    def adam(powers: tuple[int]) -> float:
        return mean(functools.partial(geoopt.optim.RiemannianAdam, lr=2.0 ** powers[0]))

    best = best_on_grid(adam, (-1,))
    return [batch_size, 2.0 ** best[0], f"{adam(best):.2g}", f"{mean(StoRADARM):.2g}"]


def main(argv: list[str] | None = None) -> None:
    options = Parser(__doc__, starts=3).start(argv)
    rows = (row(batch_size, options.starts) for batch_size in (len(PAIRS), 60))
    print_table(["pairs in a batch", "Adam's rate", "its error", "ours"], rows)
