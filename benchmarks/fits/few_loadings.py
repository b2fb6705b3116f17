"""The variance kept with a fixed number of loadings in each component, or of features in all.

Rivals are a greedy search, thresholded PCA, abess and published figures. Only a result with
orthonormal loadings sets the mark. Features are standardised.
"""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import Parser, Results, print_table, timed
from pca import problems
from scipy.linalg import eigh
from sklearn import datasets
from threadpoolctl import threadpool_limits

from riemann_storm.decomposition import CISE, SparsePCA

STOCKS, STOCKS_FILE = "S&P 500", "snp500_corr.csv.xz"
RANKS = {STOCKS: [4], "breast cancer": [3, 5], "diabetes": [2, 3]}
RANKS |= {name: [5] for name in problems.REAL_DATA}
COUNTS = (3, 4, 5, 7, 10, 15, 20, 30, 50, 100, 200, 400)
# The better of the R packages msPCA and nsprcomp, by data, components and loadings.
PUBLISHED = {(STOCKS, 4, 5): 0.0417, (STOCKS, 4, 10): 0.0660, (STOCKS, 4, 15): 0.0832}
PUBLISHED |= {(STOCKS, 4, 20): 0.0986, (STOCKS, 4, 30): 0.1113}
PUBLISHED |= {("breast cancer", 3, 5): 0.430, ("breast cancer", 5, 5): 0.612}
ORTHOGONAL = 1e-6
STARTS, POWER_STEPS = 60, 25
# abess is slow on many features, so it runs only where count x features^2 is at most this.
ABESS_LIMIT = 1.3e7


class Result(NamedTuple):
    variance: float
    #: The largest entry of |X'X - I|.
    error: float
    seconds: float


def truncated(vectors: np.ndarray, count: int) -> np.ndarray:
    """Each column's largest entries, scaled to norm 1."""
    kept = np.zeros_like(vectors)
    largest = np.argpartition(-abs(vectors), count - 1, axis=0)[:count]
    np.put_along_axis(kept, largest, np.take_along_axis(vectors, largest, 0), 0)
    return kept / np.linalg.norm(kept, axis=0)


def greedy(covariance: np.ndarray, rank: int, count: int, least: float = -np.inf) -> np.ndarray:
    """One component at a time on the unused features, by truncated power steps from many starts.

    No loading is below ``least``.
    """
    x, free = np.zeros((len(covariance), rank)), np.arange(len(covariance))
    for column in x.T:
        rest, size = covariance[np.ix_(free, free)], min(count, len(free))
        if size == 0:
            break
        promise = np.partition(rest.clip(least) ** 2, -size, axis=0)[-size:].sum(0)
        vectors = truncated(rest[:, np.argsort(-promise)[:STARTS]].clip(least), size)
        for _ in range(POWER_STEPS):
            vectors = truncated((rest @ vectors).clip(least), size)
        column[free] = vectors[:, (vectors * (rest @ vectors)).sum(0).argmax()]
        free = free[column[free] == 0]
    return x


def principal(covariance: np.ndarray, rank: int) -> np.ndarray:
    return eigh(covariance, subset_by_index=(len(covariance) - rank, len(covariance) - 1))[1]


def thresholded(covariance: np.ndarray, rank: int, count: int) -> np.ndarray:
    return truncated(principal(covariance, rank), count)


def by_abess(covariance: np.ndarray, rank: int, count: int) -> np.ndarray:
    from abess.decomposition import SparsePCA as Abess

    sizes = np.zeros((count, rank), dtype=int)
    sizes[-1] = 1  # the row of each size that a component may have
    # It insists on exact symmetry, and on no eigenvalue below zero even by rounding.
    matrix = (covariance + covariance.T) / 2 + 1e-9 * np.eye(len(covariance))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return Abess(support_size=sizes).fit(Sigma=matrix, number=rank).coef_


def on_rows(covariance: np.ndarray, rank: int, rows: np.ndarray) -> np.ndarray:
    x = np.zeros((len(covariance), rank))
    x[rows] = principal(covariance[np.ix_(rows, rows)], rank)
    return x


