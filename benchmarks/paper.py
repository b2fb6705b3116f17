"""The paper's experiments: its two tables and its streaming runs, with our default added.

The paper is "A Stochastic Riemannian Alternating Descent Ascent Method for Nonsmooth Composite
Expectation Optimization on Riemannian Manifolds" by Xu, Jiang, Liu and So, and published.csv
holds its figures. Those fit half the loss that it prints, so half the loss is used here.
"""

import argparse
import csv
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import problems
import rivals
import torch
from common import Results, add_output_option, print_table, start
from matplotlib.figure import Figure
from problems import Case, Problem
from rivals.subgradient import FIRST_STEPS
from torch import Tensor
from traces import Trace, mean_curve, record

from riemann_storm import PaperSchedule, StoRADARM

import geoopt

DEFAULT, PUBLISHED = "default", "StoRADA-RM"
RIVALS = {
    "RSSM": rivals.rssm,
    "StoManIAL": rivals.stomanial,
    "R-ProxSPB": rivals.r_proxspb,
    "R-ProxSGD": rivals.r_proxsgd,
    "RSSG": rivals.rssg,
}
METHODS = (DEFAULT, PUBLISHED, *RIVALS)
DEFAULT_STEPS = 2000
PILOT_STEPS = 500
QUICK_REAL = [("COIL20", 0.6), ("COIL20", 1.2)]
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


def run(method: str, problem: Problem, seed: int, cap: float) -> Trace:
    if method in RIVALS:
        rival = tuned_rssg(problem, seed) if method == "RSSG" else RIVALS[method]
        return record(problem, rival(problem, problem.start(seed)), cap)
    x = geoopt.ManifoldParameter(problem.start(seed), manifold=geoopt.Stiefel())
    schedule = problem.published_schedule if method == PUBLISHED else None
    optimizer = StoRADARM([x], penalty=problem.penalty, schedule=schedule)
    iterates = our_iterates(problem, optimizer, not isinstance(problem, problems.StreamingProblem))
    return record(problem, iterates, cap, optimizer.sparsify if method == DEFAULT else lambda: None)


def tuned_rssg(problem: Problem, seed: int) -> Callable[[Problem, Tensor], Iterator[Tensor]]:
    """RSSG with the first step that does best in a short trial, which is off the clock."""

    def trial(first_step: float) -> float:
        iterates = rivals.rssg(problem, problem.start(seed), first_step)
        return problem.objective(next(itertools.islice(iterates, PILOT_STEPS, None)))

    return functools.partial(rivals.rssg, first_step=min(FIRST_STEPS, key=trial))


def measure(cases: Iterable[Case], results: Results, options: argparse.Namespace) -> Table:
    """Each start has new synthetic data. All methods share the data and the start."""
    table: Table = {}
    build = functools.lru_cache(maxsize=1)(problems.build)

    def run_case(method: str, case: Case, seed: int) -> Trace:
        return run(method, build(case, options.data, torch.float64, seed), seed, options.cap)

    for case in cases:
        if problems.is_available(case.data, options.data):
            table[case] = {method: [] for method in METHODS}
            for seed, method in itertools.product(range(options.starts), METHODS):
                name = f"{case} | {method} | {options.cap} | {seed}"
                table[case][method].append(results.get(name, run_case, method, case, seed))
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
        goal = 0.2 if method == PUBLISHED else 0.1
        gap = np.mean([ours.objective / theirs.objective - 1 for ours, theirs in pairs])
        counts = [(whole <= goal).sum(), np.isinf(whole).sum()]
        ratios = [f"{np.median(whole):.3f}", f"{np.median(level):.2f}"]
        return [method, f"{gap:+.1%}", *ratios, *(f"{n} of {len(pairs)}" for n in counts)]

    header = ["against", "our final objective, mean", "our time / its whole run, median"]
    header += ["our time / its time to that level, median", "within the goal", "never reached"]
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
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=7)
    figure.savefig(path, dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    problems.add_data_option(parser)
    parser.add_argument("--starts", type=int, default=1)
    parser.add_argument("--cap", type=float, help="seconds for each run: 15, or 2 with --quick")
    parser.add_argument("--quick", action="store_true", help="a few cases, in two minutes")
    add_output_option(parser)
    options = parser.parse_args(argv)
    options.cap = options.cap or (2.0 if options.quick else 15.0)
    if options.starts < 1 or not 0 < options.cap < math.inf:
        parser.error("--starts and --cap must be positive")
    start()
    results, rows = Results(options.output / "paper.jsonl", Trace), list(published_figures())
    sections = {
        "Sparse PCA": [case for case in rows if not case.by_rows],
        "CISE": [case for case in rows if case.by_rows],
        "Further problems": [case for case in problems.SIX_CASES if case not in rows],
    }
    if options.quick:
        picked = [c for c in rows if c.features == 400 or (c.data, c.mu) in QUICK_REAL]
        sections = {"A few cases": picked}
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


if __name__ == "__main__":
    main()
