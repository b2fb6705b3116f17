"""Each penalty twice: as the package has it, and as a prox and a value in plain NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq

import riemann_storm as rs

Array = np.ndarray


class Term(NamedTuple):
    """``h(M x)`` for a matrix ``x``, where ``M`` is the identity unless it is given."""

    penalty: object
    prox: Callable[[Array, float], Array]
    #: For a constraint this is None, and the prox is the projection on its set.
    value: Callable[[Array], float] | None
    matrix: Array | None = None
    #: Whether ``sparsify()`` promises the zeros that the prox has.
    makes_zeros: bool = True

    def image(self, x: Array) -> Array:
        return x if self.matrix is None else self.matrix @ x


def shrink(v: Array, t: float | Array) -> Array:
    return v - v.clip(-t, t)


def _shrink_norms(v: Array, t: float, axis: int | None) -> Array:
    lengths = np.linalg.norm(v, axis=axis, keepdims=True)
    return v * shrink(lengths, t) / (lengths + 1e-300)


def _cap(v: Array, excess: float) -> float:
    """The level above which the entries add up to ``excess``."""
    return brentq(
        lambda level: (v - level).clip(0).sum() - excess, v.min() - excess, v.max(), xtol=1e-15
    )


def l1(s: float | Array) -> Term:
    strength = torch.tensor(s) if isinstance(s, Array) else s
    return Term(rs.L1(strength), lambda v, t: shrink(v, s * t), lambda x: (s * abs(x)).sum())


def l1_of_modulus(s: float) -> Term:
    def prox(v: Array, t: float) -> Array:
        return np.exp(1j * np.angle(v)) * shrink(abs(v), s * t)

    return l1(s)._replace(prox=prox)


def group_l1(s: float) -> Term:
    def value(x: Array) -> float:
        return s * np.linalg.norm(x, axis=1).sum()

    return Term(rs.GroupL1(s), lambda v, t: _shrink_norms(v, s * t, 1), value)


def l2(s: float) -> Term:
    return Term(
        rs.L2(s), lambda v, t: _shrink_norms(v, s * t, None), lambda x: s * np.linalg.norm(x)
    )


def largest(s: float) -> Term:
    return Term(
        rs.Max(s), lambda v, t: v.clip(None, _cap(v, s * t)), lambda x: s * x.max(), None, False
    )


def l_inf(s: float) -> Term:
    def prox(v: Array, t: float) -> Array:
        level = max(_cap(abs(v), s * t), 0)
        return v.clip(-level, level)

    return Term(rs.LInf(s), prox, lambda x: s * abs(x).max(), makes_zeros=False)


def nuclear_norm(s: float) -> Term:
    def prox(v: Array, t: float) -> Array:
        left, values, right = np.linalg.svd(v, full_matrices=False)
        return left * shrink(values, s * t) @ right

    return Term(rs.NuclearNorm(s), prox, lambda x: s * np.linalg.norm(x, "nuc"), makes_zeros=False)


def hinge(s: float, margin: float) -> Term:
    def value(x: Array) -> float:
        return s * (margin - x).clip(0).sum()

    return Term(rs.Hinge(s, margin), lambda v, t: v + (margin - v).clip(0, s * t), value)


def elastic_net(s: float) -> Term:
    def prox(v: Array, t: float) -> Array:  # This serves tensors too.
        return shrink(v, s * t) / (1 + s * t)

    return Term(rs.Prox(prox), prox, lambda x: s * (abs(x) + x**2 / 2).sum())


def box(low: float, high: float | None = None) -> Term:
    return Term(rs.Box(low, high), lambda v, _: v.clip(low, high), None)


def simplex(low: float = 0.0) -> Term:
    def prox(v: Array, _: float) -> Array:
        top, counts = -np.sort(-v, 0), np.arange(1, len(v) + 1)[:, None]
        level = ((top.cumsum(0) - (1 - len(v) * low)) / counts).max(0)
        return low + (v - level).clip(0)

    return Term(rs.Simplex(dim=0, low=low), prox, None)


def composed(term: Term, matrix: Array) -> Term:
    own = torch.tensor(matrix)
    penalty = rs.Composed(term.penalty, lambda x: own.to(x) @ x)
    return term._replace(penalty=penalty, matrix=matrix, makes_zeros=False)
