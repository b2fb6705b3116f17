"""Our SparsePCA against scikit-learn's two, at equal shares of zeros.

scikit-learn's take only an alpha. It is searched for, off the clock, until MiniBatchSparsePCA
has about the share wanted. Ours is then asked for exactly the share that each rival reached.
"""

import argparse
import math
import multiprocessing
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from harness import Parser, Results, print_table, timed
from pca import problems
from sklearn import decomposition
from sklearn.base import BaseEstimator
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d
from threadpoolctl import threadpool_limits

from riemann_storm.decomposition import SparsePCA

RANKS = {"COIL20": 15, "colon": 8, "Isolet": 10, "patches": 16}
SHARES = (0.5, 0.75, 0.9)


class Fit(NamedTuple):
    zeros: float
    #: The share of the variance that lies in the components' span.
    kept: float
    seconds: float


class Setting(NamedTuple):
    alpha: float


def patches() -> np.ndarray:
    photos = [photo.mean(axis=2) for photo in load_sample_images().images]
    squares = [extract_patches_2d(p, (16, 16), max_patches=2500, random_state=0) for p in photos]
    data = np.concatenate(squares).reshape(5000, -1)
    return (data - data.mean(0)) / data.std(0)


def measure(model: BaseEstimator, data: np.ndarray, repeats: int = 1) -> Fit:
    times = [timed(model.fit, data)[1] for _ in range(repeats)]
    kept = np.square(data @ scipy.linalg.orth(model.components_.T)).sum() / np.square(data).sum()
    return Fit(float((model.components_ == 0).mean()), float(kept), min(times))


def alpha_for(share: float, data: np.ndarray, rank: int) -> Setting:
    """Bisect on a log scale. The share is not quite monotone, so keep the closest seen."""
    low, high, misses = 0.1, 100.0, {}
    while len(misses) < 9 and min(misses.values(), default=1) > 0.005:
        alpha = (low * high) ** 0.5
        model = decomposition.MiniBatchSparsePCA(rank, alpha=alpha, random_state=0)
        zeros = (model.fit(data).components_ == 0).mean()
        misses[alpha] = abs(zeros - share)
        low, high = (alpha, high) if zeros < share else (low, alpha)
    return Setting(min(misses, key=misses.get))


def within(cap: float, model: BaseEstimator, data: np.ndarray) -> Fit:
    """A fit that is stopped after ``cap`` seconds takes infinitely long."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(measure, (model, data)).get(cap)
        except multiprocessing.TimeoutError:
            return Fit(math.nan, math.nan, math.inf)


def compare(name: str, data: np.ndarray, options: argparse.Namespace) -> Iterator[list[str]]:
    rank, fits = RANKS[name], Results(options.output / "estimators.jsonl", Fit)
    alphas = Results(options.output / "estimator_alphas.jsonl", Setting)

    def ours(share: float) -> Fit:
        model = SparsePCA(rank, sparsity=share, random_state=0)
        return fits.get(f"{name} | ours | {share}", measure, model, data, 3)

    for share in SHARES:
        (alpha,) = alphas.rival(f"{name} | {share}", alpha_for, share, data, rank)
        model = decomposition.MiniBatchSparsePCA(rank, alpha=alpha, random_state=0)
        rival = fits.get(f"{name} | MiniBatchSparsePCA | {alpha}", measure, model, data, 3)
        own = ours(rival.zeros)
        row = [f"{name}, r={rank}", f"{rival.zeros:.1%}", f"{own.kept:.4f}", f"{rival.kept:.4f}"]
        row += [f"{own.seconds:.2f}", f"{rival.seconds / own.seconds:.1f}"]
        model, cap = decomposition.SparsePCA(rank, alpha=alpha, random_state=0), options.cap
        rival = fits.get(f"{name} | SparsePCA | {alpha} | {cap}", within, cap, model, data)
        if rival.seconds == math.inf:
            yield [*row, f"over {cap / own.seconds:.0f}", "stopped"]
        else:
            own = ours(rival.zeros)
            kept = f"{own.kept:.4f} against {rival.kept:.4f} at {rival.zeros:.1%}"
            yield [*row, f"{rival.seconds / own.seconds:.0f}", kept]


def main() -> None:
    parser = Parser(__doc__)
    problems.add_data_option(parser)
    parser.add_argument(
        "--cap", type=float, default=15, help="seconds for scikit-learn's SparsePCA"
    )
    options = parser.start()
    names = [name for name in problems.REAL_DATA if problems.is_available(name, options.data)]
    sets = {name: problems.real_data(name, options.data).numpy() for name in names}
    header = ["data", "zeros", "variance kept, ours", "MiniBatchSparsePCA", "our seconds"]
    header += ["its time / ours", "SparsePCA's time / ours", "variance kept against SparsePCA"]
    with threadpool_limits(1):
        sets["patches"] = patches()
        print_table(header, (row for item in sets.items() for row in compare(*item, options)))
