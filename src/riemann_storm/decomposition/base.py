"""What the two estimators share: input, fitting, and the fitted attributes."""

import math
import warnings
from abc import ABC, abstractmethod
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor
from tqdm.auto import trange

from ..geometry.qr import polar
from .covariance import Features, Product, Stream, Summary, exact_scatter, principal_axes, summarise
from .data import CentredRows, Moments, from_tensor, stored_entries
from .solver import STEPS_PER_ROUND, Solution, quartimax, solve
from .targets import Target

_Self = TypeVar("_Self", bound="OrthogonalLoadings")

# "auto" takes minibatches from this many stored entries, if the rows fill this many batches.
_MANY_ENTRIES = 2 * 10**7
_MANY_BATCHES = 20
_SUMMARY_BATCHES = 4
_NOISE_ALLOWANCE = 5


class OrthogonalLoadings(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, ABC):
    """The base of :class:`SparsePCA` and :class:`CISE`, which document the arguments."""

    n_components: int
    solver: str
    batch_size: int
    max_iter: int
    tol: float
    warm_start: bool
    random_state: Any
    device: Any
    verbose: bool | int

    @abstractmethod
    def _target(self, features: int, varying: int) -> Target:
        """The sparsity that the arguments ask for. Raises if it cannot be met."""

    def fit(self: _Self, X: Any, y: object = None) -> _Self:
        """Fit the components to the rows of ``X``. ``y`` is ignored."""
        return self._all_or_nothing(X, continuing=False)

    def partial_fit(self: _Self, X: Any, y: object = None) -> _Self:
        """Update the fit with more rows. Earlier rows count through a low-rank summary."""
        return self._all_or_nothing(X, continuing=hasattr(self, "_stream"), streaming=True)

    def transform(self, X: Any) -> np.ndarray:
        """The scores ``(X - mean_) @ components_.T``."""
        check_is_fitted(self)
        matrix = self._read(X, reset=False)
        rows = CentredRows(matrix, 1.0, self.mean_)
        scores = torch.cat(
            list(rows.scores(torch.tensor(self.components_.T, device="cpu")))
        ).numpy()
        return scores.astype(np.float32) if matrix.dtype == np.float32 else scores

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The points ``X @ components_ + mean_`` that have the scores ``X``."""
        check_is_fitted(self)
        scores = check_array(from_tensor(X), input_name="X")
        if scores.shape[1] != len(self.components_):
            raise ValueError(
                f"X has {scores.shape[1]} columns, but inverse_transform takes scores: one column "
                f"for each of the {len(self.components_)} components."
            )
        return scores @ self.components_ + self.mean_

    def score(self, X: Any, y: object = None) -> float:
        """The share of the variance of ``X``, about ``mean_``, that the components keep."""
        check_is_fitted(self)
        matrix = self._read(X, reset=False)
        moments = Moments.of(matrix, least_unit=self._stream.moments.unit)
        mean = self.mean_ / moments.unit
        total = moments.scatter.sum() + moments.count * np.square(moments.mean - mean).sum()
        rows = CentredRows(matrix, moments.unit, mean)
        scores = rows.scores(torch.tensor(self.components_.T, device="cpu"))
        return float(sum(piece.square().sum().item() for piece in scores) / total) if total else 1.0

    def _read(self, X: Any, reset: bool) -> Any:
        least = 2 if reset else 1
        options = {"accept_sparse": "csr", "ensure_min_samples": least}
        with np.errstate(over="ignore"):  # scikit-learn looks for NaN by summing
            return validate_data(self, from_tensor(X), reset=reset, **options)

    def _all_or_nothing(self: _Self, X: Any, continuing: bool, streaming: bool = False) -> _Self:
        before = dict(vars(self))
        try:
            self._check_options()
            with torch.no_grad():
                self._fit(self._read(X, reset=not continuing), continuing, streaming)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _check_options(self) -> None:
        for name in ("n_components", "batch_size", "max_iter"):
            check_scalar(getattr(self, name), name, Integral, min_val=1)
        check_number(self.tol, "tol")
        if self.solver not in ("auto", "exact", "minibatch"):
            raise ValueError(f"solver must be 'auto', 'exact' or 'minibatch', not {self.solver!r}.")
        try:
            torch.empty(0, dtype=torch.float64, device=self.device)
        except (RuntimeError, AssertionError, TypeError) as error:
            raise ValueError(
                f"device={self.device!r} is not available or has no float64. Use device='cpu'."
            ) from error

    def _fit(self, matrix: Any, continuing: bool, streaming: bool) -> None:
        rank, device = int(self.n_components), torch.device(self.device or "cpu")
        random = check_random_state(self.random_state)
        if rank > matrix.shape[1]:
            raise ValueError(
                f"n_components={rank} is more than n_features={matrix.shape[1]}, and that many "
                "orthogonal components do not exist. Lower n_components."
            )
        if continuing:
            moments, scatter = self._stream.joined(matrix, device)
        else:
            moments = Moments.of(matrix)
        if not moments.scatter.any():
            raise ValueError("Every feature of X is constant, so there is no variance to explain.")
        features = Features(moments, rank, device)
        target = self._target(features.total, len(features))
        is_pca = target.is_void(len(features), rank)

        rows = CentredRows(matrix, moments.unit, moments.mean)
        noisy = not (streaming or is_pca) and self._takes_minibatches(matrix)
        if not continuing:
            scatter = rows.scatter_times if noisy else exact_scatter(rows, rank, device)
        exact = features.covariance(scatter, moments.count)

        def sampled(size: int) -> Product:
            chosen = np.sort(random.randint(rows.count, size=size))
            return features.covariance(rows.subset(chosen).scatter_times, size)

        width = min(3 * rank + 20, len(features))
        guess = torch.as_tensor(random.standard_normal((len(features), width)), device=device)
        summary = summarise(sampled(_SUMMARY_BATCHES * self.batch_size) if noisy else exact, guess)

        # A stream starts afresh whenever it has doubled, so that its first rows do not bind it.
        doubled = not continuing or moments.count >= 2 * self._rows_at_fresh_start
        is_warm = not doubled if continuing else self.warm_start
        start = self._last_loadings(features) if is_warm else None
        if is_pca:
            solution = Solution(principal_axes(exact, summary, rank), 1, True)
        else:
            product = (lambda x: sampled(self.batch_size)(x)) if noisy else exact
            solution = self._solve(product, summary, target, start, noisy)

        self._record(solution.loadings, exact, features, moments, rotate=is_pca or target.by_rows)
        self.n_iter_ = solution.steps
        self.solver_ = "minibatch" if noisy else "exact"
        self._fitted_target: Target = target
        scale = math.sqrt(moments.count * moments.variance)
        self._stream: Stream = Stream(
            moments, scale * features.expand(summary.factor).cpu().numpy()
        )
        if doubled:
            self._rows_at_fresh_start: int = moments.count
        if not solution.converged:
            warnings.warn(
                f"{type(self).__name__} did not converge in {solution.steps} steps. The components "
                "are orthonormal, but may keep less variance or have more zeros than they could. "
                "Raise max_iter or tol, or ask for fewer zeros.",
                ConvergenceWarning,
                stacklevel=4,
            )

    def _takes_minibatches(self, matrix: Any) -> bool:
        if self.solver != "auto":
            return self.solver == "minibatch"
        many_rows = matrix.shape[0] >= _MANY_BATCHES * self.batch_size
        return many_rows and stored_entries(matrix) >= _MANY_ENTRIES

    def _last_loadings(self, features: Features) -> Tensor | None:
        """The last fit's components as a start, if they have the right shape."""
        last = getattr(self, "components_", np.empty(0))
        if last.shape != (self.n_components, features.total):
            return None
        return polar(torch.tensor(last.T, device=features.indices.device)[features.indices])

    def _solve(
        self, product: Product, summary: Summary, target: Target, start: Tensor | None, noisy: bool
    ) -> Solution:
        gradual = start is None or target != self._fitted_target
        if start is None:
            axes = summary.axes[:, : self.n_components]
            start = axes if target.by_rows else quartimax(axes)
        rounds = math.ceil(self.max_iter / STEPS_PER_ROUND)
        tolerance = self.tol * (_NOISE_ALLOWANCE if noisy else 1)
        with trange(1, rounds + 1, desc=type(self).__name__, disable=not self.verbose) as bar:
            return solve(
                product,
                summary,
                start,
                target,
                bar,
                tolerance=tolerance,
                gradual=gradual,
                noisy=noisy,
            )

    def _record(
        self, x: Tensor, covariance: Product, features: Features, moments: Moments, rotate: bool
    ) -> None:
        """Set the fitted attributes. With ``rotate``, take the principal basis of the span."""
        scores = x.T @ covariance(x)
        if rotate:
            values, vectors = torch.linalg.eigh(scores)
            x, scores = x @ vectors, values.diag()
        order = scores.diagonal().argsort(descending=True, stable=True)
        x, scores = x[:, order], scores[order][:, order]
        # Among the largest loadings the first one sets the sign, so rounding cannot flip it.
        leading = (x.abs() >= (1 - 1e-6) * x.abs().amax(0)).byte().argmax(0, keepdim=True)
        x = x * x.gather(0, leading).sign() + 0.0  # adding zero turns -0.0 into 0.0

        # The diagonal of a Cholesky factor is what each score adds to those before it. The ridge
        # allows for scores that add nothing.
        ridge = 1e-13 * scores.trace() * torch.eye(len(scores), dtype=x.dtype, device=x.device)
        adjusted = torch.linalg.cholesky_ex(scores + ridge).L.diagonal().square() - ridge.diagonal()
        varying = int(np.count_nonzero(moments.scatter))
        shares = (torch.stack([scores.diagonal(), adjusted]).clamp_min(0) / varying).cpu().numpy()

        self.components_: np.ndarray = features.expand(x).T.contiguous().cpu().numpy()
        self.mean_: np.ndarray = moments.mean * moments.unit
        self.explained_variance_ratio_, self.adjusted_variance_ratio_ = shares
        with np.errstate(over="ignore", under="ignore"):  # in extreme units only shares are finite
            variances = (
                shares * moments.scatter.sum() / (moments.count - 1) * moments.unit * moments.unit
            )
        self.explained_variance_, self.adjusted_variance_ = variances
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
