"""The bridge to geoopt, in both directions."""

from typing import Any

import torch
from torch import Tensor

from .._geoopt import geoopt
from .base import Geometry
from .elementary import Euclidean, Sphere
from .foreign import GeooptGeometry
from .generalized import GeneralizedGeometry, GeneralizedStiefel
from .polar import polar
from .stiefel import Stiefel
from .unitary import Unitary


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
        return self.geometry.tangent(x.contiguous()[None], u[None])[0]

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.geometry.q_factor((x + u)[None])[0]

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        return (u.conj() * (u if v is None else v)).real.sum(tuple(range(u.ndim)), keepdim=keepdim)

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


class OrthogonalStack(OrthogonalWeight):
    """Weights whose last two axes are matrices with orthonormal columns, or rows if wide."""

    name = "OrthogonalStack"
    geometry = Stiefel()

    def projx(self, x: Tensor) -> Tensor:
        return polar(x)


class OrthogonalGroups(OrthogonalWeight):
    """The weights of a grouped convolution, in which each group is such a matrix by itself."""

    name = "OrthogonalGroups"

    def __init__(self, ndim: int, groups: int) -> None:
        super().__init__(ndim)
        self.groups = groups

    @property
    def geometry(self) -> Stiefel:  # type: ignore[override]
        return Stiefel(flatten=True, groups=self.groups)

    def projx(self, x: Tensor) -> Tensor:
        return polar(x.flatten(1).unflatten(0, (self.groups, -1))).reshape(x.shape)


_EUCLIDEAN, _SPHERE, _STIEFEL = Euclidean(), Sphere(), Stiefel()
# Matched by exact type: a user's subclass may have changed the geometry.
_TUNED: dict[type, Geometry] = {
    type(None): _EUCLIDEAN,
    geoopt.Euclidean: _EUCLIDEAN,
    geoopt.CanonicalStiefel: _STIEFEL,
    geoopt.EuclideanStiefel: _STIEFEL,
    geoopt.EuclideanStiefelExact: _STIEFEL,
    OrthogonalWeight: OrthogonalWeight.geometry,
    OrthogonalStack: _STIEFEL,
}


def geometry_of(
    manifold: geoopt.Manifold | None, is_complex: bool = False, is_penalised: bool = False
) -> Geometry:
    """The tuned kernels for ``manifold`` if there are any, else an adapter to its methods."""
    tuned = manifold.geometry if type(manifold) is OrthogonalGroups else _TUNED.get(type(manifold))
    if tuned is not None:
        return Unitary(tuned) if is_complex and isinstance(tuned, Stiefel) else tuned
    if type(manifold) in (geoopt.Sphere, geoopt.SphereExact) and manifold.projector is None:  # type: ignore[union-attr]
        return _SPHERE
    if type(manifold) is GeneralizedStiefel:
        return GeneralizedGeometry(manifold, is_penalised=is_penalised)
    if (plain := _unscaled(manifold)) is not manifold:
        return geometry_of(plain, is_complex, is_penalised)
    return GeooptGeometry(manifold, is_complex)


def _unscaled(manifold: Any) -> geoopt.Manifold:
    """The same points without any ``Scaled``, whose factor the step length makes up for anyway.

    geoopt applies that factor to a retraction but not to a gradient, so the two disagree.
    """
    if type(manifold) is geoopt.Scaled:
        return _unscaled(manifold.base)
    if type(manifold) is geoopt.ProductManifold:
        parts = [_unscaled(part) for part in manifold.manifolds]
        if parts != list(manifold.manifolds):
            return geoopt.ProductManifold(*zip(parts, manifold.shapes, strict=True))
    return manifold


def name_of(manifold: geoopt.Manifold | None) -> str:
    """The label in checkpoints and messages."""
    is_wrapped = isinstance(manifold, geoopt.Scaled | geoopt.ProductManifold)
    return (GeooptGeometry(manifold) if is_wrapped else geometry_of(manifold)).name
