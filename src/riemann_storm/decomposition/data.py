"""The user's matrix, read in small pieces: never changed or densified, and copied only if small."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

# The entries in a piece. A dense one should stay in the cache between its two products.
_DENSE_PIECE = 2**17
_SPARSE_PIECE = 2**21
# float32 data of this many entries is multiplied without conversion, this many rows at a time.
_LEAST_AS_STORED, _STORED_ROWS = 2**22, 500

ROUTES_FOR_GAPS = (
    "For data with missing values, estimate the covariance pair by pair, and call "
    "fit_covariance(pandas.DataFrame(X).cov()), or .corr(). Or fill them in with sklearn.impute."
)


def as_matrix(data: Any) -> Any:
    """A tensor as a NumPy or SciPy matrix. Anything else passes, unless it is masked."""
    if np.ma.is_masked(data):
        raise ValueError(f"The input has masked entries, which count as NaN. {ROUTES_FOR_GAPS}")
    if not isinstance(data, Tensor):
        return data
    data = data.detach().cpu()
    if data.dtype == torch.bfloat16 or (
        data.dtype == torch.float16 and data.layout != torch.strided
    ):
        data = data.float()
    if data.layout != torch.strided and data.dense_dim():  # whole rows are stored
        data = data.to_dense()
    if data.layout == torch.strided:
        return data.numpy()
    entries = data.to_sparse_coo().coalesce()
    return sparse.coo_array(
        (entries.values().numpy(), tuple(entries.indices().numpy())), data.shape
    )


def stored_entries(matrix: Any) -> int:
    return matrix.nnz if sparse.issparse(matrix) else matrix.size


def pieces(matrix: Any, unit: float = 1.0, least_rows: int = 64) -> Iterator[Any]:
    """Consecutive rows of ``matrix / unit``, each piece a new float64 array or CSR matrix."""
    is_sparse, rows = sparse.issparse(matrix), matrix.shape[0]
    entries = _SPARSE_PIECE if is_sparse else _DENSE_PIECE
    height = max(entries * rows // max(stored_entries(matrix), 1), least_rows)
    for begin in range(0, rows, height):
        piece = matrix[begin : begin + height]
        if is_sparse:
            piece = sparse.csr_array(piece, dtype=np.float64, copy=True)
            piece.sum_duplicates()
            piece.data /= unit
            yield piece
        else:
            yield np.multiply(piece, 1 / unit, dtype=np.float64, order="C")


def _largest_size(matrix: Any) -> float:
    if sparse.issparse(matrix):
        return max(abs(piece).max() for piece in pieces(matrix))
    return max(abs(float(matrix.max())), abs(float(matrix.min())))


@dataclass(frozen=True)
class Moments:
    """Each feature's mean and scatter (sum of squared deviations), in multiples of ``unit``.

    ``unit`` is a power of two near the largest entry, so no square overflows or vanishes.
    A constant feature has a scatter of exactly zero.
    """

    count: int
    unit: float
    mean: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(cls, matrix: Any, least_unit: float = 2.0**-1000) -> "Moments":
        peak = _largest_size(matrix)
        unit = max(2.0 ** (int(np.frexp(peak)[1]) - 1) if peak else 0.0, least_unit)
        parts = (cls._of_piece(piece, unit) for piece in pieces(matrix, unit))
        total = next(parts)
        for part in parts:
            total = total.merged(part)
        return total

    @classmethod
    def _of_piece(cls, piece: Any, unit: float) -> "Moments":
        # Deviations from the first row are exact for a constant feature, and small for a
        # feature with a large mean.
        rows, features = piece.shape
        if not sparse.issparse(piece):
            origin = piece[0].copy()
            piece -= origin
            piece -= (offset := piece.mean(axis=0))
            return cls(rows, unit, origin + offset, np.einsum("ij,ij->j", piece, piece))

        def column_sums(values: np.ndarray) -> np.ndarray:
            return np.bincount(piece.indices, values, minlength=features)

        absent = rows - np.bincount(piece.indices, minlength=features)
        origin = piece[[0]].toarray()[0]
        mean = origin + (column_sums(piece.data - origin[piece.indices]) - absent * origin) / rows
        scatter = column_sums((piece.data - mean[piece.indices]) ** 2) + absent * mean**2
        return cls(rows, unit, mean, scatter)

    def merged(self, other: "Moments") -> "Moments":
        """The moments of both sets of rows, in the unit of ``other``, which is no smaller."""
        ratio, count = self.unit / other.unit, self.count + other.count
        shift = other.mean - ratio * self.mean
        between = shift**2 * (self.count * other.count / count)
        scatter = ratio**2 * self.scatter + other.scatter + between
        return Moments(
            count, other.unit, ratio * self.mean + shift * (other.count / count), scatter
        )

    @property
    def variance(self) -> float:
        """The mean variance of the features that vary."""
        return self.scatter.sum() / self.count / max(np.count_nonzero(self.scatter), 1)


class CentredRows:
    """``matrix / unit - mean``, as products with float64 tensors.

    Dense pieces are multiplied on the tensor's device. Sparse ones stay with SciPy, and are
    centred implicitly.
    """

    def __init__(self, matrix: Any, unit: float, mean: np.ndarray, as_stored: bool = False) -> None:
        self._multiplies_as_stored = as_stored
        self.matrix, self.unit, self.mean = matrix, unit, mean
        self.count: int = matrix.shape[0]
        self.is_sparse: bool = sparse.issparse(matrix)

    @classmethod
    def of(cls, matrix: Any, moments: Moments) -> "CentredRows":
        """Large float32 data is multiplied as it lies, if its means cost little accuracy."""
        as_stored = (
            isinstance(matrix, np.ndarray)
            and matrix.dtype == np.float32
            and matrix.size >= _LEAST_AS_STORED
            and min(matrix.strides) > 0
            and 1e-12 < moments.unit < 1e12
            and bool(
                (moments.mean**2 <= 100 * moments.scatter / moments.count).all(
                    where=moments.scatter > 0
                )
            )
            and np.square(moments.mean).mean() <= 100 * moments.variance
        )
        return cls(matrix, moments.unit, moments.mean, as_stored)

    def subset(self, rows: np.ndarray) -> "CentredRows":
        return CentredRows(self.matrix[rows], self.unit, self.mean, self._multiplies_as_stored)

    def columns(self, features: np.ndarray) -> "CentredRows":
        return CentredRows(self.matrix[:, features], self.unit, self.mean[features])

    def dense(self, device: torch.device) -> Tensor:
        return torch.cat(list(self._dense_pieces(device)))

    def _dense_pieces(self, device: torch.device) -> Iterator[Tensor]:
        for piece in pieces(self.matrix, self.unit):
            piece -= self.mean
            yield torch.from_numpy(piece).to(device)

    def scores(self, x: Tensor) -> Iterator[Tensor]:
        """``A x``, piece by piece."""
        if not self.is_sparse:
            return (piece @ x for piece in self._dense_pieces(x.device))
        array = x.contiguous().cpu().numpy()
        products = (piece @ array - self.mean @ array for piece in pieces(self.matrix, self.unit))
        return (torch.from_numpy(product).to(x.device) for product in products)

    def scatter_times(self, x: Tensor) -> Tensor:
        """``A'A x``."""
        if self._multiplies_as_stored and x.is_cpu:
            return self._float32_scatter_times(x)
        if not self.is_sparse:
            transposed = x.new_zeros(x.shape[::-1])
            for piece in self._dense_pieces(x.device):
                transposed.addmm_(x.T @ piece.T, piece)
            return transposed.T
        array = x.contiguous().cpu().numpy()
        total = np.zeros_like(array)
        for piece in pieces(self.matrix, self.unit):
            scores = piece @ array - self.mean @ array
            total += piece.T @ scores - np.outer(self.mean, scores.sum(axis=0))
        return torch.from_numpy(total).to(x.device)

    def _float32_scatter_times(self, x: Tensor) -> Tensor:
        """Products with the rows as they lie, centred afterwards, and summed in float64."""
        rows = x.T.numpy()
        narrow, offset = np.divide(rows, self.unit, dtype=np.float32, order="C"), rows @ self.mean
        total, weights = np.zeros(rows.shape), np.zeros(len(rows))
        for piece in np.array_split(self.matrix, max(self.count // _STORED_ROWS, 1)):
            scores = narrow @ piece.T - offset[:, None]
            total += scores.astype(np.float32) @ piece
            weights += scores.sum(axis=1)
        return torch.from_numpy(total / self.unit - np.outer(weights, self.mean)).T

    def scatter(self, device: torch.device) -> Tensor:
        """``A'A``, for few features."""
        total = np.zeros((len(self.mean), len(self.mean)))
        for piece in pieces(self.matrix, self.unit, least_rows=2048):
            if self.is_sparse:
                sums = np.outer(piece.sum(axis=0) - piece.shape[0] * self.mean / 2, self.mean)
                total += (piece.T @ piece).toarray() - sums - sums.T
                continue
            piece -= self.mean
            total += piece.T @ piece  # NumPy, unlike torch, computes only one triangle of this
        return torch.from_numpy(total).to(device)
