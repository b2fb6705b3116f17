"""A symmetric positive definite ``B``: its checks, its products, and solves with it.

``C`` is ``B`` scaled to a unit diagonal, which takes the units out of its rows. A dense ``C`` keeps
its eigenvectors. A sparse one is never factorised, because the factors could fill the memory.
Pickled models name this module.
"""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

_ADVICE = "For a covariance or a Laplacian, add a small multiple of the identity."
# The two halves of C may differ by this much, which allows for a B that was computed in float32.
_ASYMMETRY = 1e-5
# Conjugate gradients must shorten a random vector of unit entries to this, in so many iterations.
_RESIDUAL, _MOST_ITERATIONS = 1e-4, 5000
# A sparse solve takes this share of the root of the bounds' ratio in products, up to a limit.
_DEGREE_SHARE, _MOST_DEGREE = 0.5, 64


class _Tensors(NamedTuple):
    """What a step needs on its device."""

    c: Tensor
    #: The root of the diagonal of ``B``, as a column.
    units: Tensor
    #: Those of a dense ``C``.
    eigenvalues: Tensor | None = None
    eigenvectors: Tensor | None = None


class PositiveDefinite:
    """Its methods take ``... x d x r`` tensors in the ``widest`` dtype of any device."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix = _checked(matrix)
        units = _diagonal(matrix := matrix.double()).sqrt()[:, None]
        c = matrix * units.reciprocal() * units.reciprocal().T
        asymmetry = _entries(c - c.T).abs().max().item()
        if asymmetry > _ASYMMETRY:
            raise ValueError(
                f"B is not symmetric: its halves differ by {asymmetry:.1e} of its diagonal. If "
                "that is rounding, give (B + B.T) / 2."
            )
        if (c := (c + c.T) / 2).is_sparse:
            self._host = _Tensors(c.coalesce(), units)
            self._least, self._most = _spectrum(_compressed(self._host.c))
        else:
            self._host = _Tensors(c, units, *(spectrum := torch.linalg.eigh(c)))
            self._least, self._most = spectrum.eigenvalues[[0, -1]].tolist()
        if self._least <= 4 * torch.finfo(self.matrix.dtype).eps * self._most:
            raise ValueError(
                "B is not positive definite beyond rounding: scaled to a unit diagonal, it has an "
                f"eigenvalue of {self._least:.1e} or less. {_ADVICE}"
            )
        self._placed: dict[torch.device, _Tensors] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_placed": {}}

    def _on(self, like: Tensor) -> _Tensors:
        if like.device not in self._placed:
            with torch.inference_mode(False):  # Autograd must be able to save what is kept.
                c, *rest = (own if own is None else own.to(like) for own in self._host)
                self._placed[like.device] = _Tensors(_compressed(c), *rest)  # type: ignore[arg-type]
        return self._placed[like.device]

    def units(self, like: Tensor) -> Tensor:
        """The column ``u`` in ``B = u * C * u'``."""
        return self._on(like).units

    def c_times(self, x: Tensor) -> Tensor:
        if x.ndim == 2:
            return self._on(x).c @ x
        rows = x.movedim(-2, 0)
        return self.c_times(rows.flatten(1)).view(rows.shape).movedim(0, -2)

    def times(self, x: Tensor) -> Tensor:
        """``B x``."""
        return self.units(x) * self.c_times(self.units(x) * x)

    def solve(self, x: Tensor, shift: Tensor | float) -> Tensor:
        """``(B + shift diag(B))^-1 x``. For a sparse ``B`` it is rough, but positive definite."""
        _, units, values, vectors = self._on(x)
        if values is None or vectors is None:
            return self._chebyshev(x / units, shift) / units
        return vectors @ (vectors.T @ (x / units) / (values[:, None] + shift)) / units

    def _chebyshev(self, residual: Tensor, shift: Tensor | float) -> Tensor:
        """Chebyshev's iteration. Unlike conjugate gradients, it is linear in the right side."""
        centre, radius = (self._most + self._least) / 2 + shift, (self._most - self._least) / 2
        degree = min(int(_DEGREE_SHARE * math.sqrt(self._most / self._least)), _MOST_DEGREE)
        total = change = residual / centre
        factor = 1 / centre
        for _ in range(degree):
            residual = residual - self.c_times(change) - shift * change
            factor, last = 1 / (2 * centre - radius**2 * factor), factor
            change = radius**2 * factor * last * change + 2 * factor * residual
            total = total + change
        return total


def _checked(matrix: Any) -> Tensor:
    """A copy on the host, which is dense or in the COO format."""
    if hasattr(matrix, "tocoo"):  # It is SciPy's.
        own = matrix.tocoo()
        places = torch.stack([torch.tensor(own.row), torch.tensor(own.col)])
        matrix = torch.sparse_coo_tensor(places, own.data, own.shape, check_invariants=True)
    matrix = torch.as_tensor(matrix, device="cpu").detach().clone()
    if matrix.is_complex():
        raise TypeError(f"B must be real, and is {matrix.dtype}.")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not len(matrix):
        raise ValueError(f"B must be a square matrix, and has shape {tuple(matrix.shape)}.")
    matrix = matrix if matrix.layout is torch.strided else matrix.to_sparse_coo().coalesce()
    matrix = matrix if matrix.dtype is torch.float32 else matrix.double()
    if not _entries(matrix).isfinite().all():
        raise ValueError("B has NaN or infinite entries. Look for them in its data.")
    if (least := _diagonal(matrix).min(0)).values <= 0:
        raise ValueError(
            f"B is not positive definite: its diagonal has {least.values:.1e} in row "
            f"{least.indices}. {_ADVICE}"
        )
    return matrix


def _entries(matrix: Tensor) -> Tensor:
    return matrix.coalesce().values() if matrix.is_sparse else matrix


def _diagonal(matrix: Tensor) -> Tensor:
    if not matrix.is_sparse:
        return matrix.diagonal()
    rows, columns = matrix.indices()
    own = matrix.values() * (rows == columns)
    return own.new_zeros(len(matrix)).index_add_(0, rows, own)


def _compressed(matrix: Tensor) -> Tensor:
    """The CSR format has quicker products than COO, but cannot be copied with its model."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return matrix.to_sparse_csr() if matrix.is_sparse else matrix


def _spectrum(c: Tensor) -> tuple[float, float]:
    """Upper bounds on the least and on the largest eigenvalue of a sparse matrix.

    Conjugate gradients cannot shorten a vector's part along an eigenvalue that is not positive,
    without meeting a curvature that is not. So their convergence shows the matrix to be definite.
    """
    most = (c.abs() @ torch.ones(len(c), dtype=c.dtype, device="cpu")).max().item()
    generator = torch.Generator().manual_seed(0)
    search = residual = torch.randn(len(c), dtype=c.dtype, device="cpu", generator=generator)
    square, least = residual.dot(residual).item(), most
    for _ in range(_MOST_ITERATIONS):
        curvature = search.dot(image := c @ search).item()
        least = min(least, curvature / search.dot(search).item())
        if least <= 0:
            return least, most
        residual = residual - square / curvature * image
        square, last = residual.dot(residual).item(), square
        search = residual + square / last * search
        if square < _RESIDUAL**2:
            return least, most
    raise ValueError(
        "B is not positive definite, or its condition number is too large to tell: conjugate "
        f"gradients do not converge on it in {_MOST_ITERATIONS} iterations. {_ADVICE}"
    )
