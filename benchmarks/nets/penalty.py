"""Orthogonal, sparse networks: our defaults against tuned rivals.

penalty    an L1 penalty, against RiemannianAdam
stress     lr=3, runs ten times as long, networks twice as wide, and short fine-tunes
pruning    Sparsity, against unconstrained networks under AdamW with magnitude pruning
pattern    the same for 2:4, against torch.ao.pruning
"""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from harness import GridPoint, Parser, Results, best_on_grid, print_table

from nets import pattern, pruning
from nets.architectures import TASKS, Task
from nets.training import (
    WARM_UP,
    Kinds,
    Outcome,
    Run,
    accuracies,
    cosine,
    orthogonal_weights,
    ours,
    rates,
)
from riemann_storm import L1

import geoopt

# Where each search for Adam's rates starts, as powers of two. The special kind is orthogonal.
ADAM_STARTS = {
    "mlp": (1, -3, -4),
    "conv": (0, -5, -6),
    "transformer-48": (-1, -8, -4, -4),
    "transformer-96": (-1, -10, -5, -5),
    "recurrent": (1, -5, -4, -4),
    "autoencoder": (1, -6, -6),
    "embeddings": (-3, -9, -8, -1),
}
FINE_TUNING_STEPS = 100
# Our objective is looked at whenever the run has gone on by one part in this many.
LOOKS = 12


def adam_run(task: Task, powers: GridPoint, seed: int) -> Run:
    model = task.model(seed)
    groups = Kinds.of(model, orthogonal_weights(model)).groups(powers)
    optimizer = geoopt.optim.RiemannianAdam(groups, betas=(0.9, 0.99))
    decay = cosine(optimizer, task.steps, WARM_UP)
    return Run(task, model, optimizer, seed, decay, strength=task.strength)


def our_run(task: Task, seed: int, lr: float = 1.0) -> Run:
    model = task.model(seed)
    return Run(task, model, ours(task, model, L1(task.strength), lr), seed, strength=task.strength)


def finished(make: Callable[..., Run], task: Task, *arguments: object) -> Outcome:
    return make(task, *arguments).train(task.steps).outcome()


def tuned_adam(name: str, results: Results[Outcome]) -> GridPoint:
    def score(powers: GridPoint) -> float:
        key = f"{name} | tuning Adam | {powers}"
        return results.rival(key, finished, adam_run, TASKS[name], powers, 0).objective

    return best_on_grid(score, ADAM_STARTS[name])


def side_by_side(task: Task, powers: GridPoint, seed: int) -> dict[str, Outcome]:
    """Adam and ours take turns, so that a change in the machine's speed hits both alike."""
    adam, own, looks = adam_run(task, powers, seed), our_run(task, seed), []
    reserve = 0.0  # the time that sparsify() will take out of our allowance
    due = [round(task.steps * look / LOOKS) for look in range(LOOKS // 3, LOOKS + 1)]

    def train(seconds: float) -> None:
        while due and own.train(due[0], seconds).steps == due[0]:
            looks.append(own.outcome())
            due.pop(0)

    for turn, steps in enumerate(np.linspace(0, task.steps, 40)):
        train(adam.train(steps).seconds - reserve)
        if turn == 24:
            reserve = own.outcome().seconds - own.seconds
    outcomes = {
        "Adam": adam.outcome(),
        "equal time": own.train(seconds=adam.seconds - reserve).outcome(),
    }
    train(math.inf)
    arrivals = (look for look in looks if look.objective <= outcomes["Adam"].objective)
    never = looks[-1]._replace(steps=math.inf)
    return outcomes | {"equal steps": looks[-1], "arrival": next(arrivals, never)}


def race(name: str, seed: int, results: Results[Outcome]) -> list[Outcome]:
    """Adam; ours at equal steps and at equal time; and ours as it first reaches Adam's result."""
    task, powers = TASKS[name], tuned_adam(name, results)
    found = functools.cache(lambda: side_by_side(task, powers, seed))
    return [
        results.get(f"{name} | {key} | {seed}", lambda key=key: found()[key])
        for key in ("Adam", "equal steps", "equal time", "arrival")
    ]


def penalty_rows(names: list[str], seeds: int, results: Results[Outcome]) -> Iterator[list[str]]:
    gaps, shares = [], []
    for name in names:
        races = [race(name, seed, results) for seed in range(seeds)]
        adam, plain, timed, _ = (Outcome(*row) for row in np.mean(races, axis=0))
        gaps.append([own.objective / adam.objective - 1 for own in (plain, timed)])
        shares.append(np.median([arrival.steps / adam.steps for *_, arrival in races]))
        yield [
            *(name, rates(tuned_adam(name, results)), f"{adam.objective:.4g}"),
            *(f"{gap:+.1%}" for gap in gaps[-1]),
            *(f"{shares[-1]:.2f}", f"{plain.zeros:.0%}", f"{plain.seconds / adam.seconds:.2f}"),
            accuracies(adam, plain),
        ]
    means = (f"{gap:+.1%}" for gap in np.mean(gaps, axis=0))
    yield ["mean", "", "", *means, f"{np.median(shares):.2f} (median)", "", "", ""]


def fine_tuned(task: Task, powers: GridPoint) -> dict[str, Outcome]:
    """Tuned Adam's result, and where a few steps of ours take it."""
    good = adam_run(task, powers, 0).train(task.steps)
    outcomes = {"start": good.outcome()}
    for lr in (1.0, 0.1):
        model = task.model(0)
        model.load_state_dict(good.model.state_dict())
        run = Run(task, model, ours(task, model, L1(task.strength), lr), 1, strength=task.strength)
        outcomes[f"lr={lr}"] = run.train(FINE_TUNING_STEPS).outcome()
    return outcomes


def stress_row(name: str, results: Results[Outcome]) -> list[str]:
    task = TASKS[name]
    variants = {
        "usual": (task, 1.0),
        "lr=3": (task, 3.0),
        "ten times as long": (task._replace(steps=10 * task.steps), 1.0),
        "twice as wide": (task.twice_as_wide(), 1.0),
    }
    row = [
        f"{results.get(f'{name} | {key}', finished, our_run, variant, 0, lr).objective:.4g}"
        for key, (variant, lr) in variants.items()
    ]
    tuned = functools.cache(lambda: fine_tuned(task, tuned_adam(name, results)))
    before, *after = (
        results.get(f"{name} | fine-tune | {key}", lambda key=key: tuned()[key]).objective
        for key in ("start", "lr=1.0", "lr=0.1")
    )
    return [name, *row, *(f"{value / before - 1:+.1%}" for value in after)]


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__, starts=3, networks=TASKS)
    parser.add_argument(
        "part", nargs="?", choices=("penalty", "stress", "pruning", "pattern"), default="penalty"
    )
    options = parser.start(argv)
    results = Results(options.output / "networks.jsonl", Outcome)
    if options.part == "penalty":
        header = ["network", "Adam's rates", "its objective", "ours, equal steps", "equal time"]
        header += ["our steps to its objective / its", "zeros", "time / Adam's"]
        header += ["test accuracy: Adam, ours"]
        print_table(header, penalty_rows(options.networks, options.starts, results))
    elif options.part == "stress":
        header = ["network", "usual run", "lr=3", "ten times as long", "twice as wide"]
        header += ["fine-tune, lr=1", "fine-tune, lr=0.1"]
        print_table(header, (stress_row(name, results) for name in options.networks))
    elif options.part == "pruning":
        print_table(pruning.HEADER, pruning.rows(options.networks, options.starts, results))
    else:
        print_table(pattern.HEADER, pattern.rows(options.networks, options.starts, results))
