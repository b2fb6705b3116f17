"""PCA and a unitary layer, with no penalty: our time to a given objective, and tuned rivals'.

A rival's rate, its momentum and the length of its cosine decay are all tuned, for each goal.
"""

import argparse
import contextlib
import functools
import math
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from harness import GridPoint, Pace, Parser, Results, best_on_grid, print_table
from nets.training import cosine
from pogo import POGO, base
from torch import Tensor, nn
from torch.nn.utils import parametrizations

from pca import problems
from riemann_storm import StoRADARM
from riemann_storm.geometry.polar import polar
from riemann_storm.geometry.qr import householder_qr

import geoopt

MOST_STEPS = 4000
# A rival is stopped when it has taken this many times our time.
PATIENCE = 4


class Case(NamedTuple):
    """The covariance is that of real data, or has eigenvalues from 1 down to ``1 / condition``."""

    features: int
    rank: int
    #: The rows in a batch, or 0 for exact gradients.
    batch: int
    #: A goal is the share of the start's distance from the least loss that may be left.
    goals: tuple[float, ...]
    data: str = ""
    condition: float = 1000
    #: The problem is then to learn a unitary map.
    is_complex: bool = False

    def __str__(self) -> str:
        gradients = f"batches of {self.batch}" if self.batch else "exact"
        name = self.data or ("unitary" if self.is_complex else "generated")
        return f"{name}, {self.features} x {self.rank}, {gradients}"


CASES = [
    Case(1024, 15, 100, (1e-2, 1e-3), "COIL20"),
    Case(617, 10, 100, (1e-2, 1e-3), "Isolet"),
    Case(1024, 15, 0, (1e-2, 1e-4), "COIL20"),
    Case(1000, 15, 0, (1e-2, 1e-4)),
    Case(200, 150, 0, (1e-2, 1e-4)),
    Case(200, 150, 100, (1e-1, 1e-2)),
    Case(64, 64, 0, (1e-2, 1e-4), condition=100, is_complex=True),
    Case(64, 64, 100, (1e-2, 1e-3), condition=100, is_complex=True),
]


class Problem:
    """The largest variance is 1, so that a rival's search for a rate starts near its end."""

    def __init__(self, case: Case, options: argparse.Namespace) -> None:
        self.case = case
        if case.data:
            self.rows = problems.real_data(case.data, options.data).float()
        else:
            torch.manual_seed(0)
            left, right = (random_basis(n, case.features) for n in (5000, case.features))
            spectrum = case.condition ** -torch.linspace(0, 1, case.features)
            self.rows = left * spectrum.sqrt() @ right
        self.rows *= math.sqrt(len(self.rows)) / torch.linalg.matrix_norm(self.rows, 2)
        self.covariance = self.rows.T @ self.rows / len(self.rows)
        values, self.axes = torch.linalg.eigh(self.covariance.double())
        self.values, self.most = values[:, None], values[-case.rank :].sum().item()

    def loss(self, x: Tensor) -> Tensor:
        if not self.case.batch:
            return -0.5 * (x * (self.covariance @ x)).sum()
        batch = self.rows[torch.randint(len(self.rows), (self.case.batch,))]
        return -0.5 * (batch @ x).square().sum() / len(batch)

    def shortfall(self, x: Tensor) -> float:
        """The variance that the span of ``x`` misses. POGO's points are only near the manifold."""
        basis = torch.linalg.qr(x.detach().double()).Q
        return self.most - (self.values * (self.axes.T @ basis).square()).sum().item()


class UnitaryProblem:
    """Least squares for a unitary layer with noisy outputs. Its optimum is a polar factor."""

    def __init__(self, case: Case) -> None:
        torch.manual_seed(0)
        self.case, size = case, case.features
        inputs, noise = torch.randn(2, 5000, size, dtype=torch.complex64)
        mixing, truth = (random_basis(size, size, is_complex=True) for _ in range(2))
        self.inputs = inputs * case.condition ** -torch.linspace(0, 0.5, size) @ mixing
        self.outputs = self.inputs @ truth + 0.1 * noise
        self.overlap = self.inputs.mH @ self.outputs / len(inputs)
        self.most = torch.linalg.svdvals(self.overlap.cdouble()).sum().item()

    def loss(self, x: Tensor) -> Tensor:
        if not self.case.batch:
            return -(x.conj() * self.overlap).real.sum()
        rows = torch.randint(len(self.inputs), (self.case.batch,))
        errors = torch.view_as_real(self.inputs[rows] @ x - self.outputs[rows])
        return 0.5 * errors.square().sum() / len(rows)

    def shortfall(self, x: Tensor) -> float:
        if not x.isfinite().all():  # A rival has diverged at this rate.
            return math.nan
        return self.most - (polar(x.detach().cdouble()).conj() * self.overlap).real.sum().item()


def random_basis(rows: int, columns: int, is_complex: bool = False) -> Tensor:
    return householder_qr(torch.randn(rows, columns, dtype=torch.complex64 if is_complex else None))


Solver = tuple[Callable[[], Tensor], torch.optim.Optimizer]


def ours(x: Tensor) -> Solver:
    weight = geoopt.ManifoldParameter(x, manifold=geoopt.Stiefel())
    return lambda: weight, StoRADARM([weight])


def pogo(direction: base.BaseOptimizer, x: Tensor, lr: float) -> Solver:
    wide = nn.Parameter(x.T.contiguous())
    return lambda: wide.T, POGO([wide], direction, lr, flatten_fn=lambda p: p[None])


def pogo_adam(x: Tensor, lr: float, momentum: float) -> Solver:
    return pogo(base.VectorAdam((momentum, 0.999)), x, lr)


