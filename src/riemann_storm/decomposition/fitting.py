"""One fit, from a covariance and a target to the loadings."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import trange

from .covariance import Covariance, Features, principal_axes, summarise
from .data import CentredRows
from .portfolio import FEW_LOADINGS, best_of_both, calls_for_search, search
from .positive import solve_positive
from .solver import STEPS_PER_ROUND, Solution, quartimax, solve
from .sources import Data, Source
from .targets import Count, Target

_SUMMARY_BATCHES = 4
_NOISE_ALLOWANCE = 5
# float32 pays from this many loadings on, and copes with variances up to this far above the median.
_LEAST_NARROW, _WIDEST_NARROW = 2048, 1e3
# Where a search follows, an iteration that has not settled in this many rounds is left to it.
_ROUNDS_BESIDE_SEARCH = 70


class Options(NamedTuple):
    max_iter: int
    tol: float
    batch_size: int
    #: The progress bar's title, or None for no bar.
    label: str | None
    #: No loading may be negative.
    positive: bool


class Fit:
    """With ``minibatches``, the iteration samples those rows instead of using ``scatter``."""

    def __init__(
        self,
        scatter: Source,
        count: int,
        features: Features,
        target: Target,
        rank: int,
        minibatches: CentredRows | None,
        options: Options,
        random: np.random.RandomState,
    ) -> None:
        self.features, self.target, self.rank = features, target, rank
        self._options, self._random = options, random
        self.covariance = Covariance(scatter, count, features)
        self.is_pca = target.is_void(len(features), rank) and not options.positive
        self._minibatches = None if self.is_pca else minibatches
        self.is_noisy = self._minibatches is not None
        is_narrow = self._suits_float32()
        self._dtype = torch.float32 if is_narrow else torch.float64
        self._fast = self.covariance.narrowed() if is_narrow else self.covariance
        guess = random.standard_normal((len(features), min(3 * rank + 20, len(features))))
        product = self._sample(_SUMMARY_BATCHES * options.batch_size).times
        self.summary = summarise(
            product,
            torch.as_tensor(guess, device=features.indices.device),
            1e-6 if is_narrow else 1e-13,
        )

    def _suits_float32(self) -> bool:
        """It is exact enough for the usual tolerance, and the result is made exact afterwards."""
        variances = self.covariance.diagonal
        is_large = len(variances) * self.rank >= _LEAST_NARROW
        is_even = bool(variances.max() < _WIDEST_NARROW * variances.median())
        return is_large and is_even and self._options.tol >= 1e-5 and not self.is_pca

    def _sample(self, size: int) -> Covariance:
        if (rows := self._minibatches) is None:
            return self._fast
        chosen = np.sort(self._random.randint(rows.count, size=size))
        return Covariance(Data(rows.subset(chosen)), size, self.features)

    def share_of_pca(self, x: Tensor) -> float:
        """The variance that ``x`` keeps within the summary, over the most that any can."""
        kept = (self.summary.factor.T @ x).square().sum()
        return (kept / self.summary.eigenvalues[: self.rank].sum()).item()

    def solve(self, start: Tensor | None, gradual: bool) -> Solution:
        """``gradual`` approaches a count over several rounds, as a denser start needs."""
        target, summary = self.target, self.summary
        if self.is_pca:
            return Solution(principal_axes(self.covariance.times, summary, self.rank), 1, True)
        if self._options.positive:
            return self._solve_positive(start)
        if start is None:
            axes = summary.axes[:, : self.rank]
            start = axes if target.by_rows else quartimax(axes)
        rounds = math.ceil(self._options.max_iter / STEPS_PER_ROUND)
        if not (
            isinstance(target, Count)
            and calls_for_search(target, self.covariance, summary, self.rank)
        ):
            return self._iterate(start, gradual, rounds)

        brief = min(rounds, _ROUNDS_BESIDE_SEARCH)
        first = self._iterate(start, gradual, brief)
        best = best_of_both(
            first,
            lambda x: self._iterate(x, False, brief),
            target,
            self.covariance,
            summary,
            self._random,
        )
        if best.converged or brief == rounds:
            return best
        patient = self._iterate(start, gradual, rounds)
        return max(best, patient, key=self._variance)._replace(converged=patient.converged)

    def _solve_positive(self, start: Tensor | None) -> Solution:
        target, covariance, summary, rank = self.target, self.covariance, self.summary, self.rank
        guesses = [] if start is None else [start]
        if isinstance(target, Count) and (
            target.total(rank) <= FEW_LOADINGS * rank
            or calls_for_search(target, covariance, summary, rank)
        ):
            axes = summary.axes[:, :rank]
            guesses.append(search(axes, target, covariance, summary, self._random, positive=True))
        limits = self._options.max_iter, self._options.tol
        return solve_positive(self._fast, summary, target, rank, guesses, *limits)

    def _variance(self, solution: Solution) -> float:
        return self.covariance.along(solution.loadings)

    def _iterate(self, start: Tensor, gradual: bool, rounds: int) -> Solution:
        options = self._options
        with trange(1, rounds + 1, desc=options.label, disable=options.label is None) as bar:
            return solve(
                lambda x: self._sample(options.batch_size).times(x),
                self.summary,
                start.to(self._dtype),
                self.target,
                bar,
                tolerance=options.tol * (_NOISE_ALLOWANCE if self.is_noisy else 1),
                gradual=gradual,
                noisy=self.is_noisy,
            )


def canonical(x: Tensor, fit: Fit) -> tuple[Tensor, Tensor]:
    """The loadings in a fixed order and sign, with their variances and adjusted variances."""
    scores = x.T @ fit.covariance.times(x)
    if fit.is_pca or fit.target.by_rows:  # only the span is determined: take its principal basis
        values, vectors = torch.linalg.eigh(scores)
        x, scores = x @ vectors, values.diag()
    order = scores.diagonal().argsort(descending=True, stable=True)
    if isinstance(fit.target, Count) and fit.target.per_component and not fit.is_pca:
        # A column can take the place only of one that has its count.
        counts = order.new_tensor(fit.target.counts(fit.rank))
        order = order[counts[order].argsort(stable=True)][counts.argsort(stable=True).argsort()]
    x, scores = x[:, order], scores[order][:, order]
    # Among the largest loadings the first one sets the sign, so rounding cannot flip it.
    leading = (x.abs() >= (1 - 1e-6) * x.abs().amax(0)).byte().argmax(0, keepdim=True)
    x = x * x.gather(0, leading).sign() + 0.0  # adding zero turns -0.0 into 0.0

    # The diagonal of a Cholesky factor is what each score adds to those before it. The ridge
    # allows for scores that add nothing.
    ridge = 1e-13 * scores.trace() * torch.eye(len(scores), dtype=x.dtype, device=x.device)
    factor, failed_at = torch.linalg.cholesky_ex(scores + ridge)
    adjusted = factor.diagonal().square() - ridge.diagonal()
    if failed_at:  # a given covariance may be slightly indefinite
        adjusted[failed_at - 1 :] = 0
    return x, torch.stack([scores.diagonal(), adjusted]).clamp_min(0)
