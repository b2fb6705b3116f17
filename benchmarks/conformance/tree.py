"""A binary tree is embedded in hyperbolic space, by our defaults and by tuned RiemannianAdam.

The score is the mean squared error of all distances, as the mean over the starts.
"""

import functools
import statistics
from collections.abc import Callable
from typing import NamedTuple

import torch
from harness import Parser, Results, best_on_grid, print_table

from riemann_storm import StoRADARM

import geoopt

NODES, DIMENSION, STEPS = 31, 4, 400
PAIRS = torch.triu_indices(NODES, NODES, 1).T
# The parent of node n is n // 2, and a path has one edge for each ancestor that is not shared.
ANCESTORS = [{node >> up for up in range(node.bit_length())} for node in range(1, NODES + 1)]
EDGES = torch.tensor([float(len(ANCESTORS[i] ^ ANCESTORS[j])) for i, j in PAIRS])


class Score(NamedTuple):
    error: float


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


def score(power: int | None, batch_size: int, seed: int) -> Score:
    """``power`` is that of Adam's rate, or None for our optimizer."""
    if power is None:
        return Score(error(StoRADARM, batch_size, seed))
    adam = functools.partial(geoopt.optim.RiemannianAdam, lr=2.0**power)
    return Score(error(adam, batch_size, seed))


def row(batch_size: int, starts: int, results: Results[Score]) -> list[object]:
    def mean(power: int | None) -> float:
        look_up = results.get if power is None else results.rival
        return statistics.fmean(
            look_up(f"{power} | {batch_size} | {seed}", score, power, batch_size, seed).error
            for seed in range(starts)
        )

    (best,) = best_on_grid(lambda powers: mean(*powers), (-1,))
    return [batch_size, 2.0**best, f"{mean(best):.2g}", f"{mean(None):.2g}"]


def main(argv: list[str] | None = None) -> None:
    options = Parser(__doc__, starts=3).start(argv)
    results = Results(options.output / "tree.jsonl", Score)
    rows = (row(batch_size, options.starts, results) for batch_size in (len(PAIRS), 60))
    print_table(["pairs in a batch", "Adam's rate", "its error", "ours"], rows)
