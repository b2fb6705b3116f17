"""Composed against the same term in the loss, and against tuned Adam with cosine decay.

Adam has a rate for each parameter, tuned anew for each length of run. Its count of steps to a gap
of 1e-4 is the least over all those rates and lengths.
"""

import argparse
import contextlib
import functools
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import torch
from harness import GridPoint, Parser, Results, best_on_grid, print_table

from composite.problems import PROBLEMS, Problem
from riemann_storm import StoRADARM

import geoopt

GAP = 1e-4
#: Adam is also tuned at these lengths, if the steps to that gap count.
SHARP_LENGTHS = (50, 100, 200, 400, 1000)


class Outcome(NamedTuple):
    objective: float
    #: The first step after which the gap was below GAP, which may be infinite.
    steps_to_gap: float
    seconds: float


def build(name: str, seed: int) -> Problem:
    torch.manual_seed(seed)
    return PROBLEMS[name].build()


@functools.cache
def optimum(name: str, seed: int) -> float | None:
    compute = build(name, seed).optimum
    return compute and compute()


def adam(problem: Problem, powers: GridPoint) -> torch.optim.Optimizer:
    """A parameter's rate is 2 to its power."""
    pairs = zip(problem.parameters, powers, strict=True)
    groups = [{"params": [parameter], "lr": 2.0**power} for parameter, power in pairs]
    is_constrained = any(hasattr(p, "manifold") for p in problem.parameters)
    return (geoopt.optim.RiemannianAdam if is_constrained else torch.optim.Adam)(groups)


def run(
    name: str, method: str | GridPoint, steps: int, seed: int, until: float | None = None
) -> Outcome:
    """``method`` is "Composed", "in the loss", or the powers of Adam's rates.

    With ``until``, the run ends once its finished weights have that objective.
    """
    goal = (1 + GAP) * optimum(name, seed) if PROBLEMS[name].is_sharp and until is None else None
    problem, scheduler = build(name, seed), None
    smooth = problem.minibatch or problem.smooth
    losses = [smooth] if smooth else []
    if method == "Composed":
        optimizer = StoRADARM(problem.parameters, penalty=problem.term)
    else:
        losses.append(lambda: problem.term.value(*problem.parameters))
        optimizer = (
            StoRADARM(problem.parameters) if method == "in the loss" else adam(problem, method)
        )
    if not isinstance(optimizer, StoRADARM):
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    arrival, seconds = math.inf, 0.0
    for step in range(1, steps + 1):
        began = time.perf_counter()
        optimizer.zero_grad()
        if losses:
            sum(loss() for loss in losses).backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
        elif step == steps:
            optimizer.sparsify()
        seconds += time.perf_counter() - began
        if goal and step < arrival and usable_objective(problem, optimizer) < goal:
            arrival = step
        is_due = until is not None and step % max(step // 20, 1) == 0
        if is_due and (objective := usable_objective(problem, optimizer)) <= until:
            return Outcome(objective, step, seconds)
    return Outcome(problem.objective(), arrival, seconds)


def usable_objective(problem: Problem, optimizer: torch.optim.Optimizer) -> float:
    """That of the weights which a run would return if it stopped now."""
    with optimizer.preview() if isinstance(optimizer, StoRADARM) else contextlib.nullcontext():
        return problem.objective()


class Race:
    def __init__(self, options: argparse.Namespace) -> None:
        self.results = Results(options.output / "composite.jsonl", Outcome)
        self.seed = options.seed

    def outcome(self, name: str, method: str | GridPoint, steps: int) -> Outcome:
        get = self.results.get if isinstance(method, str) else self.results.rival
        return get(
            f"{name} | {method} | {steps} | {self.seed}", run, name, method, steps, self.seed
        )

    def tuned(self, name: str, steps: int) -> tuple[GridPoint, list[Outcome]]:
        """Adam's best rates, and all that was tried on the way."""
        tried, parameters = [], build(name, self.seed).parameters

        def score(powers: GridPoint) -> float:
            tried.append(self.outcome(name, powers, steps))
            return tried[-1].objective

        # A scan of a common factor comes first, so that the walk does not start on a plateau.
        centre = [0 if hasattr(p, "manifold") else -4 for p in parameters]
        scan = [tuple(power + shift for power in centre) for shift in range(-4, 5, 2)]
        return best_on_grid(score, min(scan, key=score)), tried

    def objectives(self, name: str, steps: int) -> list[str]:
        powers = self.tuned(name, steps)[0]
        found = [
            self.outcome(name, method, steps) for method in ("Composed", "in the loss", powers)
        ]
        least = optimum(name, self.seed) or min(outcome.objective for outcome in found)
        gaps = (100 * (outcome.objective / least - 1) for outcome in found)
        return [f"{gap:.2f}".replace("-0.00", "0.00") for gap in gaps]

    def time_ratios(self, name: str) -> list[str]:
        """Our time over Adam's, for a step and to its last objective. All are timed here."""
        powers = self.tuned(name, 1000)[0]
        goal = self.outcome(name, powers, 1000).objective
        runs = {
            "Composed timed": ("Composed", 200, self.seed),
            "Adam timed": (powers, 200, self.seed),
            "Composed to Adam's objective": ("Composed", 1000, self.seed, goal + GAP * abs(goal)),
        }
        ours, theirs, chase = (
            self.results.get(f"{name} | {key} | {self.seed}", run, name, *arguments)
            for key, arguments in runs.items()
        )
        whole = theirs.seconds * 1000 / 200
        arrival = f"{chase.seconds / whole:.2f}" if chase.steps_to_gap < math.inf else "never"
        return [f"{ours.seconds / theirs.seconds:.1f}", arrival]

    def arrivals(self, name: str) -> list[str]:
        theirs = min(own.steps_to_gap for n in SHARP_LENGTHS for own in self.tuned(name, n)[1])
        ours = self.outcome(name, "Composed", 1000).steps_to_gap
        return [str(steps) if steps < math.inf else "over 1000" for steps in (ours, theirs)]


def label(name: str) -> str:
    return name.replace("_", " ") + "*" * PROBLEMS[name].is_held_out


def objective_rows(race: Race, names: list[str]) -> Iterator[list[str]]:
    for name in names:
        against = (
            "optimum"
            if PROBLEMS[name].is_convex
            else "planted"
            if optimum(name, race.seed)
            else "best"
        )
        yield [
            label(name),
            against,
            *race.objectives(name, 200),
            *race.objectives(name, 1000),
            *race.time_ratios(name),
        ]


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__, problems=PROBLEMS)
    parser.add_argument("--seed", type=int, default=0, help="for the data and the start")
    options = parser.start(argv)
    race, methods = Race(options), ["in the loss", "Adam"]
    header = [
        "problem",
        "% above",
        "200 steps: Composed",
        *methods,
        "1000 steps: Composed",
        *methods,
    ]
    header += ["our time over Adam's: a step", "to its last gap"]
    print_table(header, objective_rows(race, options.problems))
    sharp = (name for name in options.problems if PROBLEMS[name].is_sharp)
    print_table(
        ["problem", "steps to a gap of 1e-4: Composed", "Adam"],
        ([label(n), *race.arrivals(n)] for n in sharp),
    )
