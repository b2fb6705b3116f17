"""What the second pass of a closure buys, against spending it on another step.

Each figure is a final objective, as the mean over the starts. No clock is read: the run with twice
the steps computes as many gradients as the one with a closure.
"""

import functools
import statistics
from collections.abc import Callable
from typing import NamedTuple

import torch
from harness import Parser, Results, print_table
from nets import penalty as networks
from nets.architectures import TASKS
from pca import problems
from torch import Tensor

from riemann_storm import PaperSchedule, StoRADARM

import geoopt

STEPS = 500


class Score(NamedTuple):
    objective: float


class Setup(NamedTuple):
    optimizer: StoRADARM
    #: The loss on the batch that this generator draws.
    loss: Callable[[torch.Generator], Tensor]
    #: It finishes the weights, and returns the objective on all the data.
    objective: Callable[[], float]


def sparse_pca(seed: int, batch_size: int, schedule: PaperSchedule | None = None) -> Setup:
    problem = problems.build(problems.EXAMPLE, None, torch.float32)
    x = geoopt.ManifoldParameter(problem.start(seed), manifold=geoopt.Stiefel())
    optimizer = StoRADARM([x], penalty=problem.penalty, schedule=schedule)

    def loss(random: torch.Generator) -> Tensor:
        rows = torch.randint(len(problem.data), (batch_size,), generator=random)
        return -0.5 * (problem.data[rows] @ x).square().sum() / batch_size

    def objective() -> float:
        with optimizer.preview():
            return problem.objective(x.detach())

    return Setup(optimizer, loss, objective)


def network(seed: int, name: str) -> Setup:
    run = networks.our_run(task := TASKS[name], seed)
    loss = functools.partial(task.loss, run.model, task.batch_size)
    return Setup(run.optimizer, loss, lambda: run.outcome().objective)


PROBLEMS = {
    "sparse PCA, batches of 100": functools.partial(sparse_pca, batch_size=100),
    "sparse PCA, batches of 4": functools.partial(sparse_pca, batch_size=4),
    "PaperSchedule, batches of 100": functools.partial(
        sparse_pca, batch_size=100, schedule=PaperSchedule()
    ),
    "mlp with L1": functools.partial(network, name="mlp"),
    "transformer-48 with L1": functools.partial(network, name="transformer-48"),
}


def score(name: str, has_closure: bool, steps: int, seed: int) -> Score:
    optimizer, loss, objective = PROBLEMS[name](seed)

    def backward(batch: int) -> None:
        optimizer.zero_grad()
        loss(torch.Generator().manual_seed(batch)).backward()

    for batch in torch.randint(2**31, (steps,), generator=torch.manual_seed(seed)).tolist():
        if has_closure:
            optimizer.step(functools.partial(backward, batch))
        else:
            backward(batch)
            optimizer.step()
    return Score(objective())


def main(argv: list[str] | None = None) -> None:
    options = Parser(__doc__, starts=3, problems=PROBLEMS).start(argv)
    results = Results(options.output / "closures.jsonl", Score)

    def mean(name: str, has_closure: bool, steps: int) -> float:
        runs = [(name, has_closure, steps, seed) for seed in range(options.starts)]
        found = (results.get(" | ".join(map(str, run)), score, *run) for run in runs)
        return statistics.fmean(own.objective for own in found)

    def row(name: str) -> list[str]:
        plain = mean(name, False, STEPS)
        others = mean(name, True, STEPS), mean(name, False, 2 * STEPS)
        return [name, f"{plain:.4g}", *(f"{other / plain - 1:+.1%}" for other in others)]

    header = ["problem", f"objective after {STEPS} steps", "with a closure", "with twice the steps"]
    print_table(header, map(row, options.problems))
