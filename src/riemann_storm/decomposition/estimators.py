"""The two estimators: their arguments, and the sparsity that these ask for."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils import check_scalar
from sklearn.utils.validation import check_is_fitted

from .base import OrthogonalLoadings, check_number
from .targets import Count, Strength, Target

# The share of loadings, or of features, that is kept when nothing is asked for.
_DEFAULT_SHARE = 0.25


class SparsePCA(OrthogonalLoadings):
    """Principal components that are orthonormal and have exact zeros.

    Give one of ``alpha``, ``sparsity`` and ``n_nonzero``, or none for 75% zeros.

    Args:
        n_components: the number of components. None takes as many as there are features or
            samples, whichever is fewer.
        alpha: minimise ``E|a - XX'a|^2 / 2 + alpha |X|_1``, on data scaled to a mean feature
            variance of 1. It has no unit, and 0 gives PCA.
        sparsity: the share of loadings that are zero. This keeps more variance than an
            ``alpha`` with as many zeros, because the other loadings are not shrunk.
        n_nonzero: the number of nonzero loadings in each component, or a list with a number
            for each, in the order of ``components_``.
        positive: allow no negative loading. Orthogonal components then share no feature.
        solver: ``"exact"`` gradients, ``"minibatch"``, or ``"auto"`` to choose by size.
        batch_size: the rows in a minibatch. One is drawn every ten steps.
        max_iter: the most steps, rounded up to a multiple of ten.
        tol: stop when ten steps change the objective by less than this share of the variance
            kept, three times in a row. With minibatches, five times as much is allowed.
        warm_start: start ``fit`` from the last fit's components.
        random_state: seeds the randomised start and the minibatches.
        device: the torch device that does the work. Results are always NumPy arrays.
        verbose: show a progress bar.

    Attributes:
        components_: orthonormal rows, by falling variance, each with its largest loading positive.
            With a list of counts, only components of equal count are ordered so.
        mean_: each feature's mean.
        explained_variance_: the variance of each score.
        explained_variance_ratio_: the same as a share of the total. Its sum is the share kept.
        adjusted_variance_: the variance of each score that the earlier ones do not predict.
            Sparse components have correlated scores, so this is smaller.
        adjusted_variance_ratio_: the same as a share of the total.
        n_iter_: the steps taken. If several runs were compared, those of the longest.
        n_samples_seen_: the rows seen.
        solver_: ``"exact"`` or ``"minibatch"``.
    """

    def __init__(
        self,
        n_components: int | None = 2,
        *,
        alpha: float | None = None,
        sparsity: float | None = None,
        n_nonzero: int | Sequence[int] | None = None,
        positive: bool = False,
        solver: str = "auto",
        batch_size: int = 2048,
        max_iter: int = 5000,
        tol: float = 2e-4,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = None,
        device: Any = "cpu",
        verbose: bool | int = False,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.sparsity = sparsity
        self.n_nonzero = n_nonzero
        self.positive = positive
        self.solver = solver
        self.batch_size = batch_size
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.device = device
        self.verbose = verbose

    def _target(self, features: int, varying: int, rank: int) -> Target:
        _at_most_one(alpha=self.alpha, sparsity=self.sparsity, n_nonzero=self.n_nonzero)
        if self.alpha is not None:
            check_number(self.alpha, "alpha")
            return Strength(False, float(self.alpha))
        if self.n_nonzero is not None:
            return Count(False, _checked_counts(self.n_nonzero, features, rank), per_component=True)
        if self.sparsity is None:
            return Count(False, max(round(_DEFAULT_SHARE * varying * rank), rank))
        check_number(self.sparsity, "sparsity")
        keep = round((1 - self.sparsity) * features * rank)
        if keep < rank:
            raise ValueError(
                f"sparsity={self.sparsity} leaves a component with no loading. With "
                f"n_features={features} it can be at most {1 - 1 / features:.6g}."
            )
        return Count(False, keep)


class CISE(OrthogonalLoadings):
    """Principal components that all use the same few features.

    The name stands for coordinate-independent sparse estimation (Chen, Zou and Cook, 2010).
    Give ``alpha`` or ``n_features_to_select``, or neither to keep a quarter of the features.
    The other arguments and the attributes are those of :class:`SparsePCA`, less ``positive``.

    Args:
        alpha: minimise ``E|a - XX'a|^2 / 2 + alpha sqrt(r + ln d) sum(|row of X|)``, for ``r``
            components and ``d`` features scaled to a mean variance of 1. 0 gives PCA.
        n_features_to_select: the number of features to keep, at least ``n_components``.
    """

    def __init__(
        self,
        n_components: int | None = 2,
        *,
        alpha: float | None = None,
        n_features_to_select: int | None = None,
        solver: str = "auto",
        batch_size: int = 2048,
        max_iter: int = 5000,
        tol: float = 2e-4,
        warm_start: bool = False,
        random_state: int | np.random.RandomState | None = None,
        device: Any = "cpu",
        verbose: bool | int = False,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.n_features_to_select = n_features_to_select
        self.solver = solver
        self.batch_size = batch_size
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.device = device
        self.verbose = verbose

    def _target(self, features: int, varying: int, rank: int) -> Target:
        count = self.n_features_to_select
        _at_most_one(alpha=self.alpha, n_features_to_select=count)
        if self.alpha is not None:
            check_number(self.alpha, "alpha")
            return Strength(True, self.alpha * math.sqrt(rank + math.log(varying)))
        if count is None:
            return Count(True, max(round(_DEFAULT_SHARE * varying), rank))
        check_scalar(count, "n_features_to_select", Integral)
        if not rank <= count <= features:
            raise ValueError(
                f"n_features_to_select={count} cannot be met. Choose it between "
                f"n_components={rank} and n_features={features}."
            )
        return Count(True, int(count))

    def get_support(self, indices: bool = False) -> np.ndarray:
        """Which features the components use: a boolean mask, or with ``indices`` their numbers."""
        check_is_fitted(self)
        mask = self.components_.any(axis=0)
        return np.flatnonzero(mask) if indices else np.asarray(mask)


def _checked_counts(counts: Any, features: int, rank: int) -> int | tuple[int, ...]:
    is_list = np.ndim(counts) == 1
    for count in counts if is_list else [counts]:
        check_scalar(count, "n_nonzero", Integral, min_val=1, max_val=features)
    if is_list and len(counts) != rank:
        raise ValueError(
            f"n_nonzero has {len(counts)} counts, but there are {rank} components. Give one count "
            f"for each, or set n_components={len(counts)}."
        )
    return tuple(map(int, counts)) if is_list else int(counts)


def _at_most_one(**requests: object) -> None:
    if len(given := [name for name, value in requests.items() if value is not None]) > 1:
        raise ValueError(f"{' and '.join(given)} each set the sparsity. Give only one of them.")
