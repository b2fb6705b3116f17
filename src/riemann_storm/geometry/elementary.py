"""Flat space and the unit sphere."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._tensors import widest
from .base import Geometry
from .masked import normalise_on_support_


@dataclass(frozen=True)
class Euclidean(Geometry):
    """No constraint."""

    name = "Euclidean"
    compact = False
    is_flat = True

    def tangent_(self, x: Tensor, gradient: Tensor) -> Tensor:
        return gradient

    def retract_(self, x: Tensor, move: Tensor, norm_bound: float, error: float = math.inf) -> None:
        x += move

    def project(self, x: Tensor) -> Tensor:
        return x

    def violation(self, x: Tensor) -> float:
        return 0.0

    def restrict(self, x: Tensor, support: Tensor, may_shed: bool) -> Tensor:
        return x.masked_fill(~support, 0.0)


@dataclass(frozen=True)
class Sphere(Geometry):
    """Unit vectors along the last axis."""

    name = "Sphere"

    def tangent_(self, x: Tensor, gradient: Tensor) -> Tensor:
        return gradient.addcmul_(x, (x * gradient).sum(-1, keepdim=True), value=-1)

    def retract_(self, x: Tensor, move: Tensor, norm_bound: float, error: float = math.inf) -> None:
        point = self.project(move.add_(x))
        x.copy_(point.where(point.isfinite(), x))  # rounding noise can lead through the origin

    def project(self, x: Tensor) -> Tensor:
        return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True)

    def squared_norm(self, shape: torch.Size) -> float:
        return shape[:-1].numel()

    def violation(self, x: Tensor) -> float:
        return (widest(x).square().sum(-1) - 1).abs().max().item()

    def restrict(self, x: Tensor, support: Tensor, may_shed: bool) -> Tensor | None:
        point = self.project(widest(x).masked_fill(~support, 0.0))
        return point.to(x.dtype) if point.isfinite().all() else None

    def restore_(self, x: Tensor, mask: Tensor, cg_iterations: int) -> None:
        normalise_on_support_(x, mask, -1)

    def room(self, shape: torch.Size, extent: Sequence[int]) -> float:
        return 0.0 if extent[-1] == shape[-1] else math.nextafter(1 - extent[-1] / shape[-1], 1)
