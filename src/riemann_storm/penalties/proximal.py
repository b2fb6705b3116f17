"""What the penalties that are given by their proximal map have in common."""

from abc import abstractmethod

import torch
from torch import Tensor

from .._tensors import Scalars, widest
from .base import Penalty

#: As ``t`` vanishes, a prox becomes the projection on the domain of ``h``.
VANISHING = 1e-30


class ProximalPenalty(Penalty):
    """A function that may be infinite outside some set, which makes that set a constraint."""

    @abstractmethod
    def _prox(self, stack: Tensor, t: Scalars) -> Tensor:
        """The prox of ``t h`` at each member, which is left as it is."""

    def _packs(self) -> bool:
        return False

    def _dual_step(self, v: Tensor, weight: Scalars) -> Tensor:
        # Moreau's identity. It subtracts nearly equal numbers, hence the wide dtype.
        scaled = widest(v).mul_(weight)
        return ((scaled - self._prox(scaled, weight)) / weight).to(v.dtype)

    def _zeros(self, v: Tensor, weight: Scalars) -> Tensor:
        return self._prox(widest(v).mul_(weight), weight) == 0

    def _into_domain(self, x: Tensor) -> Tensor:
        points = self._prox(widest(x), VANISHING)
        return torch.where(points.isfinite(), points, x)
