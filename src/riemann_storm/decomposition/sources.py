"""Where a covariance comes from: rows of data, a given matrix, or a stream's past and present."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from .data import CentredRows, stored_entries

# Adding up rows beats a dense product if a vector has at most one entry in this many.
_SPARSE_ENOUGH = 8


class Source(ABC):
    """A positive semidefinite matrix, in float64, that need not exist as a whole."""

    @abstractmethod
    def times(self, x: Tensor) -> Tensor:
        """The product with a few columns."""

    @abstractmethod
    def block(self, indices: Tensor) -> Tensor:
        """The square part on these features."""

    def combined(self, indices: Tensor, weights: Tensor, size: int) -> Tensor:
        """Products with sparse vectors of this ``size``, which are given and returned as rows."""
        return self.times(weights.new_zeros(len(indices), size).scatter_(1, indices, weights).T).T

    def narrowed(self) -> "Source":
        """The same in float32, whose products are twice as fast, if it has such a form."""
        return self

    @property
    @abstractmethod
    def cost(self) -> int:
        """The multiplications in a product with one column."""


@dataclass(frozen=True)
class Matrix(Source):
    matrix: Tensor

    def times(self, x: Tensor) -> Tensor:
        return (x.T.to(self.matrix) @ self.matrix).T.to(x)

    def combined(self, indices: Tensor, weights: Tensor, size: int) -> Tensor:
        if _SPARSE_ENOUGH * indices.shape[1] > size:
            return super().combined(indices, weights, size)
        return embedding_bag(indices, self.matrix, mode="sum", per_sample_weights=weights)

    def narrowed(self) -> Source:
        return Matrix(self.matrix.float())

    def block(self, indices: Tensor) -> Tensor:
        return self.matrix[indices[:, None], indices]

    @property
    def cost(self) -> int:
        return self.matrix.numel()


@dataclass(frozen=True)
class Factor(Source):
    """``F'F``."""

    rows: Tensor

    def times(self, x: Tensor) -> Tensor:
        return ((x.T.to(self.rows) @ self.rows.T) @ self.rows).T.to(x)

    def narrowed(self) -> Source:
        return Factor(self.rows.float())

    def block(self, indices: Tensor) -> Tensor:
        columns = self.rows[:, indices]
        return columns.T @ columns

    @property
    def cost(self) -> int:
        return 2 * self.rows.numel()


@dataclass(frozen=True)
class Data(Source):
    """The scatter of the user's rows, which are read anew for each product."""

    rows: CentredRows

    def times(self, x: Tensor) -> Tensor:
        return self.rows.scatter_times(x.double()).to(x)

    def block(self, indices: Tensor) -> Tensor:
        return self.rows.columns(indices.cpu().numpy()).scatter(indices.device)

    @property
    def cost(self) -> int:
        return 4 * stored_entries(self.rows.matrix) + 20 * self.rows.count


@dataclass(frozen=True)
class Sum(Source):
    first: Source
    second: Source

    def times(self, x: Tensor) -> Tensor:
        return self.first.times(x) + self.second.times(x)

    def block(self, indices: Tensor) -> Tensor:
        return self.first.block(indices) + self.second.block(indices)

    @property
    def cost(self) -> int:
        return self.first.cost + self.second.cost


# Centred data of up to this many entries is kept in float64.
_MOST_COPIED = 2**22


def scatter_of(rows: CentredRows, rank: int, device: torch.device) -> Source:
    """``A'A``, formed if that is cheaper than a fit's passes over the data."""
    if rows.is_sparse:
        return Data(rows)
    if len(rows.mean) <= min(rows.count, 100 * (rank + 5), 2048):
        return Matrix(rows.scatter(device))
    return Factor(rows.dense(device)) if rows.matrix.size <= _MOST_COPIED else Data(rows)
