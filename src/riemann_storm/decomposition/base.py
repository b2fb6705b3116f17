"""What the two estimators share: their methods, their input and the fitted attributes."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .._runtime.precision import full_precision
from ..geometry.polar import polar
from .covariance import Features, Stream
from .data import ROUTES_FOR_GAPS, CentredRows, Moments, as_matrix, stored_entries
from .fitting import Fit, Options, canonical
from .given import check_labels, checked_covariance
from .sources import Data, Matrix, Source, scatter_of
from .targets import Target

_Self = TypeVar("_Self", bound="OrthogonalLoadings")

# "auto" takes minibatches from this many stored entries, if the rows fill this many batches.
_MANY_ENTRIES = 2 * 10**7
_MANY_BATCHES = 20
# A stream starts afresh once its components keep less than this share of what they did, relative
# to PCA, after the last fresh start.
_STALE = 0.97


class OrthogonalLoadings(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, ABC):
    """The base of :class:`SparsePCA` and :class:`CISE`, which document the arguments."""

    n_components: int | None
    solver: str
    batch_size: int
    max_iter: int
    tol: float
    warm_start: bool
    random_state: Any
    device: Any
    verbose: bool | int
    # CISE has no such argument, and neither have estimators that an earlier release pickled.
    positive: bool = False

    @abstractmethod
    def _target(self, features: int, varying: int, rank: int) -> Target:
        """The sparsity that the arguments ask for. Raises if it cannot be met."""

    def fit(self: _Self, X: Any, y: object = None) -> _Self:
        """Fit the components to the rows of ``X``. ``y`` is ignored."""
        with self._all_or_nothing():
            matrix = self._read(X, reset=True)
            moments, rank = Moments.of(matrix), self._rank(*matrix.shape)
            rows = CentredRows.of(matrix, moments)
            noisy = self._takes_minibatches(matrix)
            scatter = Data(rows) if noisy else scatter_of(rows, rank, self._device)
            self._fit(moments, scatter, rank, matrix.dtype, minibatches=rows if noisy else None)
        return self

    def partial_fit(self: _Self, X: Any, y: object = None) -> _Self:
        """Update the fit with more rows. Earlier rows count through a low-rank summary."""
        with self._all_or_nothing():
            continuing = hasattr(self, "_stream")
            if continuing and not self.n_samples_seen_:
                raise ValueError(
                    "partial_fit cannot add rows to a fit_covariance, which has neither a mean nor "
                    "a number of rows. Start a new estimator."
                )
            matrix = self._read(X, reset=not continuing)
            if continuing:
                rank = self._rank(self.n_components_, matrix.shape[1])
                moments, scatter = self._stream.joined(matrix, rank, self._device)
            else:
                moments, rank = Moments.of(matrix), self._rank(*matrix.shape)
                scatter = scatter_of(CentredRows.of(matrix, moments), rank, self._device)
            self._fit(moments, scatter, rank, matrix.dtype, continuing=continuing)
        return self

    def fit_covariance(self: _Self, C: Any) -> _Self:
        """Fit the components to a covariance or correlation matrix.

        A DataFrame's columns name the features. ``mean_`` is zero, so centre any data for
        :meth:`transform` yourself, and standardise it too if ``C`` holds correlations.
        """
        with self._all_or_nothing():
            check_labels(C)
            given = validate_data(self, as_matrix(C), reset=True)
            matrix = checked_covariance(given)
            unit = math.sqrt(matrix.diagonal().max()) or 1.0
            matrix = matrix / unit / unit
            # Two rows have their covariance for a scatter.
            moments = Moments(2, unit, np.zeros(len(matrix)), matrix.diagonal().clip(min=0))
            scatter = Matrix(torch.as_tensor(matrix, device=self._device))
            self._fit(moments, scatter, self._rank(*matrix.shape), given.dtype)
            self.n_samples_seen_ = 0
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The scores ``(X - mean_) @ components_.T``."""
        check_is_fitted(self)
        matrix = self._read(X, reset=False)
        rows = CentredRows(matrix, 1.0, self._centre())
        scores = torch.cat(list(rows.scores(self._loadings()))).numpy()
        return scores.astype(np.float32) if matrix.dtype == np.float32 else scores

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The points ``X @ components_ + mean_`` that have the scores ``X``."""
        check_is_fitted(self)
        scores = check_array(as_matrix(X), input_name="X")
        if scores.shape[1] != len(self.components_):
            raise ValueError(
                f"X has {scores.shape[1]} columns, but inverse_transform takes scores: one column "
                f"for each of the {len(self.components_)} components."
            )
        points = scores @ self.components_ + self.mean_
        return points.astype(np.float32, copy=False) if scores.dtype == np.float32 else points

    def score(self, X: Any, y: object = None) -> float:
        """The share of the variance of ``X``, about ``mean_``, that the components keep."""
        check_is_fitted(self)
        matrix = self._read(X, reset=False)
        moments = Moments.of(matrix, least_unit=self._stream.moments.unit)
        mean = self._centre() / moments.unit
        total = moments.scatter.sum() + moments.count * np.square(moments.mean - mean).sum()
        rows = CentredRows(matrix, moments.unit, mean)
        scores = rows.scores(self._loadings())
        return float(sum(piece.square().sum().item() for piece in scores) / total) if total else 1.0

    def _read(self, X: Any, reset: bool) -> Any:
        least = 2 if reset else 1
        options = {"accept_sparse": "csr", "ensure_min_samples": least}
        matrix = as_matrix(X)
        try:
            with np.errstate(over="ignore"):  # scikit-learn looks for NaN by summing
                return validate_data(self, matrix, reset=reset, **options)
        except ValueError as error:
            if reset and "contains NaN" in str(error):
                raise ValueError(f"Input X contains NaN. {ROUTES_FOR_GAPS}") from None
            raise

    def _loadings(self) -> Tensor:
        return torch.tensor(self.components_.T, dtype=torch.float64, device="cpu")

    def _centre(self) -> np.ndarray:
        """``mean_``, with the digits that float32 has cut off."""
        exact = self._stream.moments.mean * self._stream.moments.unit
        return np.where(exact.astype(self.mean_.dtype) == self.mean_, exact, self.mean_)

    @property
    def _device(self) -> torch.device:
        return torch.device(self.device or "cpu")

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            self._check_options()
            with torch.no_grad(), full_precision():
                yield
        except BaseException:
            self.__dict__ = before
            raise

    def _check_options(self) -> None:
        if self.n_components is not None:
            check_scalar(self.n_components, "n_components", Integral, min_val=1)
        if self.warm_start not in (True, False, None):
            warnings.warn(
                f"warm_start={self.warm_start!r} counts as {bool(self.warm_start)}. "
                "Give True or False.",
                stacklevel=5,
            )
        for name in ("batch_size", "max_iter"):
            check_scalar(getattr(self, name), name, Integral, min_val=1)
        check_number(self.tol, "tol")
        check_scalar(self.positive, "positive", (bool, np.bool_))
        if self.solver not in ("auto", "exact", "minibatch"):
            raise ValueError(f"solver must be 'auto', 'exact' or 'minibatch', not {self.solver!r}.")
        try:
            torch.empty(0, dtype=torch.float64, device=self.device)
        except (RuntimeError, AssertionError, TypeError) as error:
            raise ValueError(
                f"device={self.device!r} is not available or has no float64. Use device='cpu'."
            ) from error

    def _rank(self, samples: int, features: int) -> int:
        rank = min(samples, features) if self.n_components is None else int(self.n_components)
        if rank > features:
            raise ValueError(
                f"n_components={rank} is more than n_features={features}, and that many "
                "orthogonal components do not exist. Lower n_components."
            )
        return rank

    def _fit(
        self,
        moments: Moments,
        scatter: Source,
        rank: int,
        dtype: np.dtype,
        minibatches: CentredRows | None = None,
        continuing: bool = False,
    ) -> None:
        if not moments.scatter.any():
            raise ValueError("Every feature of X is constant, so there is no variance to explain.")
        features = Features(moments, rank, self._device)
        target = self._target(features.total, len(features), rank)
        random = check_random_state(self.random_state)
        label = type(self).__name__ if self.verbose else None
        options = Options(self.max_iter, self.tol, self.batch_size, label, bool(self.positive))
        fit = Fit(scatter, moments.count, features, target, rank, minibatches, options, random)

        start = self._last_loadings(features, rank) if continuing or self.warm_start else None
        if continuing and start is not None and self._is_stale(moments, fit.share_of_pca(start)):
            start = None
        solution = fit.solve(start, gradual=start is None or target != self._fitted_target)
        if start is None or not continuing:
            self._rows_at_fresh_start: int = moments.count
            self._share_at_fresh_start: float = fit.share_of_pca(solution.loadings)

        self._record(fit, solution.loadings, moments, np.float32 if dtype == np.float32 else float)
        self.n_iter_ = solution.steps
        self.solver_ = "minibatch" if fit.is_noisy else "exact"
        self._fitted_target: Target = target
        scale = math.sqrt(moments.count * moments.variance)
        factor = scale * features.expand(fit.summary.factor).cpu().numpy()
        self._stream: Stream = Stream(moments, factor)
        if not solution.converged:
            warnings.warn(
                f"{type(self).__name__} did not converge in {solution.steps} steps. The components "
                "are orthonormal, but may keep less variance or have more zeros than they could. "
                "Raise max_iter or tol, or ask for fewer zeros.",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _is_stale(self, moments: Moments, share_of_pca: float) -> bool:
        """Whether a stream has doubled or changed, so that its first rows must not bind it."""
        # Estimators that the first release pickled have no share on record.
        has_changed = share_of_pca < _STALE * getattr(self, "_share_at_fresh_start", 0.0)
        return has_changed or moments.count >= 2 * self._rows_at_fresh_start

    def _takes_minibatches(self, matrix: Any) -> bool:
        if self.solver != "auto":
            return self.solver == "minibatch"
        many_rows = matrix.shape[0] >= _MANY_BATCHES * self.batch_size
        return many_rows and stored_entries(matrix) >= _MANY_ENTRIES

    def _last_loadings(self, features: Features, rank: int) -> Tensor | None:
        """The last fit's components as a start, if they have the right shape."""
        if getattr(self, "components_", np.empty(0)).shape != (rank, features.total):
            return None
        return polar(self._loadings().to(self._device)[features.indices])

    def _record(self, fit: Fit, loadings: Tensor, moments: Moments, dtype: type) -> None:
        """Set the fitted attributes."""
        x, variances = canonical(loadings, fit)
        shares = (variances / int(np.count_nonzero(moments.scatter))).cpu().numpy()
        self.components_: np.ndarray = (
            fit.features.expand(x).T.cpu().numpy().astype(dtype, order="C")
        )
        self.mean_: np.ndarray = (moments.mean * moments.unit).astype(dtype)
        self.explained_variance_ratio_, self.adjusted_variance_ratio_ = shares.astype(dtype)
        with np.errstate(over="ignore", under="ignore"):  # in extreme units only shares are finite
            total = moments.scatter.sum() / (moments.count - 1)
            absolute = (shares * total * moments.unit * moments.unit).astype(dtype)
        self.explained_variance_, self.adjusted_variance_ = absolute
        self.n_components_, self.n_samples_seen_ = x.shape[1], moments.count

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def check_number(value: Any, name: str) -> None:
    """Raise unless ``value`` is a finite number that is not negative."""
    check_scalar(value, name, Real, min_val=0)
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")
