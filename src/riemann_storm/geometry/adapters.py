"""The bridge to geoopt, in both directions."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._geoopt import geoopt
from .base import Geometry
from .elementary import Euclidean, Sphere
from .stiefel import Stiefel, polar


@dataclass(frozen=True)
class GeooptGeometry(Geometry):
    """Any geoopt manifold, through its own methods. Its stacks hold one parameter each."""

    manifold: geoopt.Manifold
    embedded = False
    compact = False

    @property
    def name(self) -> str:
        parts = (m for m in self.manifold.modules() if isinstance(m, geoopt.Manifold))
        return "geoopt." + "/".join(type(part).__name__ for part in parts)

    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        return self.manifold.egrad2rgrad(x[0], gradient[0].clone())[None]  # Lorentz works in place

    def retract(self, x: Tensor, vector: Tensor, factors: list[float], longest: float) -> Tensor:
        point = self.manifold.retr(x[0], factors[0] * vector[0])[None]
        return torch.where(point.isfinite().all(), point, x)  # an exponential map can overflow

    def length(self, x: Tensor, vector: Tensor) -> Tensor:
        return self.manifold.inner(x[0], vector[0]).sum().abs().sqrt().to(x.dtype)[None]

    def radius(self, x: Tensor, norm: float) -> float:
        # Distances in a foreign metric are taken to be a few units for each point.
        return 3 * math.sqrt(math.prod(x.shape[: x.ndim - self.manifold.ndim]))

    def violation(self, x: Tensor) -> float:
        if not x.isfinite().all():
            return math.nan
        return ((self.manifold.projx(x[0]) - x[0]).abs().max() / x.abs().max().clamp_min(1)).item()

    def restrict(self, x: Tensor, support: Tensor) -> Tensor | None:
        point = x.masked_fill(~support, 0.0)
        for candidate in (point, self.manifold.projx(point[0])[None]):
            feasible = self.violation(candidate) <= 100 * torch.finfo(x.dtype).eps
            if feasible and not candidate[~support].any():
                return candidate
        return None


class OrthogonalWeight(geoopt.Manifold):
    """Layer weights whose ``out x rest`` matrix has orthonormal columns, or rows if wide.

    It is a full geoopt manifold, so geoopt's own optimizers can train such weights too.
    """

    name = "OrthogonalWeight"
    reversible = False
    geometry = Stiefel(flatten=True)

    def __init__(self, ndim: int) -> None:
        super().__init__()
        self.ndim = ndim

    def projx(self, x: Tensor) -> Tensor:
        return polar(x.flatten(1)).reshape(x.shape)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self.geometry.tangent(x[None], u[None])[0]

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.geometry.retract(x[None], u[None], [1.0], math.inf)[0]

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        return (u * (u if v is None else v)).sum(tuple(range(u.ndim)), keepdim=keepdim)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        raise NotImplementedError("OrthogonalWeight has no exponential map: use retr().")

    egrad2rgrad = proju

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        error = self.geometry.violation(x[None])
        return (True, None) if error <= atol + rtol else (False, f"|W'W - I| = {error:.1e}")

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        is_tangent = torch.allclose(self.proju(x, u), u, atol=atol, rtol=rtol)
        return (True, None) if is_tangent else (False, "W'U is not skew-symmetric")


_EUCLIDEAN, _SPHERE, _STIEFEL = Euclidean(), Sphere(), Stiefel()
# Matched by exact type: a user's subclass may have changed the geometry.
_TUNED: dict[type, Geometry] = {
    type(None): _EUCLIDEAN,
    geoopt.Euclidean: _EUCLIDEAN,
    geoopt.CanonicalStiefel: _STIEFEL,
    geoopt.EuclideanStiefel: _STIEFEL,
    geoopt.EuclideanStiefelExact: _STIEFEL,
    OrthogonalWeight: OrthogonalWeight.geometry,
}


def geometry_of(manifold: geoopt.Manifold | None) -> Geometry:
    """The tuned kernels for ``manifold`` if there are any, else an adapter to its methods."""
    if tuned := _TUNED.get(type(manifold)):
        return tuned
    if type(manifold) in (geoopt.Sphere, geoopt.SphereExact) and manifold.projector is None:  # type: ignore[union-attr]
        return _SPHERE
    return GeooptGeometry(manifold)
