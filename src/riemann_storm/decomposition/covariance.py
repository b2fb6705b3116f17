"""The covariance ``C`` as a product ``x -> C x``, and its low-rank summary."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, eigsh
from torch import Tensor

from ..geometry.qr import householder_qr
from .data import CentredRows, Moments
from .sources import Factor, Source, Sum, scatter_of

Product = Callable[[Tensor], Tensor]

_POWER_ROUNDS = 3


class Features:
    """The features that enter the fit, and the scale that gives them a mean variance of 1.

    Constant features are left out, unless the components need the room.
    """

    def __init__(self, moments: Moments, rank: int, device: torch.device) -> None:
        varying = moments.scatter > 0
        self.total = len(varying)
        kept = np.argsort(~varying, kind="stable")[: max(varying.sum(), rank)]
        self.indices = torch.as_tensor(np.sort(kept), device=device)
        self.variance = float(moments.variance)
        relative = moments.scatter / (moments.count * self.variance)
        self.relative_variances = torch.as_tensor(relative, device=device)[self.indices]

    def __len__(self) -> int:
        return len(self.indices)

    def expand(self, x: Tensor) -> Tensor:
        """``x`` with a zero row for each feature that is left out."""
        if len(self) == self.total:
            return x
        return x.new_zeros(self.total, x.shape[1]).index_copy_(0, self.indices, x)


class Covariance(Source):
    """``C`` on the chosen ``features``, from the ``scatter`` of ``count`` rows on all of them."""

    def __init__(self, scatter: Source, count: int, features: Features) -> None:
        self._scatter, self._features = scatter, features
        self._factor = 1 / (count * features.variance)
        self.diagonal = features.relative_variances

    def times(self, x: Tensor) -> Tensor:
        features = self._features
        image = self._scatter.times(features.expand(x))
        return (
            image if len(features) == features.total else image[features.indices]
        ) * self._factor

    def combined(self, indices: Tensor, weights: Tensor, size: int) -> Tensor:
        kept, total = self._features.indices, self._features.total
        rows = self._scatter.combined(kept[indices], weights * self._factor, total)
        return rows if size == total else rows[:, kept]

    def narrowed(self) -> "Covariance":
        other = copy.copy(self)
        other._scatter = self._scatter.narrowed()
        return other

    def along(self, x: Tensor) -> float:
        """The variance that orthonormal columns keep."""
        return (x * self.times(x)).sum().item()

    def block(self, indices: Tensor) -> Tensor:
        return self._scatter.block(self._features.indices[indices]) * self._factor

    @property
    def cost(self) -> int:
        return self._scatter.cost


class Summary(NamedTuple):
    """The strongest directions of a covariance, strongest first."""

    #: Orthonormal estimates of the principal axes.
    axes: Tensor
    #: ``F``, with ``F F'`` close to ``C`` along those axes, and ``C - F F'`` positive semidefinite.
    factor: Tensor
    eigenvalues: Tensor

    @property
    def largest_eigenvalue(self) -> float:
        return self.eigenvalues[0].item()


def summarise(product: Product, guess: Tensor, resolution: float) -> Summary:
    """Block power iteration from ``guess``, then the Nystrom approximation on its range.

    ``resolution`` is the relative error of a product.
    """
    for _ in range(_POWER_ROUNDS):
        guess = product(householder_qr(guess))
    basis = householder_qr(guess)
    image = product(basis)
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(basis.T @ image))
    weights = torch.where(values > 10 * resolution * values[0], values.rsqrt(), 0.0)
    return Summary(basis @ vectors, image @ (vectors * weights), values)


def principal_axes(product: Product, summary: Summary, rank: int) -> Tensor:
    """The leading eigenvectors to full accuracy, which plain PCA calls for."""
    axes = summary.axes[:, :rank]
    image = product(axes)
    residual = image - axes @ (axes.T @ image)
    if residual.abs().max() <= 1e-12 * summary.largest_eigenvalue:
        return axes

    def multiply(vector: np.ndarray) -> np.ndarray:
        return product(axes.new_tensor(vector).reshape(-1, 1)).cpu().numpy()

    operator = LinearOperator((len(axes), len(axes)), multiply, dtype=np.float64)
    _, vectors = eigsh(operator, rank, which="LA", v0=axes.sum(1).cpu().numpy(), tol=1e-11)
    return axes.new_tensor(vectors)


class Stream(NamedTuple):
    """What ``partial_fit`` remembers of past rows: their moments and a factor of their scatter."""

    moments: Moments
    factor: np.ndarray

    def joined(self, matrix: object, rank: int, device: torch.device) -> tuple[Moments, Source]:
        """The moments and the scatter of the past rows together with new ones."""
        new = Moments.of(matrix, least_unit=self.moments.unit)
        merged, ratio = self.moments.merged(new), self.moments.unit / new.unit
        shift = (ratio * self.moments.mean - merged.mean) * np.sqrt(self.moments.count)
        past = torch.as_tensor(np.column_stack([ratio * self.factor, shift]), device=device)
        rows = CentredRows(matrix, merged.unit, merged.mean)
        return merged, Sum(Factor(past.T), scatter_of(rows, rank, device))
