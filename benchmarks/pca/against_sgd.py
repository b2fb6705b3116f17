"""StoRADARM with its defaults against tuned torch and geoopt optimizers, at equal wall time.

Every rival has the penalty in its loss, momentum, cosine decay over the time allowed, and the
rate with the best mean over the very starts that are reported.
"""

import argparse
import functools
import math
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from harness import Parser, Results, best_on_grid, positive, print_table, state_size
from matplotlib.figure import Figure
from torch import Tensor

from pca import problems
from pca.problems import Problem
from pca.projected_sgd import in_cuda_graph, projected_sgd
from pca.traces import Trace, mean_curve, record
from riemann_storm import StoRADARM

import geoopt

BARE, CLOSURE, PAPER = "StoRADARM step()", "StoRADARM step(closure)", "StoRADARM PaperSchedule"
REORTHONORMALISED, SOFT = "SGD + QR", "SGD + soft constraint"
GRAPHED = "SGD + QR in a CUDA graph"
RIEMANNIAN_SGD, ADAM = "RiemannianSGD", "RiemannianAdam"
OURS = (BARE, CLOSURE, PAPER)
# Where the search for each rival's rate starts.
RIVALS = {REORTHONORMALISED: 3e-3, GRAPHED: 3e-3, SOFT: 1e-3, RIEMANNIAN_SGD: 3e-3, ADAM: 3.0}
GRID_FACTOR = math.sqrt(10)
ZEROS = ("exact_zeros", "near_zeros")


class Entry(NamedTuple):
    lr: float
    traces: list[Trace]
    memory: float

    @property
    def objective(self) -> float:
        return float(np.mean([trace.objective for trace in self.traces]))


class Race(NamedTuple):
    """What is run. The command line can change the last two."""

    cases: list[problems.Case]
    methods: list[str]
    batch_size: int
    seconds: float
    starts: int


class Runner:
    """One method from one start."""

    def __init__(
        self, method: str, problem: Problem, lr: float, seed: int, batch_size: int
    ) -> None:
        self._method, self._problem, self._lr, self._batch_size = method, problem, lr, batch_size
        self._x = geoopt.ManifoldParameter(problem.start(seed), manifold=geoopt.EuclideanStiefel())
        self.optimizer = self._new_optimizer()
        if method == GRAPHED:
            self._replay = in_cuda_graph(
                self.optimizer, lambda: self._backward(problem.batch(batch_size))
            )

    def _new_optimizer(self) -> torch.optim.Optimizer:
        method, problem, x, lr = self._method, self._problem, self._x, self._lr
        if method in OURS:
            schedule = problem.published_schedule if method == PAPER else None
            return StoRADARM([x], penalty=problem.penalty, schedule=schedule)
        if method == REORTHONORMALISED:
            return projected_sgd(x, lr)
        if method == GRAPHED:
            return projected_sgd(x, torch.tensor(lr, device=x.device))
        if method == ADAM:
            return geoopt.optim.RiemannianAdam([x], lr)
        kind = geoopt.optim.RiemannianSGD if method == RIEMANNIAN_SGD else torch.optim.SGD
        return kind([x], lr, momentum=0.9)

    def _backward(self, batch: Tensor) -> None:
        problem, x = self._problem, self._x
        scores = batch @ x
        loss = scores.square().sum() * (-0.5 / len(batch))
        if self._method == SOFT:
            # The first term belongs to the reconstruction error, and vanishes on the manifold. It
            # keeps the gradient tangent, which an optimizer that knows no manifold depends on.
            excess = x.T @ x - torch.eye(problem.rank, device=x.device)
            loss = loss + 0.5 * (scores @ excess * scores).sum() / len(batch)
            loss = loss + 0.25 * problem.curvature * excess.square().sum()
        if self._method in RIVALS:
            sizes = x.norm(dim=1) if problem.by_rows else x.abs()
            loss = loss + problem.penalty.strength * sizes.sum()
        x.grad = None
        loss.backward()

    def _step(self, progress: float) -> None:
        lr = self._lr * (1 + math.cos(math.pi * progress)) / 2
        if self._method == GRAPHED:
            self.optimizer.param_groups[0]["lr"].fill_(lr)
            self._replay()
            return
        if self._method in RIVALS:
            self.optimizer.param_groups[0]["lr"] = lr
        closure = functools.partial(self._backward, self._problem.batch(self._batch_size))
        if self._method in (CLOSURE, PAPER):
            self.optimizer.step(closure)
        else:
            closure()
            self.optimizer.step()

    def _iterates(self, seconds: float) -> Iterator[Tensor]:
        began = time.perf_counter()
        while True:
            self._step(min((time.perf_counter() - began) / seconds, 1))
            yield self._x

    def run(self, seconds: float) -> Trace:
        finish = self.optimizer.sparsify if self._method in OURS else lambda: None
        return record(self._problem, self._iterates(seconds), seconds, finish)


