"""StoRADARM with its defaults against tuned torch and geoopt optimizers, at equal wall time.

Every rival has the penalty in its loss, momentum, cosine decay over the time allowed, and the
rate with the best mean over the very starts that are reported.
"""

import argparse
import functools
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from harness import Parser, Results, best_on_grid, print_table, state_size
from matplotlib.figure import Figure
from torch import Tensor

from pca import problems
from pca.problems import Problem
from pca.traces import Trace, mean_curve, record
from riemann_storm import StoRADARM
from riemann_storm.geometry.qr import cholesky_qr, householder_qr

import geoopt

BARE, CLOSURE, PAPER = "StoRADARM step()", "StoRADARM step(closure)", "StoRADARM PaperSchedule"
REORTHONORMALISED, SOFT = "SGD + QR", "SGD + soft constraint"
RIEMANNIAN_SGD, ADAM = "RiemannianSGD", "RiemannianAdam"
OURS = (BARE, CLOSURE, PAPER)
# Where the search for each rival's rate starts.
RIVALS = {REORTHONORMALISED: 3e-3, SOFT: 1e-3, RIEMANNIAN_SGD: 3e-3, ADAM: 3.0}
GRID_FACTOR = math.sqrt(10)
ZEROS = ("exact_zeros", "near_zeros")


class Entry(NamedTuple):
    lr: float
    traces: list[Trace]
    memory: float

    @property
    def objective(self) -> float:
        return float(np.mean([trace.objective for trace in self.traces]))


def make_optimizer(method: str, problem: Problem, x: Tensor, lr: float) -> torch.optim.Optimizer:
    if method in OURS:
        schedule = problem.published_schedule if method == PAPER else None
        return StoRADARM([x], penalty=problem.penalty, schedule=schedule)
    if method == ADAM:
        return geoopt.optim.RiemannianAdam([x], lr)
    kind = geoopt.optim.RiemannianSGD if method == RIEMANNIAN_SGD else torch.optim.SGD
    return kind([x], lr, momentum=0.9)


def backward(method: str, problem: Problem, x: Tensor, batch: Tensor) -> None:
    scores = batch @ x
    loss = scores.square().sum() * (-0.5 / len(batch))
    if method in (SOFT, REORTHONORMALISED):
        # This term of the reconstruction error vanishes on the manifold. It keeps the
        # gradient tangent, which an optimizer that knows no manifold depends on.
        excess = x.T @ x - torch.eye(problem.rank)
        loss = loss + 0.5 * (scores @ excess * scores).sum() / len(batch)
    if method == SOFT:
        loss = loss + 0.25 * problem.curvature * excess.square().sum()
    if method in RIVALS:
        sizes = x.norm(dim=1) if problem.by_rows else x.abs()
        loss = loss + problem.penalty.strength * sizes.sum()
    x.grad = None
    loss.backward()


def iterates(
    method: str, problem: Problem, optimizer: torch.optim.Optimizer, seconds: float
) -> Iterator[Tensor]:
    (group,) = optimizer.param_groups
    (x,), lr, began = group["params"], group["lr"], time.perf_counter()
    while True:
        if method in RIVALS:
            progress = min((time.perf_counter() - began) / seconds, 1)
            group["lr"] = lr * (1 + math.cos(math.pi * progress)) / 2
        closure = functools.partial(backward, method, problem, x, problem.batch())
        if method in (CLOSURE, PAPER):
            optimizer.step(closure)
        else:
            closure()
            optimizer.step()
        if method == REORTHONORMALISED:  # with our own fast kernel wherever it is accurate
            z, is_near = x.data[None], x.data.norm() ** 2 < problem.rank + 50
            z.copy_(cholesky_qr(z)[0] if is_near else householder_qr(z))
        yield x


def prepared(method: str, problem: Problem, lr: float, seed: int) -> torch.optim.Optimizer:
    x = geoopt.ManifoldParameter(problem.start(seed), manifold=geoopt.EuclideanStiefel())
    return make_optimizer(method, problem, x, lr)


def run(method: str, problem: Problem, lr: float, seed: int, seconds: float) -> Trace:
    optimizer = prepared(method, problem, lr, seed)
    finish = optimizer.sparsify if method in OURS else lambda: None
    return record(problem, iterates(method, problem, optimizer, seconds), seconds, finish)


def compete(case: problems.Case, results: Results, options: argparse.Namespace) -> dict[str, Entry]:
    problem = problems.build(case, options.data, torch.float32)

    def entry(method: str, lr: float) -> Entry:
        trial = prepared(method, problem, lr, 0)
        next(iterates(method, problem, trial, 1))  # it also warms the caches
        name = f"{case} | {method} | {lr:.1e} | {options.seconds}"
        traces = [
            results.get(f"{name} | {seed}", run, method, problem, lr, seed, options.seconds)
            for seed in range(options.starts)
        ]
        return Entry(lr, traces, state_size(trial))

    def tuned(method: str) -> Entry:
        at = functools.cache(lambda power: entry(method, RIVALS[method] * GRID_FACTOR**power))
        return at(*best_on_grid(lambda powers: at(*powers).objective, (0,)))

    return {method: entry(method, 1.0) for method in OURS} | {m: tuned(m) for m in RIVALS}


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

    gaps = {
        str(case): [t[m].objective / min(t[r].objective for r in RIVALS) - 1 for m in OURS]
        for case, t in tables.items()
    }
    gaps["mean"] = np.mean(list(gaps.values()), axis=0)
    rows = ([name, *(f"{gap:+.2%}" for gap in values)] for name, values in gaps.items())
    print_table(["objective over the best rival's", *OURS], rows)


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


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__, starts=6)
    problems.add_data_option(parser)
    parser.add_argument("--seconds", type=float, default=1.0, help="for each run")
    options = parser.start(argv)
    results = Results(options.output / "against_sgd.jsonl", Trace)
    cases = [case for case in problems.SIX_CASES if problems.is_available(case.data, options.data)]
    tables = {case: compete(case, results, options) for case in cases}
    report(tables)
    plot(tables, "seconds", options.output / "objective_by_time.png")
    plot(tables, "steps", options.output / "objective_by_gradients.png")
