"""Two long checks of the default: ill-conditioned compressed modes, and drift in float32."""

from typing import NamedTuple

import numpy as np
import torch
from harness import Parser, Results, print_table

from pca.reference_problems import COMPRESSED_MODES, CompressedModes, kinetic_energy
from riemann_storm import L1, StoRADARM
from riemann_storm.geometry.stiefel import orthogonality_error

import geoopt


class Solution(NamedTuple):
    objective: float
    zeros: float


class Drift(NamedTuple):
    error: float


def solve(case: CompressedModes, steps: int, seed: int) -> Solution:
    torch.manual_seed(seed)
    x = geoopt.ManifoldParameter(geoopt.Stiefel().random(case.n, case.rank))
    optimizer = StoRADARM([x], penalty=L1(case.mu))
    for _ in range(steps):
        optimizer.zero_grad()
        kinetic_energy(x).backward()
        optimizer.step()
    (report,) = optimizer.sparsify()
    return Solution((kinetic_energy(x) + optimizer.penalty_value()).item(), report.zeros)


def modes(case: CompressedModes, steps: int, starts: int, results: Results[Solution]) -> list[str]:
    solutions = [
        results.get(f"{case[:3]} | {steps} | {seed}", solve, case, steps, seed)
        for seed in range(starts)
    ]
    objectives, zeros = np.transpose(solutions)
    gaps = objectives / case.objective - 1
    figures = [f"{objectives.mean():.4f}", f"{gaps.mean():+.2%}", f"{gaps.max():+.2%}"]
    return [*map(str, case[:4]), *figures, f"{zeros.mean():.2f} ({case.zeros})"]


def drift(steps: int) -> float:
    """The largest orthogonality error at any step of a run with pure noise for a gradient."""
    torch.manual_seed(0)
    x = geoopt.ManifoldParameter(geoopt.Stiefel().random(256, 32))
    optimizer, worst = StoRADARM([x], penalty=L1(0.1)), 0.0
    for _ in range(steps):
        x.grad = torch.randn_like(x)
        optimizer.step()
        worst = max(worst, orthogonality_error(x.detach()))
    return worst


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__, starts=5)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--drift-steps", type=int, default=100_000)
    options = parser.start(argv)
    results = Results(options.output / "compressed_modes.jsonl", Solution)
    print_table(
        ["n", "r", "μ", "published", "ours, mean", "gap", "worst gap", "zeros (published)"],
        (modes(case, options.steps, options.starts, results) for case in COMPRESSED_MODES),
    )
    drifts = Results(options.output / "drift.jsonl", Drift)
    (worst,) = drifts.get(f"{options.drift_steps} steps", lambda: Drift(drift(options.drift_steps)))
    print(f"Largest |X'X - I| in {options.drift_steps} float32 steps at 256 x 32: {worst:.1e}")
