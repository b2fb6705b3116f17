"""How the time and memory of SparsePCA(10, sparsity=0.75) grow with the data. Linux only."""

import multiprocessing
from typing import NamedTuple

import numpy as np
from harness import Parser, Results, megabytes, print_table, reset_peak_memory, timed
from scipy import sparse
from threadpoolctl import threadpool_limits

from riemann_storm.decomposition import SparsePCA

# Rows, columns, and the density of a sparse matrix.
SIZES = [
    (2_000, 2_000, None),
    (20_000, 2_000, None),
    (200_000, 2_000, None),
    (2_000, 20_000, None),
    (2_000, 100_000, None),
    (100_000, 20_000, 0.002),
]


class Fit(NamedTuple):
    solver: str
    seconds: float
    megabytes: float


def make(rows: int, columns: int, density: float | None) -> np.ndarray | sparse.csr_array:
    """Dense data has 20 factors in noise. Sparse data has columns of very different sizes."""
    random = np.random.default_rng(0)
    if density:
        matrix = sparse.random_array((rows, columns), density=density, rng=random, format="csr")
        return matrix @ sparse.diags_array(random.lognormal(size=columns))
    loadings = random.standard_normal((20, columns), dtype=np.float32) ** 3 / 10
    matrix = random.standard_normal((rows, columns), dtype=np.float32)
    for part in np.array_split(matrix, 20):
        part += random.standard_normal((len(part), 20), dtype=np.float32) @ loadings
    return matrix


def measure(*size: float | None) -> Fit:
    matrix, model = make(*size), SparsePCA(10, sparsity=0.75, random_state=0)
    reset_peak_memory()
    before, (_, seconds) = megabytes("VmRSS"), timed(model.fit, matrix)
    return Fit(model.solver_, seconds, megabytes("VmHWM") - before)


def row(size: tuple[int, int, float | None], results: Results[Fit]) -> list[str]:
    kind = f"sparse, density {size[2]}" if size[2] else "float32"
    name = f"{size[0]} x {size[1]}, {kind}"
    with multiprocessing.get_context("fork").Pool(1) as pool:  # a new process has no old peak
        fit = results.get(name, pool.apply, measure, size)
    return [name, fit.solver, f"{fit.seconds:.1f}", f"{fit.megabytes:.0f}"]


def main() -> None:
    parser = Parser(__doc__)
    results = Results(parser.start().output / "estimator_scaling.jsonl", Fit)
    with threadpool_limits(1):
        rows = (row(size, results) for size in SIZES)
        print_table(["data", "solver", "seconds", "MB beyond the data"], rows)