def pogo_sgd(x: Tensor, lr: float, momentum: float) -> Solver:
    return pogo(base.SGD(momentum, nesterov=True), x, lr)


def parametrised(x: Tensor, lr: float, momentum: float) -> Solver:
    """With the quickest map for the shape. Only Householder's needs no square matrix."""
    layer, is_tall = nn.Module(), len(x) > 4 * x.shape[1]
    layer.weight = nn.Parameter(x.contiguous())
    kind = "householder" if is_tall else "cayley"
    parametrizations.orthogonal(layer, "weight", kind, use_trivialization=not is_tall)
    return lambda: layer.weight, torch.optim.AdamW(
        layer.parameters(), lr, (momentum, 0.999), weight_decay=0
    )


# Each comes with the start of its search, in powers of two: the rate, the horizon over
# FIRST_HORIZON, and one less the momentum.
RIVALS = {
    "POGO, VectorAdam": (pogo_adam, (1, 0, -1)),
    "POGO, SGD": (pogo_sgd, (1, 0, -1)),
    "parametrisation": (parametrised, (-5, 0, -3)),
}
FIRST_HORIZON = 128


class Arrival(NamedTuple):
    #: Infinite for a run that ended short of its goal.
    steps: float
    left: float


class Descent:
    """With a ``horizon``, the rate decays to zero over that many steps."""

    def __init__(
        self,
        problem: Problem | UnitaryProblem,
        make: Callable[[Tensor], Solver],
        seed: int,
        horizon: int = 0,
    ) -> None:
        torch.manual_seed(1 + seed)
        self.problem, self.horizon = problem, horizon or MOST_STEPS
        self.point, self.optimizer = make(random_basis(*problem.case[:2], problem.case.is_complex))
        self.decay = cosine(self.optimizer, horizon) if horizon else lambda: None

    def step(self, count: int = 1) -> None:
        for _ in range(count):
            self.optimizer.zero_grad()
            self.problem.loss(self.point()).backward()
            self.optimizer.step()
            self.decay()

    def arrival(self, goal: float, limit: float) -> Arrival:
        """Look at the finished point whenever the run has grown by a twentieth."""
        first, steps, left = self.problem.shortfall(self.point()), 0, 1.0
        while steps < min(self.horizon, limit) and goal < left:
            self.step(count := min(1 + steps // 20, self.horizon - steps))
            is_ours = isinstance(self.optimizer, StoRADARM)
            with self.optimizer.preview() if is_ours else contextlib.nullcontext():
                steps, left = steps + count, self.problem.shortfall(self.point()) / first
        return Arrival(steps if left <= goal else math.inf, left)


class Race:
    def __init__(self, case: Case, options: argparse.Namespace) -> None:
        self.case, self.seeds = case, range(options.starts)
        self.problem = UnitaryProblem(case) if case.is_complex else Problem(case, options)
        self.arrivals = Results(options.output / "unpenalised_pca.jsonl", Arrival)
        self.paces = Results(options.output / "unpenalised_paces.jsonl", Pace)

    def descent(self, method: str, seed: int, powers: GridPoint) -> Descent:
        if method == "ours":
            return Descent(self.problem, ours, seed)
        lr, length, weight = (2.0**power for power in powers)
        make = functools.partial(RIVALS[method][0], lr=lr, momentum=max(1 - weight, 0.0))
        return Descent(self.problem, make, seed, min(math.ceil(FIRST_HORIZON * length), MOST_STEPS))

    def arrival(
        self, method: str, goal: float, powers: GridPoint = (), limit: float = math.inf
    ) -> Arrival:
        """The median over the starts.

        A rival's published row will not do, because the clock decided where that run was stopped.
        """
        runs = [
            self.arrivals.get(
                f"{self.case} | {goal} | {method} | {powers} | {seed}",
                lambda seed=seed: self.descent(method, seed, powers).arrival(goal, limit),
            )
            for seed in self.seeds
        ]
        return Arrival(*map(statistics.median, zip(*runs, strict=True)))

    def against(self, rival: str, goal: float) -> tuple[float, float]:
        """The tuned rival's steps, and our time over its."""
        first = RIVALS[rival][1]
        descents = self.descent("ours", 0, ()), self.descent(rival, 0, first)
        pace = self.paces.get(f"{self.case} | {rival}", Pace.of, *(d.step for d in descents))
        even = self.arrival("ours", goal).steps * pace.ours / pace.rival
        limit = PATIENCE * even

        def score(powers: GridPoint) -> float:
            nonlocal limit  # a run that has taken more steps than the best one can stop
            steps, left = self.arrival(rival, goal, powers, limit)
            limit = min(limit, steps)
            return min(steps, MOST_STEPS + left)

        steps = self.arrival(rival, goal, best_on_grid(score, first)).steps
        return steps, even / steps

    def rows(self) -> Iterator[list[object]]:
        for goal in self.case.goals:
            results = (self.against(rival, goal) for rival in RIVALS)
            cells = (
                f"{ratio:.2f} ({steps})" if steps < math.inf else f"under {1 / PATIENCE:.2f}"
                for steps, ratio in results
            )
            yield [self.case, f"{goal:g}", self.arrival("ours", goal).steps, *cells]


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__, starts=3, kinds=("pca", "unitary"))
    problems.add_data_option(parser)
    options = parser.start(argv)
    cases = (case for case in CASES if problems.is_available(case.data, options.data))
    cases = (case for case in cases if ("unitary" if case.is_complex else "pca") in options.kinds)
    print("our time / the rival's (its steps)\n")
    rows = (row for case in cases for row in Race(case, options).rows())
    print_table(["problem", "goal", "our steps", *RIVALS], rows)
