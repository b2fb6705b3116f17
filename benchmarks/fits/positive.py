"""Non-negative loadings: our variance over a greedy search's, and our time over the signed fit's.

A count is asked for both as n_nonzero and as the equal share. Features are standardised.
"""

from typing import NamedTuple

import numpy as np
from harness import Parser, Results, print_table, timed
from pca import problems
from threadpoolctl import threadpool_limits

from fits.few_loadings import RANKS, STOCKS, greedy, load
from riemann_storm.decomposition import SparsePCA

COUNTS = (3, 10, 30, 100)


class Comparison(NamedTuple):
    variance: float
    time: float


def compare(
    rows: np.ndarray, covariance: np.ndarray, rank: int, count: int, share: bool
) -> Comparison:
    request = {"sparsity": 1 - count / len(covariance)} if share else {"n_nonzero": count}
    seconds = []
    for positive in (False, True):
        model = SparsePCA(rank, positive=positive, random_state=0, **request)
        seconds.append(timed(model.fit, rows)[1])
    results = model.components_.T, greedy(covariance, rank, count, least=0)
    own, rival = ((x * (covariance @ x)).sum() for x in results)
    return Comparison(own / rival, seconds[1] / seconds[0])


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__)
    problems.add_data_option(parser)
    options = parser.start(argv)
    results = Results(options.output / "positive.jsonl", Comparison)

    def row(name: str) -> list[str]:
        rows, covariance = load(name, options.data)
        rank, cells = RANKS[name][-1], [name]
        for share in (False, True):
            found = [
                results.get(
                    f"{name} | {count} | {share}", compare, rows, covariance, rank, count, share
                )
                for count in COUNTS
                if count * rank <= len(covariance)
            ]
            leads, times = [own.variance - 1 for own in found], [own.time for own in found]
            cells += [f"{min(leads):+.2%} to {max(leads):+.2%}", f"{max(times):.2f}"]
        return cells

    names = [name for name in RANKS if name != STOCKS and problems.is_available(name, options.data)]
    header = ["data", "n_nonzero: variance", "longest time", "sparsity: variance", "longest time"]
    with threadpool_limits(1):
        print_table(header, map(row, names))
