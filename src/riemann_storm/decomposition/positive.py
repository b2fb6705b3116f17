"""Loadings that are not negative. Such orthogonal columns share no feature.

So a step gives each feature to the component that gains most by it, and takes a power step on
those features. Several starts run on the covariance's summary, and the best go on with the data.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .covariance import Covariance, Product, Summary
from .solver import Solution, quartimax
from .targets import Count, Strength, Target, largest, without_overlap

_TRIAL_STEPS = 25
# A power step's gain falls slowly, so it must be far below the tolerance for ten steps.
_STRICTNESS = 0.01


def solve_positive(
    covariance: Covariance,
    summary: Summary,
    target: Target,
    rank: int,
    guesses: Sequence[Tensor],
    steps: int,
    tolerance: float,
) -> Solution:
    """The best result from these ``guesses``, and from the most promising start of its own."""
    factor = summary.factor
    rest = (covariance.diagonal - factor.square().sum(1)).clamp_min(0)[:, None]

    def model(x: Tensor) -> Tensor:
        return torch.addcmul(factor @ (factor.T @ x), rest, x)

    starts = _starts(model, summary.axes, rank)
    trials = [_ascend(model, start, target, _TRIAL_STEPS, tolerance) for start in starts]
    promising = max(trials, key=lambda trial: trial[0])[1].loadings
    results = [
        _ascend(covariance.times, start, target, steps, _STRICTNESS * tolerance)
        for start in (*guesses, promising)
    ]
    return max(results, key=lambda result: result[0])[1]


def _starts(model: Product, axes: Tensor, rank: int) -> list[Tensor]:
    """The strongest halves of fewer or more rotated axes, since each sign may be a component."""
    starts = []
    for count in sorted({min(n, axes.shape[1]) for n in (-(-rank // 2), rank, 2 * rank)}):
        rotated = quartimax(axes[:, :count])
        halves = torch.nn.functional.normalize(torch.cat([rotated, -rotated], 1).relu(), dim=0)
        starts.append(halves[:, (halves * model(halves)).sum(0).topk(rank).indices])
    return starts


def _ascend(
    product: Product, start: Tensor, target: Target, steps: int, tolerance: float
) -> tuple[float, Solution]:
    """The highest objective on the way, and its point."""
    price = target.strength if isinstance(target, Strength) else 0.0
    x = without_overlap(start.relu(), start <= 0)
    image = product(x)
    best, last = (-math.inf, x), -math.inf
    for step in range(1, steps + 1):
        x = _reassigned(x, (image - price).relu_(), target)
        image = product(x)
        kept = (x * image).sum().item() / 2
        value = kept - price * x.sum().item()
        best = max(best, (value, x), key=lambda pair: pair[0])
        if value - last <= tolerance * abs(kept):
            return best[0], Solution(best[1], step, True)
        last = value
    return best[0], Solution(best[1], steps, False)


def _reassigned(x: Tensor, slopes: Tensor, target: Target) -> Tensor:
    """The next point. Each component keeps its largest loading, so none is left without any."""
    anchors = x.argmax(0, keepdim=True)
    worth = slopes.square() / (x * slopes).sum(0).clamp_min(1e-300)
    worth[anchors[0]] = 0
    chosen = _chosen(worth.scatter_(0, anchors, math.inf), target)
    point = slopes * chosen
    point.scatter_add_(0, anchors, (point.sum(0, keepdim=True) == 0).to(x))
    return point / torch.linalg.vector_norm(point, dim=0)


def _chosen(worth: Tensor, target: Target) -> Tensor:
    """The loadings of most worth that the target allows, with at most one for each feature."""
    features, rank = worth.shape
    chosen = torch.zeros_like(worth, dtype=torch.bool)
    if not (isinstance(target, Count) and target.per_component):
        values, owners = worth.max(1)
        count = min(target.keep, features) if isinstance(target, Count) else features
        kept = largest(values, count)
        chosen[kept, owners[kept]] = True
        return chosen
    # Features apply to their best component that has room. Each round fills one, or ends it.
    room = torch.tensor(target.counts(rank), device=worth.device)
    while (open_worth := worth * (room > 0) * ~chosen.any(1, keepdim=True)).nan_to_num_(0).any():
        values, owners = open_worth.max(1, keepdim=True)
        offers = torch.zeros_like(worth).scatter_(1, owners, values)
        best = offers.topk(min(int(room.max()), features), dim=0)
        places = torch.arange(len(best.values), device=worth.device)[:, None]
        accepted = (best.values > 0) & (places < room)
        chosen |= torch.zeros_like(chosen).scatter_(0, best.indices, accepted)
        room -= accepted.sum(0)
    return chosen
