"""The ways to ask for sparsity, each as a penalty that the update can take."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from ..penalties import L1, GroupL1, ScaledPenalty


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

    The penalty falls on the others alone, so what is kept is not shrunk.
    """

    keep: int
    per_component: bool = False

    def _candidates(self, features: int, rank: int) -> int:
        return features if self.by_rows or self.per_component else features * rank

    def is_void(self, features: int, rank: int) -> bool:
        return self.keep >= self._candidates(features, rank)

    def is_met_by(self, x: Tensor) -> bool:
        """Whether ``x`` keeps no more than asked. A share may fall short by half a point."""
        if self.by_rows:
            return int(x.any(1).sum()) <= self.keep
        if self.per_component:
            return int(x.count_nonzero(0).max()) <= self.keep
        return int(x.count_nonzero()) <= self.keep + 0.005 * x.numel()

    def penalty(self, worth: Tensor, progress: float, hard: float) -> ScaledPenalty:
        # The count falls by the same factor in each round, since the last cuts cost the most.
        candidates = self._candidates(*worth.shape)
        keep = round(self.keep * math.pow(candidates / self.keep, 1 - progress))
        if self.by_rows:
            worth = worth.sum(1, keepdim=True)
        elif not self.per_component:  # every component needs at least one loading
            worth = worth.scatter(0, worth.argmax(0, keepdim=True), math.inf)
        pools = worth.T.reshape(-1, candidates)
        kept = pools.topk(keep, sorted=False).indices
        weights = torch.full_like(pools, hard).scatter_(1, kept, 0.0)
        return self._penalty(weights.reshape(worth.T.shape).T)
