"""The ways to ask for sparsity, each as a penalty that the update can take."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from .._method.zeros import set_zeros
from ..geometry.stiefel import Stiefel, orthogonality_error
from ..penalties import L1, GroupL1, ScaledPenalty

# The shares of a count to try keeping, when orthogonality has no room for the zeros asked for.
_RETREAT = (1.0, 0.95, 0.9, 0.8, 0.7, 0.55, 0.4)


@dataclass(frozen=True)
class Target(ABC):
    """``by_rows`` removes whole features instead of single loadings."""

    by_rows: bool

    def _penalty(self, strength: float | Tensor) -> ScaledPenalty:
        return GroupL1(strength) if self.by_rows else L1(strength)

    @abstractmethod
    def penalty(self, worth: Tensor, progress: float, hard: float) -> ScaledPenalty:
        """The penalty for the next round.

        Args:
            worth: the variance that each loading adds, or would add if it were free.
            progress: from 0 to 1, how much of the request to apply.
            hard: a strength that no gradient can overcome.
        """

    @abstractmethod
    def is_void(self, features: int, rank: int) -> bool:
        """Whether it asks for no zeros at all."""

    def exactly(self, x: Tensor, zeros: Tensor) -> Tensor | None:
        """An orthonormal matrix near ``x`` with these zeros, or None if that fails the request."""
        return _with_zeros(x, zeros)

    def at_any_cost(self, x: Tensor, zeros: Tensor) -> Tensor:
        """An orthonormal matrix that meets the request, from a run that did not converge."""
        return _with_zeros(x, zeros)


@dataclass(frozen=True)
class Strength(Target):
    """A plain penalty, which also shrinks what it keeps."""

    strength: float

    def penalty(self, worth: Tensor, progress: float, hard: float) -> ScaledPenalty:
        return self._penalty(self.strength)

    def is_void(self, features: int, rank: int) -> bool:
        return self.strength == 0


@dataclass(frozen=True)
class Count(Target):
    """Keep ``keep`` loadings, rows, or with ``per_component`` loadings in each column.

    In the last case ``keep`` may be a tuple, with a count for each column.

    The penalty falls on the others alone, so what is kept is not shrunk.
    """

    keep: Any
    per_component: bool = False

    def _candidates(self, features: int, rank: int) -> int:
        return features if self.by_rows or self.per_component else features * rank

    def is_void(self, features: int, rank: int) -> bool:
        return np.min(self.keep) >= self._candidates(features, rank)

    def total(self, rank: int) -> int:
        """The loadings, or rows, that are kept in all."""
        return sum(self.counts(rank)) if self.per_component else self.keep

    def counts(self, rank: int) -> list[int]:
        """The loadings of each column, if one budget were shared out evenly."""
        if self.per_component:
            return np.broadcast_to(self.keep, rank).tolist()
        return [self.keep // rank + (index < self.keep % rank) for index in range(rank)]

    def penalty(self, worth: Tensor, progress: float, hard: float) -> ScaledPenalty:
        # The count falls by the same factor in each round, since the last cuts cost the most.
        candidates = self._candidates(*worth.shape)
        final = np.minimum(self.keep, candidates)
        keep = np.round(final * (candidates / final) ** (1 - progress)).astype(int)
        if self.by_rows:
            worth = worth.sum(1, keepdim=True)
        elif not self.per_component:  # every component needs at least one loading
            worth = worth.scatter(0, worth.argmax(0, keepdim=True), math.inf)
        pools = worth.T.reshape(-1, candidates)
        weights = torch.full_like(pools, hard)
        for pool, row, count in zip(pools, weights, np.broadcast_to(keep, len(pools)), strict=True):
            row[largest(pool, count)] = 0.0
        return self._penalty(weights.reshape(worth.T.shape).T)

    def exactly(self, x: Tensor, zeros: Tensor) -> Tensor | None:
        point = _with_zeros(x, zeros)
        if self._excess(point) <= 0:
            return point
        point = point.masked_fill(zeros, 0.0)  # orthogonality needed some zeros, but maybe barely
        return point if orthogonality_error(point) < 1e-8 else None

    def at_any_cost(self, x: Tensor, zeros: Tensor) -> Tensor:
        least = 1 if self.per_component else x.shape[1]
        for share in _RETREAT:
            stricter = replace(self, keep=np.maximum(np.round(share * np.array(self.keep)), least))
            zeros = penalised(stricter.penalty(x.square(), 1.0, 1.0), x)
            if (point := self.exactly(x, zeros)) is not None:
                return point
        return without_overlap(x, zeros)

    def _excess(self, x: Tensor) -> int:
        """How much more ``x`` keeps than was asked. A share may be off by half a point."""
        if self.by_rows:
            return int(x.any(1).sum()) - self.keep
        if self.per_component:
            return int((x.count_nonzero(0).cpu().numpy() - self.keep).max())
        excess = int(x.count_nonzero()) - self.keep
        return excess if excess > 0.005 * x.numel() else 0


def largest(values: Tensor, count: int) -> Tensor:
    """The places of each row's largest values. NumPy finds them faster than torch."""
    if not values.is_cpu:
        return values.topk(count, sorted=False).indices
    return torch.from_numpy(np.argpartition(values.numpy(), -count)[..., -count:].copy())


def penalised(penalty: ScaledPenalty, x: Tensor) -> Tensor:
    """The entries of ``x`` on which the penalty of a ``Count`` falls."""
    return (torch.as_tensor(penalty.strength, device=x.device) > 0).expand_as(x)


def _with_zeros(x: Tensor, zeros: Tensor) -> Tensor:
    return set_zeros(Stiefel(), x[None], zeros[None], counted=True)[0][0]


def without_overlap(x: Tensor, zeros: Tensor) -> Tensor:
    """Orthonormal columns near ``x``. Columns that share no row are orthogonal on any support."""
    sizes = x.abs().masked_fill(zeros, 0.0)
    columns, rows = linear_sum_assignment((sizes.T + 1e-6 * x.T.abs()).cpu(), maximize=True)
    owners = sizes.argmax(1)
    owners[rows] = owners.new_tensor(columns)
    point = x * (~zeros & (owners[:, None] == torch.arange(x.shape[1], device=x.device)))
    point[rows, columns] += (point[:, columns] == 0).all(0)
    return point / torch.linalg.vector_norm(point, dim=0)
