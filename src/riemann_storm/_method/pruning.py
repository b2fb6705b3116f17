"""The zeros of ``Sparsity``: how many are due at each step, and which."""

import math
from collections.abc import Hashable, Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry import Geometry
from ..penalties import Sparsity

_INTERVAL = 10
# Magnitudes say little at first, so the share starts to rise only after this part of the ramp.
_DELAY = 1 / 6
# Under a joint budget a layer keeps at least this part of what an equal share would leave it, and
# a group or two. A vector shorter than the second number is no layer, but an adapter's ranks.
_LEAST_KEPT, _LEAST_LAYER = 0.25, 16


class Candidates(NamedTuple):
    """One parameter's groups, for the choice of zeros."""

    #: The mean square of each group: -1 if it is already masked, infinite if it must stay.
    score: Tensor
    #: The entries in a group.
    size: int
    #: What its weights can be compared with as they are, and the mean of their squares.
    kind: Hashable
    mean_square: Tensor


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
    size = math.prod(extent := sparsity._extent(shape))
    return size * math.floor(geometry.room(shape, extent) * (shape.numel() // size) + 1e-9)


def groups_in_slice(sparsity: Sparsity, shape: torch.Size, axis: int) -> int:
    """The number of groups that one slice along this axis meets."""
    counts = [size // side for size, side in zip(shape, sparsity._extent(shape), strict=True)]
    return math.prod(counts) // counts[axis]


def largest_in_slices(values: Tensor, axis: int) -> Tensor:
    """A mask of the largest entry of each slice along this axis."""
    slices = values.movedim(axis, 0)
    rows = slices.reshape(len(slices), -1)
    mask = torch.zeros_like(rows, dtype=torch.bool).scatter_(1, rows.argmax(1, keepdim=True), True)
    return mask.view(slices.shape).movedim(0, axis)


def by_groups(tensor: Tensor, extent: Sequence[int]) -> tuple[Tensor, tuple[int, ...]]:
    """A view in which each axis is two, and the axes that then run within a group."""
    sides = [
        n for whole, side in zip(tensor.shape, extent, strict=True) for n in (whole // side, side)
    ]
    return tensor.reshape(sides or [1, 1]), tuple(range(1, max(len(sides), 2), 2))


def by_entries(groups: Tensor, extent: Sequence[int], shape: torch.Size) -> Tensor:
    """Each group's value at all of its entries."""
    sides = [n for pair in zip(groups.shape[::2], extent, strict=False) for n in pair]
    return groups.expand(sides or [1, 1]).reshape(shape)


def candidates(
    sparsity: Sparsity, geometry: Geometry, x: Tensor, zeros: Tensor, norm_dim: int | None
) -> Candidates:
    """Rank one parameter's groups. Each slice along any ``norm_dim`` keeps one."""
    shape, squares = x.shape, x.square().contiguous()
    size, mean_square = math.prod(extent := sparsity._extent(shape)), squares.mean()
    grouped, axes = by_groups(squares.masked_fill_(zeros, -1.0), extent)
    score = grouped.mean(axes, keepdim=True)
    if sparsity.within is not None:
        return Candidates(_within_runs(sparsity, squares).view_as(score), size, None, mean_square)
    if geometry.compact:
        score = _sparing_unit_vectors(sparsity, geometry, score, extent, shape)
    if norm_dim is not None:
        score = score.masked_fill(largest_in_slices(score, 2 * norm_dim), math.inf)
    least = (shape.numel() - most_zeros(sparsity, geometry, shape)) // size
    if sparsity.joint:
        even = (1 - sparsity.share) * score.numel()
        least = max(least, math.floor(_LEAST_KEPT * even))
        if x.ndim > 1 or len(x) >= _LEAST_LAYER:
            least = max(least, 1, min(round(even), 2))
    if least:
        score = score.masked_fill(smallest(-score.flatten(), least).view_as(score), math.inf)
    return Candidates(score, size, (geometry, shape if x.ndim > 1 else ()), mean_square)


def _within_runs(sparsity: Sparsity, score: Tensor) -> Tensor:
    """The largest entries of each run must stay."""
    assert sparsity.within is not None
    length, axis = sparsity.within, sparsity._axes(score.shape)[1]
    runs, count = score.unflatten(axis, (-1, length)), round(sparsity.share * length)
    spared = runs.argsort(dim=axis + 1, stable=True).narrow(axis + 1, count, length - count)
    return runs.scatter(axis + 1, spared, math.inf)


def _sparing_unit_vectors(
    sparsity: Sparsity, geometry: Geometry, score: Tensor, extent: Sequence[int], shape: torch.Size
) -> Tensor:
    """No unit vector should lose its last entries, unless sparing them costs too much.

    Vectors that share their groups need as many entries as there are such vectors.
    """
    entries = by_entries(score, extent, shape).clone(memory_format=torch.contiguous_format)
    vectors = geometry.unit_vectors(entries[None])
    along, across = geometry.group_sides(shape, extent)
    spared = -(-across // along) * along
    if spared > 1 and 2 * spared > (1 - sparsity.share) * vectors.shape[-1]:
        return score
    if spared == 1:
        vectors.scatter_(-1, vectors.argmax(-1, keepdim=True), math.inf)
    else:
        order = vectors.argsort(dim=-1, descending=True, stable=True)
        vectors.scatter_(-1, order[..., :spared], math.inf)
    grouped, axes = by_groups(entries, extent)
    return grouped.amax(axes, keepdim=True)


def smallest(values: Tensor, count: int) -> Tensor:
    """A mask of that many of a vector's entries. Ties go to the first, so that all ranks agree."""
    if not count:
        return torch.zeros_like(values, dtype=torch.bool)
    threshold = values.topk(count, largest=False, sorted=False).values.max()
    below, tied = values < threshold, values == threshold
    return below | (tied & (tied.cumsum(0) <= count - below.sum()))


def choose(candidates: Iterable[Candidates], share: float) -> list[Tensor]:
    """Spend one budget on the groups of lowest score. Each mask has the shape of its ``score``."""
    pool = list(candidates)
    if len(pool) == 1:
        score = pool[0].score
        chosen = smallest(score.flatten(), round(share * score.numel()))
        return [chosen.view(score.shape) & score.isfinite()]

    places = [(part.score.shape, part.score.device, part.size) for part in pool]
    runs = [
        (size, sum(p.score.numel() for p in run)) for size, run in groupby(pool, lambda p: p.size)
    ]
    scores = _comparable(pool)
    del pool  # Its scores are as large as the weights.
    unit = math.gcd(*(size for size, _ in runs))
    budget = unit * round(share * sum(size * count for size, count in runs) / unit)
    threshold, spent = _threshold(scores, runs, budget)

    masks = []
    parts = scores.split([shape.numel() for shape, _, _ in places])
    for own, (shape, device, size) in zip(parts, places, strict=True):
        # Ties go to the first, for as long as half of a group fits into the budget.
        is_tied = own == threshold
        costs = is_tied.cumsum(0).mul_(size).add_(spent)
        chosen = (own < threshold) | (is_tied & (costs <= budget + size // 2))
        masks.append((chosen & own.isfinite()).view(shape).to(device))
        spent = costs[-1].clone()
    return masks


def _comparable(pool: Sequence[Candidates]) -> Tensor:
    """All the scores in a row, each measured against the weights of its own kind.

    A layer with more inputs has smaller weights, and needs them no less. The mean includes the
    zeros, so the more a kind has lost, the higher its other weights score. Masked groups get 0,
    and all others more.
    """
    hub = pool[0].score
    kinds: dict[Hashable, list[Tensor]] = {}
    for part in pool:
        kinds.setdefault(part.kind, []).append(part.mean_square.to(hub))
    if len(kinds) > 1:
        scales = {kind: torch.stack(own).mean().clamp_min(1e-30) for kind, own in kinds.items()}
        for part in pool:
            part.score.div_(scales[part.kind].to(part.score.device))
    scores = torch.cat([part.score.flatten().to(hub) for part in pool])
    return scores.add_(torch.finfo(scores.dtype).tiny).clamp_min_(0)


def _threshold(scores: Tensor, runs: list[tuple[int, int]], budget: int) -> tuple[Tensor, Tensor]:
    """The highest score below which the groups have fewer entries than ``budget``, and how many.

    ``runs`` has the size and the number of consecutive groups. Sorting would take several copies of
    the scores. But non-negative floats are ordered like their bits, which are found one by one.
    """
    bits = 8 * scores.element_size()
    keys = scores.view(getattr(torch, f"int{bits}"))
    parts = list(zip((size for size, _ in runs), keys.split([n for _, n in runs]), strict=True))
    found, spent = keys.new_zeros(()), keys.new_zeros((), dtype=torch.int64)
    for bit in reversed(range(bits - 1)):
        trial = found | 1 << bit
        cost = torch.stack([size * (own < trial).count_nonzero() for size, own in parts]).sum()
        found, spent = trial.where(cost < budget, found), cost.where(cost < budget, spent)
    return found.view(scores.dtype), spent
