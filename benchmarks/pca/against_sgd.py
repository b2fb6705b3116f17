"""StoRADARM with its defaults against tuned torch and geoopt optimizers, on the clock.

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
#: An objective counts as reached within this share.
MARGIN = 0.005
#: SGD's time is divided by this for as long as it still gets there, and at most this often.
CUT, MOST_CUTS = math.sqrt(2), 10
WARM_UP_STEPS = 12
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

    def step(self, progress: float) -> None:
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
            self.step(min((time.perf_counter() - began) / seconds, 1))
            yield self._x

    def run(self, seconds: float) -> Trace:
        optimizer = self.optimizer
        finishing = (optimizer.sparsify, optimizer.preview) if self._method in OURS else ()
        return record(self._problem, self._iterates(seconds), seconds, *finishing)


class Contest:
    """The runs on one problem."""

    def __init__(self, case: problems.Case, problem: Problem, race: Race, results: Results) -> None:
        self._case, self._problem, self._race, self._results = case, problem, race, results
        self._memory = {method: self._warm_up(method) for method in race.methods}
        #: Each method's result in the full time.
        self.table = {
            method: self._entry(method, 1.0, race.seconds)
            if method in OURS
            else self._tuned(method, RIVALS[method], race.seconds)
            for method in race.methods
        }

    def _warm_up(self, method: str) -> float:
        """Whatever loads at its first use, as kernels do, stays off the clock."""
        trial = Runner(method, self._problem, RIVALS.get(method, 1.0), 0, self._race.batch_size)
        for _ in range(WARM_UP_STEPS):
            trial.step(0.0)
        return state_size(trial.optimizer)

    def _entry(self, method: str, lr: float, seconds: float) -> Entry:
        def run(seed: int) -> Trace:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "sparsify")
                return Runner(method, self._problem, lr, seed, self._race.batch_size).run(seconds)

        name = f"{self._case} | {method} | {lr:.1e} | {seconds:.3g}"
        traces = [self._results.get(f"{name} | {s}", run, s) for s in range(self._race.starts)]
        return Entry(lr, traces, self._memory[method])

    def _tuned(self, method: str, centre: float, seconds: float) -> Entry:
        at = functools.cache(
            lambda power: self._entry(method, centre * GRID_FACTOR**power, seconds)
        )
        return at(*best_on_grid(lambda powers: at(*powers).objective, (0,)))

    def arrivals(self) -> tuple[float, float, float]:
        """The seconds to SGD's objective: for it, for our steps, and for finishing our weights.

        SGD's are those of its shortest run that gets there, with the rate tuned anew for each.
        """
        method = GRAPHED if GRAPHED in self.table else REORTHONORMALISED
        entry, theirs = self.table[method], self._race.seconds
        goal = (1 + MARGIN) * entry.objective
        for _ in range(MOST_CUTS):
            if not (entry := self._tuned(method, entry.lr, theirs / CUT)).objective <= goal:
                break
            theirs /= CUT
        traces = self.table[BARE].traces
        grid, mean, _ = mean_curve(traces, "seconds")
        ours = next(iter(grid[mean <= goal]), math.inf)
        return theirs, ours, np.mean([np.interp(ours, t.seconds, t.finishing) for t in traces])


def report_arrivals(contests: dict[problems.Case, Contest]) -> None:
    found = {str(case): contest.arrivals() for case, contest in contests.items()}
    ratios = {name: (ours / sgd, (ours + end) / sgd) for name, (sgd, ours, end) in found.items()}
    rows = [
        [name, *(f"{seconds:.3f}" for seconds in found[name]), *(f"{r:.2f}" for r in own)]
        for name, own in ratios.items()
    ]
    means = np.exp(np.log(list(ratios.values())).mean(0))
    rows.append(["geometric mean", "", "", "", *(f"{mean:.2f}" for mean in means)])
    header = ["seconds to SGD's objective", "SGD + QR", "our steps", "sparsify()"]
    print_table([*header, "our steps / SGD", "with sparsify()"], rows)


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
    columns = min(len(tables), 4)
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
    race = Race(
        [problems.EXAMPLE, *problems.SIX_CASES], [*OURS, *RIVALS], problems.BATCH_SIZE, 1.0, 6
    )
    if options.heavy:
        race = Race(problems.HEAVY_CASES, [BARE, REORTHONORMALISED], 2048, 4.0, 2)
    if options.large:  # These methods fit into the minutes that `make gpu` has.
        race = Race(problems.LARGE_CASES, [BARE, REORTHONORMALISED, GRAPHED, ADAM], 1024, 1.0, 2)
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
    parser.add_argument("--heavy", action="store_true", help="two with large batches, for a CPU")
    parser.add_argument("--large", action="store_true", help="two problems of a size for a GPU")
    parser.add_argument("--tiny", action="store_true", help="one small problem, as a test")
    parser.add_argument("--seconds", type=float, help="for each run: 1, or 4 with --heavy")
    parser.add_argument(
        "--starts", type=positive, help="the seeds to run: 6, or 2 for large problems"
    )
    options = parser.start(argv)
    results = Results(options.output / "against_sgd.jsonl", Trace, options.device)
    race, contests = race_for(options), {}
    for case in race.cases:
        problem = problems.build(case, options.data, torch.float32, device=options.device)
        contests[case] = Contest(case, problem, race, results)
    report(tables := {case: contest.table for case, contest in contests.items()})
    report_arrivals(contests)
    plot(tables, "seconds", options.output / "objective_by_time.png")
    plot(tables, "steps", options.output / "objective_by_gradients.png")
