"""The paper's experiments: its two tables and its streaming runs, with our default added.

The paper is "A Stochastic Riemannian Alternating Descent Ascent Method for Nonsmooth Composite
Expectation Optimization on Riemannian Manifolds" by Xu, Jiang, Liu and So, and published.csv
holds its figures. Those fit half the loss that it prints, so half the loss is used here.
"""

import argparse
import csv
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import torch
from harness import Parser, Results, best_on_grid, print_table
from matplotlib.figure import Figure
from torch import Tensor

from pca import problems, rivals
from pca.problems import Case, Problem
from pca.traces import Trace, mean_curve, record
from riemann_storm import PaperSchedule, StoRADARM

import geoopt

DEFAULT, PUBLISHED, STEADY = "default", "StoRADA-RM", "with tau2=1"
RIVALS = {"RSSM": rivals.rssm, "StoManIAL": rivals.stomanial, "R-ProxSPB": rivals.r_proxspb}
# The paper does not run these two, so they have neither settings nor a stopping rule. Each gets
# a time allowance, and a step size tuned by factors of three from the one given here.
TUNED = {"R-ProxSGD": (rivals.r_proxsgd, 0.1), "RSSG": (rivals.rssg, 0.03)}
METHODS = (DEFAULT, PUBLISHED, STEADY, *RIVALS, *TUNED)
DEFAULT_STEPS = 2000
USUAL_ROWS = [
    Case("synthetic", 400, 20, 0.5),
    Case("synthetic", 600, 20, 0.5),
    Case("COIL20", 1024, 10, 0.8),
    Case("synthetic", 400, 12, 1.3, by_rows=True),
    Case("synthetic", 600, 12, 1.3, by_rows=True),
    Case("COIL20", 1024, 9, 1.2, by_rows=True),
]
STREAMS = [Case("stream", 1000, 15, 0.5), Case("stream", 600, 12, 1.3, by_rows=True)]

Table = dict[Case, dict[str, list[Trace]]]


def published_figures() -> dict[Case, dict[str, dict[str, str]]]:
    """The paper's rows, filed under the cases that stand in for them here."""
    figures: dict[Case, dict[str, dict[str, str]]] = {}
    with Path(__file__).with_name("published.csv").open() as file:
        for row in csv.DictReader(file):
            data = row["data"].replace("COIL-100", "COIL20")
            sizes = int(row["features"]), int(row["rank"]), float(row["mu"])
            figures.setdefault(Case(data, *sizes, row["problem"] == "CISE"), {})[row["method"]] = (
                row
            )
    return figures


def our_iterates(problem: Problem, optimizer: StoRADARM, stops: bool) -> Iterator[Tensor]:
    """The default takes bare steps. The published schedule has a closure and a stopping rule."""
    (group,) = optimizer.param_groups
    (x,), schedule = group["params"], group["schedule"]
    round_start = x.detach().clone()

    def backward(batch: Tensor) -> None:
        x.grad = problem.gradient(x.detach(), batch)

    for step in itertools.count(1):
        if isinstance(schedule, PaperSchedule):
            optimizer.step(functools.partial(backward, problem.batch()))
        else:
            backward(problem.batch())
            optimizer.step()
        yield x
        if stops and isinstance(schedule, PaperSchedule):
            if step % schedule.inner_steps == 0:
                if (x.detach() - round_start).norm() <= 1e-3:
                    return
                round_start = x.detach().clone()
        elif stops and step == DEFAULT_STEPS:
            return


def run(method: str, problem: Problem, seed: int, cap: float, power: int = 0) -> Trace:
    if method in TUNED:
        rival, size = TUNED[method]
        return record(problem, rival(problem, problem.start(seed), size * 3.0**power), cap)
    if method in RIVALS:
        return record(problem, RIVALS[method](problem, problem.start(seed)), cap)
    x = geoopt.ManifoldParameter(problem.start(seed), manifold=geoopt.Stiefel())
    published = problem.published_schedule
    schedule = {PUBLISHED: published, STEADY: dataclasses.replace(published, tau2=1.0)}.get(method)
    optimizer = StoRADARM([x], penalty=problem.penalty, schedule=schedule)
    iterates = our_iterates(problem, optimizer, not isinstance(problem, problems.StreamingProblem))
    return record(problem, iterates, cap, optimizer.sparsify if method == DEFAULT else lambda: None)


