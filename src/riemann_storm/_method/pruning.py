"""The zeros of ``Sparsity``: how many are due at each step, and which."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry import Geometry
from ..penalties import Sparsity
from .support import Support

_INTERVAL = 10
# Magnitudes say little at first, so the share starts to rise only after this part of the ramp.
_DELAY = 1 / 6


class Candidates(NamedTuple):
    """One parameter's groups, for the choice of zeros."""

    #: The mean square of each group: -1 if it is already held, infinite if it must stay.
    worth: Tensor
    #: The entries in a group.
    size: int


def advance_ramp(sparsity: Sparsity, support: Support) -> float | None:
    """Count a step, and return the share of zeros to choose in it, if any."""
    if support.target != sparsity.share:  # the user has asked for another share
        if sparsity.share < support.target and not support.kept:
            support.zeros.zero_()
        support.target, support.ramp = sparsity.share, 0
    support.ramp += 1
    return share_due(sparsity, support.ramp)


def share_due(sparsity: Sparsity, ramp: int) -> float | None:
    """The share of zeros to choose in the ``ramp``-th step, or None if they stay as they are.

    It rises along a cubic, because the first zeros cost the least.
    """
    progress = (ramp / sparsity.steps - _DELAY) / (1 - _DELAY)
    interval = max(min(_INTERVAL, sparsity.steps // 20), 1)
    if not (progress > 0 and ramp <= sparsity.steps) or (sparsity.steps - ramp) % interval:
        return None
    return sparsity.share * (1 - max(1 - progress, 0.0) ** 3)


def most_zeros(sparsity: Sparsity, geometry: Geometry, shape: torch.Size) -> int:
    """The most entries of such a parameter that can be zero."""
    axes = sparsity._axes(shape)
    size = math.prod(shape[axis] for axis in axes)
    return size * math.floor(geometry.room(shape, axes) * (shape.numel() // size) + 1e-9)


def candidates(sparsity: Sparsity, geometry: Geometry, x: Tensor, zeros: Tensor) -> Candidates:
    """Rank the groups of a stack of one."""
    shape, worth = x.shape[1:], x.square()
    size = math.prod(shape[axis] for axis in sparsity._axes(shape))
    if (vectors := geometry.unit_vectors(worth)) is not None:
        # No unit vector should lose its last entry, unless saving a group for each costs too much.
        is_affordable = 2 * size <= (1 - sparsity.share) * vectors.shape[-1]
        if size == 1 or is_affordable:
            vectors.scatter_(-1, vectors.argmax(-1, keepdim=True), math.inf)
    worth.masked_fill_(zeros, -1.0)
    if axes := [axis + 1 for axis in sparsity._axes(shape)]:
        worth = worth.mean(axes, keepdim=True)
    if least := (shape.numel() - most_zeros(sparsity, geometry, shape)) // size:
        flat = worth.flatten()
        worth = flat.index_fill(0, flat.topk(least, sorted=False).indices, math.inf).view(
            worth.shape
        )
    return Candidates(worth, size)


def choose(pool: Sequence[Candidates], share: float) -> list[Tensor]:
    """Spend one budget on the groups of least worth. Each mask has the shape of its ``worth``."""
    hub = pool[0].worth
    worth = torch.cat([part.worth.flatten().to(hub) for part in pool])
    chosen = torch.zeros_like(worth, dtype=torch.bool)
    if len({part.size for part in pool}) == 1:
        count = round(share * len(worth))
        chosen.index_fill_(0, worth.topk(count, largest=False, sorted=False).indices, True)
    else:
        order = worth.argsort(stable=True)
        sizes = [order.new_full((part.worth.numel(),), part.size) for part in pool]
        costs = torch.cat(sizes)[order]
        budget = round(share * sum(part.worth.numel() * part.size for part in pool))
        chosen[order] = 2 * costs.cumsum(0) - costs <= 2 * budget
    masks = (chosen & worth.isfinite()).split([part.worth.numel() for part in pool])
    return [m.view(p.worth.shape).to(p.worth.device) for m, p in zip(masks, pool, strict=True)]
