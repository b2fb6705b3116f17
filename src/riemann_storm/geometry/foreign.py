"""Manifolds for which there are no tuned kernels."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._geoopt import geoopt
from .._tensors import as_complex, as_real
from .base import Geometry

# A point may move this many times as far as it would if all shared the longest move evenly.
_MAX_POINT_SHARE = 2.0


@dataclass(frozen=True)
class GeooptGeometry(Geometry):
    """Any geoopt manifold, through its own methods. Its stacks hold one parameter each."""

    manifold: geoopt.Manifold
    #: The manifold's points are complex, and the stacks hold their two parts.
    is_complex: bool = False
    embedded = False
    compact = False

    @property
    def name(self) -> str:
        parts = (m for m in self.manifold.modules() if isinstance(m, geoopt.Manifold))
        return "geoopt." + "/".join(type(part).__name__ for part in parts)

    @property
    def is_learned(self) -> bool:
        """Whether the manifold itself is trained, so that it moves away under its points."""
        return any(parameter.requires_grad for parameter in self.manifold.parameters())

    def _call(self, method: str, *stacks: Tensor, **options: bool) -> Tensor:
        points = (as_complex(stack[0]) if self.is_complex else stack[0] for stack in stacks)
        return getattr(self.manifold, method)(*points, **options)

    def tangent_(self, x: Tensor, gradient: Tensor) -> Tensor:
        gradient.copy_(as_real(self._call("egrad2rgrad", x, gradient)))
        if type(self.manifold) is geoopt.BirkhoffPolytope:
            # Its method adds the error of x itself, which looks like a gradient that never ends.
            gradient -= self._call("egrad2rgrad", x, torch.zeros_like(x))
        return gradient

    def retract_(self, x: Tensor, move: Tensor, norm_bound: float, error: float = math.inf) -> None:
        start = self.project(x) if self.is_learned else x
        point = as_real(self._call("retr", start, move)).to(x.dtype)
        x.copy_(point.where(point.isfinite().all(), x))  # an exponential map can overflow

    def project(self, x: Tensor) -> Tensor:
        return as_real(self._call("projx", x)).to(x.dtype)[None]

    def inner(self, x: Tensor, first: Tensor, second: Tensor) -> Tensor:
        # Without keepdim, the Poincare ball broadcasts n points to n x n products.
        return self._call("inner", x, first, second, keepdim=True).sum().real.to(x.dtype)[None]

    def length(self, x: Tensor, vector: Tensor) -> Tensor:
        return self.inner(x, vector, vector).abs().sqrt()

    def gradient_norm(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The size of a Euclidean gradient, in the metric."""
        return self.length(x, self.tangent(x, gradient))

    def clip_per_point(
        self, x: Tensor, vector: Tensor, factor: Tensor, norm_bound: float
    ) -> Tensor:
        # A long move on one point of a large table can leave the range of its retraction.
        lengths = self._call("inner", x, vector, keepdim=True).abs().sqrt()
        lengths = lengths.view(*lengths.shape, *[1] * (x.ndim - 1 - lengths.ndim))  # if not kept
        most = _MAX_POINT_SHARE * norm_bound / math.sqrt(lengths.numel())
        return torch.maximum(factor, (-most / lengths).to(factor))

    def distance_scale(self, shape: torch.Size, norm: float) -> float:
        # Distances in a foreign metric are taken to be a few units for each point.
        return 3 * math.sqrt(math.prod(shape[: len(shape) - self.manifold.ndim]))

    def violation(self, x: Tensor) -> float:
        if not x.isfinite().all():
            return math.nan
        return ((self.project(x) - x).abs().max() / x.abs().max().clamp_min(1)).item()

    def restrict(self, x: Tensor, support: Tensor, may_shed: bool) -> Tensor | None:
        point = x.masked_fill(~support, 0.0)
        for candidate in (point, self.project(point)):
            feasible = self.violation(candidate) <= 100 * torch.finfo(x.dtype).eps
            if feasible and not candidate[~support].any():
                return candidate
        return None
