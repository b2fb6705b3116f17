"""From a nearly sparse point to one with exact zeros that satisfies every constraint."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import norms, spread, widest
from ..geometry import Geometry
from .block import Block
from .coupling import Coupling
from .dual import DualWeights
from .stats import Stat

# The shares of the proposed zeros to try, smallest entries first, until the manifold admits them.
_SHARES = (1.0, 0.9, 0.75, 0.5, 0.25)
# Columns that overlap in a few tiny entries can cost some zeros even at a good solution.
_NEGLIGIBLE_SHARE = 0.02
# A point of fixed norm that moves by more than this share of it is another solution.
_FARTHEST = 0.5
# A prox is asked for its domain with a tiny t, not with zero, so it may still shrink this much.
_NEGLIGIBLE_DISTANCE = 1e-25
# Within this factor, gradients of different sizes are ordinary for one layer.
_ORDINARY_RANGE = 30.0
_SIGN_ROUNDS = 8


class Sparse(NamedTuple):
    """The result for a stack of one."""

    point: Tensor
    #: The zeros that were asked for and are set, or None if nothing makes zeros here.
    zeros: Tensor | None
    #: Whether nearly all of them fit.
    complete: bool
    #: The largest distance of an entry from the set on which the penalties are finite.
    outside: float


def sparse_point(block: Block, terms: Sequence[tuple[Coupling, DualWeights]]) -> Sparse:
    """Set the zeros of a lone block's mask, and those that its plain ``terms`` propose."""
    importance = _importance(block) if terms else None
    proposals = (coupling.zeros(weights, importance) for coupling, weights in terms)
    masks = [mask for mask in proposals if mask is not None]
    masked = block.masked
    masks += [] if masked is None else [masked]
    point, complete, zeros = block.x, True, None
    if masks:
        zeros = reduce(torch.logical_or, masks)
        for _ in range(_SIGN_ROUNDS if block.geometry.compact else 1):
            point, complete = set_zeros(block.geometry, block.x, zeros, masked)
            # Returning to the manifold can push an entry across a bound at zero.
            bounded = (coupling.penalty._into_domain(point) == 0 for coupling, _ in terms)
            is_clear = point.abs() > _NEGLIGIBLE_DISTANCE
            crossed = reduce(torch.logical_or, (mask & is_clear for mask in bounded), zeros)
            if not complete or crossed.equal(zeros):
                break
            zeros = crossed
    if block.geometry.embedded and not block.geometry.compact:
        point = _into_domains(point, zeros, terms)
    outside = max((_distance_outside(coupling, point) for coupling, _ in terms), default=0.0)
    return Sparse(point, None if zeros is None else zeros & (point == 0), complete, outside)


def _importance(block: Block) -> Tensor | None:
    """A factor for the entries whose gradient is far larger than is typical.

    The weight of a feature in large units is tiny and yet matters, while ``beta`` suits the rest.
    """
    if (second_moment := block.state.second_moment) is None:
        return None
    typical = spread(block.state.step_stats[:, Stat.PRECONDITIONER_SCALE], block.x)
    return second_moment.sqrt().mul_(typical / _ORDINARY_RANGE).clamp_min_(1)


def set_zeros(
    geometry: Geometry,
    x: Tensor,
    zeros: Tensor,
    masked: Tensor | None = None,
    counted: bool = False,
) -> tuple[Tensor, bool]:
    """A feasible point by ``x`` with as many of ``zeros`` as fit, and whether nearly all did.

    With ``masked`` entries, ``x`` itself is only close to the manifold. Those, and ``counted``
    ones, are an exact number that the user asked for. The latter may move the point far.
    """
    sizes = x[zeros].abs()
    if not sizes.any() and masked is None:
        return x, True
    farthest = _FARTHEST * norms(x).item() if geometry.compact and not counted else math.inf
    for share in _SHARES if sizes.any() else (1.0,):
        largest = sizes.kthvalue(math.ceil(share * len(sizes))).values if len(sizes) else 0.0
        support = ~(zeros & (x.abs() <= largest))
        point = geometry.restrict(x, support, may_shed=masked is None and not counted)
        if point is not None and norms(point - x).item() <= farthest:
            return point, int(point[zeros].count_nonzero()) <= _NEGLIGIBLE_SHARE * len(sizes)
    return x if masked is None else geometry.project(x), False


def _into_domains(
    x: Tensor, zeros: Tensor | None, terms: Sequence[tuple[Coupling, DualWeights]]
) -> Tensor:
    """Bring a point of flat space into the sets that the penalties confine it to."""
    for coupling, weights in terms:
        if not _distance_outside(coupling, x):
            continue
        # A bare projection could fill zeros in again, as that on the simplex does.
        wide = coupling.proximal_point(weights)
        wide = coupling.penalty._into_domain(wide if zeros is None else wide.masked_fill(zeros, 0))
        x = _rounded_inwards(coupling, wide, x.dtype)
    return x


def _rounded_inwards(coupling: Coupling, wide: Tensor, dtype: torch.dtype) -> Tensor:
    """The nearest value of ``dtype`` can lie just outside the set. Then try the next one."""
    nearest = wide.to(dtype)
    way = (coupling.penalty._into_domain(nearest) - widest(nearest)).to(dtype)
    moves = (way.abs() > _NEGLIGIBLE_DISTANCE) & (nearest != 0)
    inward = torch.where(moves, nearest.nextafter(way * math.inf), nearest)
    return min(nearest, inward, key=lambda point: _distance_outside(coupling, point))


def _distance_outside(coupling: Coupling, x: Tensor) -> float:
    inside = coupling.penalty._into_domain(x)
    if inside is x:
        return 0.0
    distance = (widest(inside) - widest(x)).abs().max().item()
    return distance if distance > _NEGLIGIBLE_DISTANCE else 0.0