def compete(
    case: problems.Case, problem: Problem, race: Race, results: Results
) -> dict[str, Entry]:
    def run(method: str, lr: float, seed: int) -> Trace:
        return Runner(method, problem, lr, seed, race.batch_size).run(race.seconds)

    @functools.cache
    def warmed_up(method: str) -> torch.optim.Optimizer:
        """Whatever loads at its first use, as a GPU's kernels do, stays off the clock."""
        trial = Runner(method, problem, RIVALS.get(method, 1.0), 0, race.batch_size)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "sparsify")
            trial.run(race.seconds / 10)
        return trial.optimizer

    def entry(method: str, lr: float) -> Entry:
        memory = state_size(warmed_up(method))
        name = f"{case} | {method} | {lr:.1e} | {race.seconds}"
        traces = [results.get(f"{name} | {s}", run, method, lr, s) for s in range(race.starts)]
        return Entry(lr, traces, memory)

    def tuned(method: str) -> Entry:
        at = functools.cache(lambda power: entry(method, RIVALS[method] * GRID_FACTOR**power))
        return at(*best_on_grid(lambda powers: at(*powers).objective, (0,)))

    return {m: entry(m, 1.0) if m in OURS else tuned(m) for m in race.methods}


def report(tables: dict[problems.Case, dict[str, Entry]]) -> None:
    def row(case: problems.Case, method: str, entry: Entry) -> list[str]:
        def column(name: str) -> np.ndarray:
            return np.array([getattr(trace, name) for trace in entry.traces])

        gradients = np.mean([t.steps[-1] for t in entry.traces]) * gradients_per_step(method)
        return [
            str(case) if method == BARE else "",
            method if method in OURS else f"{method}, lr {entry.lr:.2g}",
            f"{entry.objective:.1f} ± {column('objective').std():.1f}",
            *(f"{100 * column(n).mean():.0f} ± {100 * column(n).std():.0f}" for n in ZEROS),
            f"{column('orthogonality').max():.0e}",
            f"{gradients:.0f}",
            f"{entry.memory:.0f}",
        ]

    header = ["problem", "method", "objective", "% exact zeros", "% below 1e-5", "max abs(X'X - I)"]
    rows = (row(case, *item) for case, table in tables.items() for item in table.items())
    print_table([*header, "gradients", "state / weights"], rows)

    def gaps_of(table: dict[str, Entry]) -> list[float]:
        best = min(entry.objective for method, entry in table.items() if method in RIVALS)
        return [table[method].objective / best - 1 for method in ours]

    ours = [method for method in next(iter(tables.values())) if method in OURS]
    gaps = {str(case): gaps_of(table) for case, table in tables.items()}
    gaps["mean"] = np.mean(list(gaps.values()), axis=0)
    rows = ([name, *(f"{gap:+.2%}" for gap in values)] for name, values in gaps.items())
    print_table(["objective over the best rival's", *ours], rows)


def gradients_per_step(method: str) -> int:
    return 2 if method in (CLOSURE, PAPER) else 1


def plot(tables: dict[problems.Case, dict[str, Entry]], axis: str, path: Path) -> None:
    columns = min(len(tables), 3)
    rows = math.ceil(len(tables) / columns)
    figure = Figure(figsize=(max(3.7 * columns, 8), 0.7 + 2.8 * rows), layout="constrained")
    for index, (case, table) in enumerate(tables.items()):
        axes = figure.add_subplot(rows, columns, index + 1)
        for method, entry in table.items():
            grid, mean, spread = mean_curve(entry.traces, axis)
            grid *= gradients_per_step(method) if axis == "steps" else 1
            style = {"linewidth": 2} if method in OURS else {"linewidth": 1.2, "linestyle": "--"}
            label = method if method in OURS else f"{method}, tuned"
            (line,) = axes.plot(grid, mean, label=label, **style)
            axes.fill_between(
                grid, mean - spread, mean + spread, color=line.get_color(), alpha=0.08
            )
        best = min(entry.objective for entry in table.values())
        axes.set_title(str(case), fontsize=10)
        axes.set(xlabel="seconds" if axis == "seconds" else "gradient evaluations")
        axes.set(ylabel="objective" if index % columns == 0 else "", ylim=(0.99 * best, 1.1 * best))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=100)


def race_for(options: argparse.Namespace) -> Race:
    race = Race(problems.SIX_CASES, [*OURS, *RIVALS], problems.BATCH_SIZE, 1.0, 6)
    if options.large:  # These methods fit into the minutes that `make gpu` has.
        race = Race(problems.LARGE_CASES, [BARE, REORTHONORMALISED, GRAPHED, ADAM], 1024, 2.0, 2)
    if options.tiny:
        race = Race([problems.Case("photos", 16, 2, 0.2)], [BARE, REORTHONORMALISED], 8, 0.01, 1)
    return race._replace(
        cases=[case for case in race.cases if problems.is_available(case.data, options.data)],
        methods=[m for m in race.methods if m != GRAPHED or options.device.type == "cuda"],
        seconds=options.seconds or race.seconds,
        starts=options.starts or race.starts,
    )


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__, device=True)
    problems.add_data_option(parser)
    parser.add_argument("--large", action="store_true", help="two problems of a size for a GPU")
    parser.add_argument("--tiny", action="store_true", help="one small problem, as a test")
    parser.add_argument("--seconds", type=float, help="for each run: 1, or 2 with --large")
    parser.add_argument("--starts", type=positive, help="the seeds to run: 6, or 2 with --large")
    options = parser.start(argv)
    results = Results(options.output / "against_sgd.jsonl", Trace, options.device)
    race, tables = race_for(options), {}
    for case in race.cases:
        problem = problems.build(case, options.data, torch.float32, device=options.device)
        tables[case] = compete(case, problem, race, results)
    report(tables)
    plot(tables, "seconds", options.output / "objective_by_time.png")
    plot(tables, "steps", options.output / "objective_by_gradients.png")