def measure(cases: Iterable[Case], results: Results, options: argparse.Namespace) -> Table:
    """Each start has new synthetic data. All methods share the data and the start."""
    build = functools.lru_cache(maxsize=1)(problems.build)

    def trace(case: Case, method: str, seed: int, power: int = 0) -> Trace:
        endless = method in TUNED or case in STREAMS
        cap = min(options.cap, options.allowance) if endless else options.cap
        return results.get(
            f"{case} | {method} | {power} | {cap} | {seed}",
            lambda: run(method, build(case, options.data, torch.float64, seed), seed, cap, power),
        )

    def tuned(case: Case, method: str, seed: int) -> Trace:
        if method not in TUNED:
            return trace(case, method, seed)
        best = best_on_grid(lambda power: trace(case, method, 0, *power).objective, (0,))
        return trace(case, method, seed, *best)

    table: Table = {}
    for case in cases:
        if problems.is_available(case.data, options.data):
            table[case] = {method: [] for method in METHODS}
            for seed, method in itertools.product(range(options.starts), METHODS):
                table[case][method].append(tuned(case, method, seed))
    return table


def cell(traces: list[Trace]) -> str:
    facts = [(t.objective, 100 * t.near_zeros, t.loss, t.seconds[-1]) for t in traces]
    mark = "*" if any(trace.capped for trace in traces) else ""
    return "{:.1f} / {:.0f} / {:.0f} / {:.1f}".format(*np.mean(facts, axis=0)) + mark


def report(table: Table) -> None:
    def rows() -> Iterator[list[str]]:
        published = published_figures()
        for case, methods in table.items():
            yield [str(case), *map(cell, methods.values())]
            if figures := published.get(case):
                layout = "_{objective} / {sparsity} / {loss} / {seconds}_"
                cells = (layout.format(**figures[m]) if m in figures else "" for m in METHODS)
                yield [
                    "_published_" if case.data == "synthetic" else "_published, COIL-100_",
                    *cells,
                ]

    print("objective / % below 1e-5 / loss / seconds; * marks a run that met the time cap\n")
    print_table(["problem", *METHODS], rows())


def report_speed(table: Table) -> None:
    """How long the default needs to come within 0.5% of each other method's final objective."""

    def row(method: str) -> list[str]:
        pairs = [pair for m in table.values() for pair in zip(m[DEFAULT], m[method], strict=True)]
        needed = np.array([ours.time_to(theirs.objective) for ours, theirs in pairs])
        whole = needed / [theirs.seconds[-1] for _, theirs in pairs]
        level = needed / [theirs.time_to(theirs.objective) for _, theirs in pairs]
        gap = np.mean([ours.objective / theirs.objective - 1 for ours, theirs in pairs])
        ratios = [f"{np.median(whole):.3f}", f"{np.median(level):.2f}"]
        return [method, f"{gap:+.1%}", *ratios, f"{np.isinf(whole).sum()} of {len(pairs)}"]

    header = ["against", "our final objective, mean", "our time / its whole run, median"]
    header += ["our time / its time to that level, median", "never reached"]
    print_table(header, map(row, METHODS[1:]))


def plot(table: Table, path: Path) -> None:
    figure = Figure(figsize=(5 * len(table), 3.8), layout="constrained")
    for index, (case, methods) in enumerate(table.items()):
        axes = figure.add_subplot(1, len(table), index + 1)
        for method, traces in methods.items():
            seconds, mean, _ = mean_curve(traces, "seconds")
            axes.plot(seconds, mean, label=method, linewidth=2.2 if method == DEFAULT else 1.2)
        best = min(np.mean([t.objective for t in traces]) for traces in methods.values())
        axes.set(
            title=str(case), xlabel="seconds", ylabel="objective", ylim=(0.99 * best, 1.2 * best)
        )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__)
    problems.add_data_option(parser)
    parser.add_argument("--starts", type=int, help="3, or 1 with --quick")
    parser.add_argument("--all", action="store_true", help="every row of the paper, not six")
    parser.add_argument("--cap", type=float, help="seconds after which to stop any run")
    parser.add_argument(
        "--allowance", type=float, default=8.0, help="seconds for a run with no stopping rule"
    )
    parser.add_argument("--quick", action="store_true", help="one start and a cap of 1 second")
    options = parser.start(argv)
    if options.cap is None:
        options.cap = 1.0 if options.quick else math.inf
    if options.starts is None:
        options.starts = 1 if options.quick else 3
    if not (options.starts > 0 and options.cap > 0 and 0 < options.allowance < math.inf):
        parser.error("--starts, --cap and --allowance must be positive")
    results = Results(options.output / "paper.jsonl", Trace)
    rows = list(published_figures()) if options.all else USUAL_ROWS
    sections = {
        "Sparse PCA": [case for case in rows if not case.by_rows],
        "CISE": [case for case in rows if case.by_rows],
    }
    everything: Table = {}
    for title, cases in sections.items():
        print(f"## {title}\n")
        report(table := measure(cases, results, options))
        everything |= table
    print("## Time to the same objective\n")
    report_speed(everything)
    print("## Streaming\n")
    report(streams := measure(STREAMS, results, options))
    plot(streams, options.output / "streaming.png")
