"""The gradient estimate ``d``."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import Scalars, norms, spread


@dataclass(slots=True)
class Momentum:
    """One step updates the estimate as::

    d <- (1 - alpha) (d + c (g - g_previous)) + alpha g
    """

    #: ``d``. Its memory layout is the one that the block computes in.
    estimate: Tensor
    #: The point before the last move, if the next step may evaluate its batch there.
    previous: Tensor | None = None

    @classmethod
    def create(cls, x: Tensor) -> "Momentum":
        return cls(torch.zeros_like(x))

    def recur(self, gradient: Tensor, change: Tensor, trust: float | None) -> None:
        """Add ``c (g - g_previous)``, overwriting that ``change``.

        ``c = min(1, trust |g - d| / |g - g_previous|)``, or 1 without a ``trust``.
        """
        if trust is not None:
            ratio = trust * norms(gradient - self.estimate) / norms(change)
            change *= spread(ratio.nan_to_num_(1.0).clamp_(max=1), change)
        self.estimate += change

    def blend(self, gradient: Tensor, weight: Scalars) -> None:
        """Move the estimate towards ``g`` by ``alpha``."""
        self.estimate.lerp_(gradient, weight)

    def remember(self, x: Tensor) -> None:
        self.previous = x.clone() if self.previous is None else self.previous.copy_(x)
