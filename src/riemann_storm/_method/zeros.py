"""From a nearly sparse point to one with exact zeros that satisfies every constraint."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import norms, spread
from ..geometry import Geometry
from ..penalties import ProximalPenalty
from . import feasibility
from .block import Block
from .coupling import Coupling, DualWeights
from .pruning import largest_in_slices
from .splitting import SplitTerm
from .stats import COLUMN

# The shares of the proposed zeros to try, smallest entries first, until the manifold admits them.
_SHARES = (1.0, 0.9, 0.75, 0.5, 0.25)
# Columns that overlap in a few tiny entries can cost some zeros even at a good solution.
_NEGLIGIBLE_SHARE = 0.02
# A point of fixed norm that moves by more than this share of it is another solution.
_FARTHEST = 0.5
# A prox that is not convex can ask for zeros that the loss cannot spare. It gets only this share.
_FARTHEST_IF_NOT_CONVEX = 0.1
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


def sparse_point(
    block: Block, terms: Sequence[tuple[Coupling, DualWeights]], norm_dim: int | None
) -> Sparse:
    """Set the zeros of a lone block's mask, and those that its plain ``terms`` propose.

    Each slice along any ``norm_dim`` keeps an entry.
    """
    geometry, point = block.geometry, block.x
    penalties = [coupling.penalty for coupling, _ in terms]
    zeros, complete = _proposed_zeros(block, terms), True
    if zeros is not None and norm_dim is not None:
        others = [axis for axis in range(point.ndim) if axis != norm_dim + 1]
        zeros = zeros & ~(zeros.all(others, True) & largest_in_slices(point.abs(), norm_dim + 1))
    is_convex = all(coupling.seems_convex(weights) for coupling, weights in terms)
    farthest = (_FARTHEST if is_convex else _FARTHEST_IF_NOT_CONVEX) * norms(point).item()
    if geometry.is_flat:
        for coupling, weights in terms:
            point = coupling.low_rank(point, weights)
    if zeros is not None:
        start, limit = point, math.inf if is_convex and not geometry.compact else farthest
        for _ in range(_SIGN_ROUNDS if geometry.compact else 1):
            point, complete = set_zeros(geometry, start, zeros, block.masked, farthest=limit)
            # Returning to the manifold can push an entry across a bound at zero.
            bounded = (penalty._into_domain(point) == 0 for penalty in penalties)
            is_clear = point.abs() > feasibility.NEGLIGIBLE_DISTANCE
            crossed = reduce(torch.logical_or, (mask & is_clear for mask in bounded), zeros)
            if not (complete and geometry.compact) or crossed.equal(zeros):
                break
            zeros = crossed
    if not geometry.is_flat:
        reached = None if zeros is None else zeros & (point == 0)
        point = feasibility.inside_manifold(geometry, point, reached, penalties, farthest)
        if geometry.compact and reached is not None and reached.any() and block.masked is None:
            point = _with_forced_zeros(point)
    elif split := [
        (SplitTerm(c.penalty, c.memory), w.total)
        for c, w in terms
        if isinstance(c.penalty, ProximalPenalty)
    ]:
        point = feasibility.inside_flat(point, zeros, [term for term, _ in split], split[0][1])
    return Sparse(point, None if zeros is None else zeros & (point == 0), complete)


def _with_forced_zeros(point: Tensor) -> Tensor:
    """Orthogonality can force further zeros, which Newton's method leaves as rounding."""
    sizes = point.abs()
    return point.masked_fill(sizes < max(4 * torch.finfo(point.dtype).eps, 1e-13) * sizes.max(), 0)


def _proposed_zeros(block: Block, terms: Sequence[tuple[Coupling, DualWeights]]) -> Tensor | None:
    importance, masks = _importance(block) if terms else None, [block.masked]
    for coupling, weights in terms:
        # A prox must see the point itself, since it may tie the entries together.
        is_prox = isinstance(coupling.penalty, ProximalPenalty)
        masks.append(coupling.zeros(weights, None if is_prox else importance))
    found = [mask for mask in masks if mask is not None]
    return reduce(torch.logical_or, found) if found else None


def _importance(block: Block) -> Tensor | None:
    """A factor for the entries whose gradient is far larger than is typical.

    The weight of a feature in large units is tiny and yet matters, while ``beta`` suits the rest.
    """
    if (second_moment := block.state.second_moment) is None:
        return None
    typical = spread(block.state.step_stats[:, COLUMN.preconditioner_scale], block.x)
    return second_moment.sqrt().mul_(typical / _ORDINARY_RANGE).clamp_min_(1)


def set_zeros(
    geometry: Geometry,
    x: Tensor,
    zeros: Tensor,
    masked: Tensor | None = None,
    counted: bool = False,
    farthest: float | None = None,
) -> tuple[Tensor, bool]:
    """A feasible point by ``x`` with as many of ``zeros`` as fit, and whether nearly all did.

    With ``masked`` entries, ``x`` itself is only close to the manifold. Those, and ``counted``
    ones, are an exact number that the user asked for. The latter may move the point far.
    """
    sizes = x[zeros].abs()
    if not sizes.any() and masked is None:
        return x, True
    if farthest is None:
        farthest = _FARTHEST * norms(x).item() if geometry.compact and not counted else math.inf
    for share in _SHARES if sizes.any() else (1.0,):
        support = ~zeros
        if share < 1:  # On CUDA, older versions of torch have no deterministic kthvalue.
            support |= x.abs() > sizes.topk(math.ceil(share * len(sizes)), largest=False).values[-1]
        point = geometry.restrict(x, support, may_shed=masked is None and not counted)
        if point is not None and norms(point - x).item() <= farthest:
            return point, int(point[zeros].count_nonzero()) <= _NEGLIGIBLE_SHARE * len(sizes)
    return x if masked is None else geometry.project(x), False
