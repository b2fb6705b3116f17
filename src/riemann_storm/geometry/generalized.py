"""The matrices with ``W'BW = I``. Pickled models name this module."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._geoopt import geoopt
from .._tensors import identity, widest
from .definite import PositiveDefinite
from .foreign import GeooptGeometry
from .masked import orthonormal_on_support
from .stiefel import is_symmetric

#: Under a penalty, the metric's diagonal part gives the weights this squared norm, over B's.
#: With less, a strong penalty keeps the weights circling. With more, noise makes it slow.
PENALISED_SHIFT = 4.0


class GeneralizedStiefel(geoopt.Manifold):
    """The ``d x r`` matrices with ``W'BW = I``, as in LDA, CCA and generalised eigenproblems.

    The metric is ``trace(U'BV)``, so the condition of ``B`` hardly slows the steps. The manifold
    serves parameters of any dtype and on any device, and computes in float64 where that exists.

    Args:
        B: a real, symmetric, positive definite ``d x d`` matrix, which is copied. It may be a dense
            or sparse tensor, a NumPy array, or a sparse matrix of SciPy.
    """

    name = "GeneralizedStiefel"
    ndim = 2
    reversible = False

    def __init__(self, B: Any) -> None:
        super().__init__()
        self._b = PositiveDefinite(B)

    @property
    def B(self) -> Tensor:
        """A copy of the matrix, on the CPU."""
        return self._b.matrix.clone()

    def random(
        self, *size: Any, dtype: torch.dtype | None = None, device: Any = None
    ) -> geoopt.ManifoldTensor:
        """A random point of this size. The dtype is that of ``B`` unless you give one."""
        noise = torch.randn(*size, dtype=dtype or self._b.matrix.dtype, device=device)
        self.assert_check_point(noise)
        point = self.projx(noise / self._b.units(widest(noise)))
        return geoopt.ManifoldTensor(point.to(noise), manifold=self)

    def projx(self, x: Tensor) -> Tensor:
        """``X (X'BX)^(-1/2)``, the nearest point in the metric."""
        self.assert_check_point(x)
        if not (x.isfinite().all() and (point := self._nearest(x)).isfinite().all()):
            raise ValueError(
                "Only a finite matrix with independent columns has a nearest point on "
                "GeneralizedStiefel. To start at random, use manifold.random(rows, columns)."
            )
        return point

    def _nearest(self, x: Tensor) -> Tensor:
        """This is NaN if the columns depend on each other."""
        point = widest(x)
        for _ in range(2):  # The first round loses the condition number of X'BX in accuracy.
            values, vectors = torch.linalg.eigh(self._gram(point))
            if not (values > 0).all():
                return torch.full_like(x, math.nan)
            point = point @ (vectors * values.rsqrt().unsqueeze(-2) @ vectors.mT)
        return point.to(x.dtype)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return _less(widest(u), point := widest(x), self._b.times(point)).to(u.dtype)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._gradient(x, u, 0.0)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """Cholesky QR in the metric."""
        point = widest(x) + u
        factor = torch.linalg.cholesky_ex(self._gram(point), upper=True).L
        return torch.linalg.solve_triangular(factor, point, upper=True, left=False).to(x.dtype)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        products = self._b.times(widest(u)) * (u if v is None else v)
        return products.sum((-2, -1), keepdim=keepdim).to(u.dtype)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        raise NotImplementedError("GeneralizedStiefel has no exponential map: use retr().")

    def _gram(self, point: Tensor) -> Tensor:
        return point.mT @ self._b.times(point)

    def _gradient(self, x: Tensor, gradient: Tensor, shift: Tensor | float) -> Tensor:
        """This vanishes at the stationary points and nowhere else, however rough the solve is."""
        normals = self._b.times(point := widest(x))
        solved = self._b.solve(_less(widest(gradient), normals, point), shift)
        return _less(solved, point, normals).to(gradient.dtype)

    def _error(self, x: Tensor) -> float:
        gram = self._gram(widest(x))
        return (gram - identity(gram)).abs().max().item()

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        size = len(self._b.matrix)
        if len(shape) >= 2 and shape[-1] <= shape[-2] == size:
            return True, None
        return False, (
            f"B is {size} x {size}, so a point needs {size} rows and at most as many columns, "
            f"but it has shape {tuple(shape)}"
        )

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        error = self._error(x)
        return (True, None) if error <= atol + rtol else (False, f"|W'BW - I| = {error:.1e}")

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        is_tangent = torch.allclose(self.proju(x, u), u, atol=atol, rtol=rtol)
        return (True, None) if is_tangent else (False, "W'BU is not skew-symmetric")


def _less(vector: Tensor, along: Tensor, against: Tensor) -> Tensor:
    """``V - along sym(against' V)``.

    Along ``X`` and against ``BX`` that makes a move tangent. The other way round, it takes the
    normal part out of a gradient.
    """
    overlap = against.mT @ vector
    return vector - along @ ((overlap + overlap.mT) / 2)


@dataclass(frozen=True)
class GeneralizedGeometry(GeooptGeometry):
    """What the step needs beyond the manifold's own methods.

    Near its kinks a penalty is equally stiff along all entries, and ``B^-1`` would magnify that
    along the weak eigenvectors. So under one the metric is ``B + shift diag(B)``.
    """

    manifold: GeneralizedStiefel
    is_penalised: bool = False
    name = "GeneralizedStiefel"
    compact = True

    def _shift(self, x: Tensor) -> Tensor | float:
        if not self.is_penalised:
            return 0.0
        squares = (self.manifold._b.units(point := widest(x)) * point).square_()
        return PENALISED_SHIFT * x.shape[-1] / squares.sum((-2, -1), keepdim=True)

    def tangent_(self, x: Tensor, gradient: Tensor) -> Tensor:
        return gradient.copy_(self.manifold._gradient(x, gradient, self._shift(x)))

    def without_normal(self, x: Tensor, gradient: Tensor) -> Tensor:
        normals = self.manifold._b.times(point := widest(x))
        return _less(widest(gradient), normals, point).to(gradient.dtype)

    def gradient_norm(self, x: Tensor, gradient: Tensor) -> Tensor:
        # As on Stiefel, the normal part counts. It shows what is mere rounding at a solution.
        solved = self.manifold._b.solve(wide := widest(gradient), self._shift(x))
        return solved.mul_(wide).sum().sqrt().to(x.dtype)[None]

    def inner(self, x: Tensor, first: Tensor, second: Tensor) -> Tensor:
        b, first = self.manifold._b, widest(first)
        image = b.times(first) + self._shift(x) * b.units(first).square() * first
        return (image * second).sum().to(x.dtype)[None]

    def most_stretch(self, x: Tensor) -> Tensor:
        b, point = self.manifold._b, widest(x)
        shift = torch.as_tensor(self._shift(x)).min()
        return (1 / (shift * b.units(point).min().square())).to(x.dtype)

    def ignores_basis(self, x: Tensor, gradient: Tensor) -> Tensor:
        return is_symmetric(x.mT @ gradient)

    def distance_scale(self, shape: torch.Size, norm: float) -> float:
        return math.sqrt(shape.numel() / shape[-2])

    def project(self, x: Tensor) -> Tensor:
        return self.manifold._nearest(x)

    def violation(self, x: Tensor) -> float:
        return self.manifold._error(x)

    def restrict(self, x: Tensor, support: Tensor, may_shed: bool) -> Tensor | None:
        b, wide = self.manifold._b, widest(x).flatten(0, -3)
        scaled = orthonormal_on_support(
            b.units(wide) * wide, support.flatten(0, -3), may_shed, b.c_times
        )
        return None if scaled is None else (scaled / b.units(wide)).to(x.dtype).view(x.shape)
