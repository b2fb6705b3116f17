"""Models as people write them: our defaults against AdamW's, in one group and with no scheduler."""

import argparse
import statistics
from collections.abc import Iterator
from typing import NamedTuple

import torch
from harness import Parser, Results, print_table
from torch import nn

from nets.zoo import PROBLEMS, unseen
from riemann_storm import StoRADARM

import geoopt


class Score(NamedTuple):
    loss: float


def adamw(parameters: list[nn.Parameter]) -> torch.optim.Optimizer:
    """AdamW would break a constraint, so there geoopt's Adam stands in, at the same rate."""
    is_constrained = any(hasattr(p, "manifold") for p in parameters)
    return (geoopt.optim.RiemannianAdam if is_constrained else torch.optim.AdamW)(parameters)


METHODS = {"AdamW": adamw, "ours": StoRADARM}


def score(name: str, method: str, seed: int, length: int = 1) -> Score:
    torch.manual_seed(seed)
    problem = PROBLEMS[name]()
    torch.manual_seed(seed)
    problem._replace(steps=length * problem.steps).train(METHODS[method])
    return Score(problem.result())


def rows(options: argparse.Namespace) -> Iterator[list[str]]:
    results, length = Results(options.output / "ordinary.jsonl", Score), options.length
    for name in options.problems:
        theirs, own = (
            statistics.mean(
                (results.get if method == "ours" else results.rival)(
                    f"{name} | {method} | {length} | {seed}", score, name, method, seed, length
                ).loss
                for seed in range(options.starts)
            )
            for method in METHODS
        )
        mark = "*" if hasattr(unseen, name) else ""
        yield [name.replace("_", " ") + mark, f"{theirs:.3g}", f"{own:.3g}", f"{own / theirs:.2f}"]


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__, starts=3, problems=PROBLEMS)
    parser.add_argument("--length", type=int, default=1, help="run this many times as long")
    options = parser.start(argv)
    print_table(["problem", "AdamW's loss", "ours", "ratio"], rows(options))
