"""Flat space and the unit sphere."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import add_scaled, widest
from .base import Geometry


@dataclass(frozen=True)
class Euclidean(Geometry):
    """No constraint."""

    name = "Euclidean"
    compact = False

    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        return gradient

    def retract(self, x: Tensor, vector: Tensor, factors: list[float], longest: float) -> Tensor:
        return add_scaled(x, vector, factors)

    def violation(self, x: Tensor) -> float:
        return 0.0

    def restrict(self, x: Tensor, support: Tensor) -> Tensor:
        return x.masked_fill(~support, 0.0)


@dataclass(frozen=True)
class Sphere(Geometry):
    """Unit vectors along the last axis."""

    name = "Sphere"

    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        return torch.addcmul(gradient, x, (x * gradient).sum(-1, keepdim=True), value=-1)

    def retract(self, x: Tensor, vector: Tensor, factors: list[float], longest: float) -> Tensor:
        return _normalised(add_scaled(x, vector, factors))

    def squared_norm(self, stack_shape: torch.Size) -> float:
        return stack_shape[1:-1].numel()

    def violation(self, x: Tensor) -> float:
        return (widest(x).square().sum(-1) - 1).abs().max().item()

    def restrict(self, x: Tensor, support: Tensor) -> Tensor | None:
        point = _normalised(widest(x).masked_fill(~support, 0.0))
        return point.to(x.dtype) if point.isfinite().all() else None


def _normalised(vectors: Tensor) -> Tensor:
    return vectors / vectors.square().sum(-1, keepdim=True).sqrt()
