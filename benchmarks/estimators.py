"""Our SparsePCA against scikit-learn's two, at equal shares of zeros.

scikit-learn's take only an alpha. It is searched for, off the clock, until MiniBatchSparsePCA
has about the share wanted. Ours is then asked for exactly the share that each rival reached.
"""

import argparse
import multiprocessing
import time
from collections.abc import Iterator

import numpy as np
import problems
import scipy.linalg
from common import print_table, start
from sklearn import decomposition
from sklearn.base import BaseEstimator
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d
from threadpoolctl import threadpool_limits

from riemann_storm.decomposition import SparsePCA

RANKS = {"COIL20": 15, "colon": 8, "Isolet": 10, "patches": 16}
SHARES = (0.5, 0.75, 0.9)


def patches() -> np.ndarray:
    photos = [photo.mean(axis=2) for photo in load_sample_images().images]
    squares = [extract_patches_2d(p, (16, 16), max_patches=2500, random_state=0) for p in photos]
    data = np.concatenate(squares).reshape(5000, -1)
    return (data - data.mean(0)) / data.std(0)


def measure(model: BaseEstimator, data: np.ndarray, repeats: int = 1) -> tuple[float, float, float]:
    """The share of zeros, the share of the variance in the components' span, and the seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        model.fit(data)
        times.append(time.perf_counter() - began)
    kept = np.square(data @ scipy.linalg.orth(model.components_.T)).sum() / np.square(data).sum()
    return (model.components_ == 0).mean(), kept, min(times)


def alpha_for(share: float, data: np.ndarray, rank: int) -> float:
    """Bisect on a log scale. The share is not quite monotone, so keep the closest seen."""
    low, high, misses = 0.1, 100.0, {}
    while len(misses) < 9 and min(misses.values(), default=1) > 0.005:
        alpha = (low * high) ** 0.5
        model = decomposition.MiniBatchSparsePCA(rank, alpha=alpha, random_state=0)
        zeros = (model.fit(data).components_ == 0).mean()
        misses[alpha] = abs(zeros - share)
        low, high = (alpha, high) if zeros < share else (low, alpha)
    return min(misses, key=misses.get)


def compare(name: str, data: np.ndarray, cap: float) -> Iterator[list[str]]:
    rank = RANKS[name]

    def ours(share: float) -> tuple[float, float, float]:
        return measure(SparsePCA(rank, sparsity=share, random_state=0), data, repeats=3)

    for share in SHARES:
        options = {"n_components": rank, "alpha": alpha_for(share, data, rank), "random_state": 0}
        zeros, kept, seconds = measure(decomposition.MiniBatchSparsePCA(**options), data, repeats=3)
        _, our_kept, our_seconds = ours(zeros)
        row = [f"{name}, r={rank}", f"{zeros:.1%}", f"{our_kept:.4f}", f"{kept:.4f}"]
        row += [f"{our_seconds:.2f}", f"{seconds / our_seconds:.1f}"]
        with multiprocessing.get_context("fork").Pool(1) as pool:
            job = pool.apply_async(measure, (decomposition.SparsePCA(**options), data))
            try:
                zeros, kept, seconds = job.get(cap)
            except multiprocessing.TimeoutError:
                yield [*row, f"over {cap / our_seconds:.0f}", "stopped"]
                continue
        _, our_kept, our_seconds = ours(zeros)
        yield [
            *row,
            f"{seconds / our_seconds:.0f}",
            f"{our_kept:.4f} against {kept:.4f} at {zeros:.1%}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    problems.add_data_option(parser)
    parser.add_argument(
        "--cap", type=float, default=15, help="seconds for scikit-learn's SparsePCA"
    )
    options = parser.parse_args()
    start()
    names = [name for name in problems.REAL_DATA if problems.is_available(name, options.data)]
    sets = {name: problems.real_data(name, options.data).numpy() for name in names}
    header = ["data", "zeros", "variance kept, ours", "MiniBatchSparsePCA", "our seconds"]
    header += ["its time / ours", "SparsePCA's time / ours", "variance kept against SparsePCA"]
    with threadpool_limits(1):
        sets["patches"] = patches()
        print_table(header, (row for item in sets.items() for row in compare(*item, options.cap)))


if __name__ == "__main__":
    main()
