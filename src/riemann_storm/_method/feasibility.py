"""Bringing a finished point inside its constraints, without losing its zeros."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._tensors import norms, widest
from ..geometry import Geometry
from ..penalties import Penalty
from ..penalties.constraints import rounding_of
from .splitting import SplitTerm, prox_of_sum

#: A prox is asked for its domain with a tiny t, not with zero, so it may still shrink this much.
NEGLIGIBLE_DISTANCE = 1e-25
# The shares of beta to try in flat space.
_SHARES = (1e-8, 1e-6, 1e-4, 1e-2, 1.0)
_ALTERNATIONS = 300


def distance_outside(penalties: Sequence[Penalty], x: Tensor) -> float:
    """The largest distance of an entry from a set on which one of the penalties is finite."""
    nearest = (point for penalty in penalties if (point := penalty._into_domain(x)) is not x)
    distance = max(((widest(p) - widest(x)).abs().max().item() for p in nearest), default=0.0)
    return distance if distance > NEGLIGIBLE_DISTANCE else 0.0


def is_inside(penalties: Sequence[Penalty], x: Tensor) -> bool:
    """Whether it is so up to rounding."""
    return distance_outside(penalties, x) <= rounding_of(x).item()


def inside_flat(
    x: Tensor, zeros: Tensor | None, terms: Sequence[SplitTerm], beta: Tensor | float
) -> Tensor:
    """The nearest point of the constraints that keeps the zeros, for a parameter with no manifold.

    A bare projection could fill the zeros in again, as that on a simplex does. The dual variables
    point out of the set at those entries, so a small step along them comes first.
    """
    penalties, dtype = [term.penalty for term in terms], x.dtype
    if not distance_outside(penalties, x):
        return x
    for share in _SHARES:
        point = prox_of_sum(terms, widest(x), share * beta, zeros)[0]
        if is_inside(penalties, point.to(dtype)) and _is_settled(penalties, point, dtype):
            break
    return _rounded_inwards(penalties, point, dtype)


def _is_settled(penalties: Sequence[Penalty], wide: Tensor, dtype: torch.dtype) -> bool:
    """Errors that are each below rounding could add up to more, in a sum over many entries."""
    allowed = max(torch.finfo(dtype).eps / wide.numel(), 16 * torch.finfo(wide.dtype).eps)
    return distance_outside(penalties, wide) <= allowed * wide.abs().max().item()


def _rounded_inwards(penalties: Sequence[Penalty], wide: Tensor, dtype: torch.dtype) -> Tensor:
    """The nearest value of ``dtype`` can lie just outside a set. Then try the next one."""
    nearest = wide.to(dtype)
    ways = [penalty._into_domain(nearest) - widest(nearest) for penalty in penalties]
    way = torch.stack(ways).sum(0).to(dtype)
    moves = (way.abs() > NEGLIGIBLE_DISTANCE) & (nearest != 0)
    inward = torch.where(moves, nearest.nextafter(way * math.inf), nearest)
    return min(nearest, inward, key=lambda point: distance_outside(penalties, point))


def inside_manifold(
    geometry: Geometry,
    x: Tensor,
    zeros: Tensor | None,
    penalties: Sequence[Penalty],
    farthest: float,
) -> Tensor:
    """A point near ``x`` on both the manifold and the constraints, by alternating projections.

    If they do not meet within the distance ``farthest``, this returns ``x``.
    """
    point: Tensor | None = x
    for _ in range(_ALTERNATIONS):
        if point is None or not norms(point - x) <= farthest:
            break
        if is_inside(penalties, point):
            return point
        for penalty in penalties:
            point = penalty._into_domain(point).to(x.dtype)
        support = point.abs() > NEGLIGIBLE_DISTANCE
        point = geometry.restrict(point, support if zeros is None else support & ~zeros, False)
    return x