def greedy_rows(covariance: np.ndarray, rank: int, count: int) -> np.ndarray:
    """PCA on the features of the greedy components, when each has an equal part of the count."""
    return on_rows(covariance, rank, greedy(covariance, rank, count // rank).any(1).nonzero()[0])


def thresholded_rows(covariance: np.ndarray, rank: int, count: int) -> np.ndarray:
    weights = np.square(covariance @ principal(covariance, rank)).sum(1)
    return on_rows(covariance, rank, np.argsort(-weights)[:count])


def load(name: str, folder: Path | None) -> tuple[np.ndarray | None, np.ndarray]:
    """The rows, if there are any, and the covariance."""
    if name == STOCKS:
        return None, pd.read_csv(folder / STOCKS_FILE, index_col=0).to_numpy()
    if name in problems.REAL_DATA:
        rows = problems.real_data(name, folder).numpy()
    else:
        rows = getattr(datasets, f"load_{name.replace(' ', '_')}")().data
        rows = (rows - rows.mean(0)) / rows.std(0)
    return rows, rows.T @ rows / len(rows)


def compare(name: str, folder: Path | None, results: Results[Result]) -> Iterator[list[str]]:
    rows, covariance = load(name, folder)

    def ours(model: SparsePCA | CISE) -> np.ndarray:
        return (model.fit_covariance(covariance) if rows is None else model.fit(rows)).components_.T

    def scored(method: Callable[..., np.ndarray], *arguments: object) -> Result:
        x, seconds = timed(method, *arguments)
        error = abs(x.T @ x - np.eye(x.shape[1])).max()
        return Result((x * (covariance @ x)).sum() / covariance.trace(), error, seconds)

    def cell(label: str, model: SparsePCA | CISE, count: int, rivals: list) -> dict[str, Result]:
        rank, key = model.n_components, f"{name} | {label} {model.n_components} x {count}"
        found = {"ours": results.get(f"{key} | ours", scored, ours, model)}
        for rival in rivals:
            if rival is not by_abess or count * len(covariance) ** 2 <= ABESS_LIMIT:
                arguments = rival, covariance, rank, count
                found[rival.__name__] = results.rival(
                    f"{key} | {rival.__name__}", scored, *arguments
                )
        if label == "SparsePCA" and (figure := PUBLISHED.get((name, rank, count))):
            found["published"] = Result(figure, 0.0, 0.0)
        return found

    half = len(covariance) // 2
    for rank in RANKS[name]:
        counts = sorted({count for count in COUNTS if count < half} | {half})
        rivals = [greedy, thresholded, by_abess]
        cells = [
            cell("SparsePCA", SparsePCA(rank, n_nonzero=k, random_state=0), k, rivals)
            for k in counts
        ]
        yield [f"{name}, r={rank}", "SparsePCA", f"3 to {half}", *summary(cells)]
        counts = [count for count in counts if rank <= count <= 50]
        models = [CISE(rank, n_features_to_select=count, random_state=0) for count in counts]
        rivals = [greedy_rows, thresholded_rows]
        cells = [cell("CISE", model, k, rivals) for model, k in zip(models, counts, strict=True)]
        yield ["", "CISE", f"{counts[0]} to {counts[-1]}", *summary(cells)]


def summary(cells: list[dict[str, Result]]) -> list[str]:
    leads, skewed = [], []
    for cell in cells:
        ours, *rivals = cell.values()
        marks = [rival.variance for rival in rivals if rival.error <= ORTHOGONAL]
        leads += [ours.variance / max(marks) - 1] if marks else []
        skewed += [r for r in rivals if r.error > ORTHOGONAL and r.variance > ours.variance]
    errors = [rival.error for rival in skewed]
    return [
        f"{min(leads):+.2%} to {max(leads):+.2%}",
        f"{sum(lead < -1e-9 for lead in leads)} of {len(leads)}",
        f"{len(errors)}, off by {min(errors):.1g} to {max(errors):.1g}" if errors else "0",
        f"{max(cell['ours'].error for cell in cells):.0e}",
        f"{max(cell['ours'].seconds for cell in cells):.1f}",
    ]


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__)
    problems.add_data_option(parser)
    options = parser.start(argv)
    results, folder = Results(options.output / "few_loadings.jsonl", Result), options.data
    names = [name for name in RANKS if name != STOCKS and problems.is_available(name, folder)]
    names = [STOCKS, *names] if folder and (folder / STOCKS_FILE).exists() else names
    header = ["data", "estimator", "counts", "our variance over the mark", "below the mark"]
    header += ["higher results that are not orthogonal", "our error", "our longest fit, s"]
    with threadpool_limits(1):
        print_table(header, (row for name in names for row in compare(name, folder, results)))
