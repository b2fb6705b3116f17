"""A requested count: the iteration and the search for subsets, each starting from the other."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..geometry.polar import polar
from .covariance import Covariance, Summary
from .rotations import sparsest_rotation
from .solver import Solution
from .sources import Matrix, Source
from .subsets import Search
from .targets import Count

# A search on more data than this runs on a pool of promising features instead.
_MOST_COSTLY, _POOL = 5 * 10**6, 1024
# A share counts as few loadings above this many zeros, with at most this many in a component.
_FEW_ZEROS, FEW_LOADINGS = 0.92, 50
# A feature with this many times the variance of the weakest component sets the iteration's step
# and tolerance, and both are then too coarse for that component.
_DOMINANT = 20.0


def calls_for_search(target: Count, covariance: Covariance, summary: Summary, rank: int) -> bool:
    features = len(covariance.diagonal)
    if target.per_component:
        return True
    if covariance.diagonal.max() > _DOMINANT * summary.eigenvalues[rank - 1]:
        return True
    if target.by_rows:
        return target.total(rank) <= 2 * FEW_LOADINGS
    return target.total(rank) <= rank * min((1 - _FEW_ZEROS) * features, FEW_LOADINGS)


def best_of_both(
    first: Solution,
    iterate: Callable[[Tensor], Solution],
    target: Count,
    covariance: Covariance,
    summary: Summary,
    random: np.random.RandomState,
) -> Solution:
    """The best of the iteration's ``first`` result, the search's, and the iteration's from that.

    The iteration also runs from a rotation of the principal axes, if that promises more.
    """
    found = search(first.loadings, target, covariance, summary, random)
    # On given rows the search's answer is exact. Single loadings can still gain by overlapping.
    others = [] if target.by_rows and found.any(1).sum() >= target.keep else [iterate(found)]
    candidates = [Solution(found, 0, True), first, *others]
    best = max(candidates, key=lambda solution: covariance.along(solution.loadings))
    if not target.by_rows and (rank := found.shape[1]) > 1:
        rotated = sparsest_rotation(summary.axes[:, :rank], target.counts(rank), random)
        if covariance.along(guess := polar(rotated)) > covariance.along(best.loadings):
            others.append(iterate(guess))
            best = max(best, others[-1], key=lambda solution: covariance.along(solution.loadings))
    steps = max(run.steps for run in (first, *others))
    return Solution(best.loadings, steps, best.converged or any(o.converged for o in others))


def search(
    guess: Tensor,
    target: Count,
    covariance: Covariance,
    summary: Summary,
    random: np.random.RandomState,
    positive: bool = False,
) -> Tensor:
    source: Source = covariance
    pool, rank = torch.arange(len(guess), device=guess.device), guess.shape[1]
    if len(pool) <= 2 * _POOL and len(pool) ** 2 <= covariance.cost:  # the data is not wide
        source = Matrix(covariance.block(pool))
    elif covariance.cost > _MOST_COSTLY:
        pool = _promising(guess, covariance, summary, max(_POOL, rank))
        source = Matrix(covariance.block(pool))
    searcher = Search(source, covariance.diagonal[pool], random, positive)
    if target.by_rows:
        found = searcher.rows(min(target.total(rank), len(pool)), rank, guess[pool])
    else:
        found = searcher.components(_fitted_into(target.counts(rank), len(pool)))
    return torch.zeros_like(guess).index_copy_(0, pool, found)


def _promising(guess: Tensor, covariance: Covariance, summary: Summary, size: int) -> Tensor:
    """The features that rank best by variance, by a strong direction, or by the guess."""
    scores = [covariance.diagonal[:, None], summary.factor.square().sum(1, keepdim=True)]
    scores += [summary.factor[:, : 2 * guess.shape[1]].abs(), covariance.times(guess).abs()]
    ranks = torch.cat(scores, 1).T.argsort(descending=True).argsort()
    ranks[0] //= 4  # a weak spike in wide data shows in the variances alone
    return ranks.amin(0).argsort(stable=True)[:size].sort().values


def _fitted_into(counts: list[int], features: int) -> list[int]:
    """The counts, with the largest cut down until they fit side by side."""
    sizes = np.minimum(counts, features)
    cap = max(cap for cap in range(1, sizes.max() + 1) if np.minimum(sizes, cap).sum() <= features)
    return np.minimum(sizes, cap).tolist()
