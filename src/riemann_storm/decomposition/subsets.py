"""Choosing a few features by search, where an iteration on all of them goes astray.

With few loadings the best components have little to do with the leading principal axes. On a
given set of features the answer is an eigenvector, and components on disjoint sets are
orthogonal. So this looks for the sets: by truncated power steps from many single features, by
exact swaps, and by letting components bid for each other's features.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .sources import Matrix, Source
from .targets import largest

_POWER_ROUNDS = 25
# The starts for a first choice, and for a later attempt to improve on it.
_MANY_STARTS, _FEW_STARTS = 60, 12
# Beyond this many features, a swap is not worth an eigenvalue problem.
_LARGEST_SWAPPED = 32
# Beyond this many, the start matters little, and the power steps' own vector is good enough.
_LARGEST_SOLVED = 128
_SWAP_CANDIDATES = 5
# The multiplications to spend on ranking the starts, and on the later attempts.
_RANKING_BUDGET, _IMPROVING_BUDGET = 1.5e9, 3e9
_MOST_ATTEMPTS = 40
_BETTER = 1 + 1e-13


class Choice(NamedTuple):
    """Features, the leading axes of their covariance, and the variances along these."""

    features: Tensor
    axes: Tensor
    variances: Tensor

    @property
    def value(self) -> float:
        return self.variances.sum().item()


class Search:
    """With ``positive``, no loading is negative, and some of a choice's may be zero."""

    def __init__(
        self, source: Source, diagonal: Tensor, random: np.random.RandomState, positive: bool
    ) -> None:
        self._source, self._diagonal, self._random = source, diagonal, random
        self._positive = positive

    def components(self, counts: Sequence[int]) -> Tensor:
        """Orthonormal columns on disjoint features, with these numbers of loadings."""
        affordable = int(_RANKING_BUDGET / self._cost(1))
        by_variance = self._diagonal.argsort(descending=True, stable=True)
        seeds = self._ranked(by_variance[: max(affordable, 4 * _MANY_STARTS)], max(counts), {})
        chosen = max((self._greedy(counts, seeds, plain) for plain in (True, False)), key=_total)
        cost = 10 * _FEW_STARTS * self._cost(max(counts))
        # Positive components go on trading features afterwards, so they need fewer attempts here.
        most = 2 * len(counts) if self._positive else _MOST_ATTEMPTS
        attempts = (
            min(int(_IMPROVING_BUDGET / cost), most, _MOST_ATTEMPTS) if len(counts) > 1 else 0
        )
        for attempt in range(attempts):
            other = self._rebuilt(chosen, attempt % len(counts), attempt // len(counts), seeds)
            if _total(other) > _BETTER * _total(chosen):
                chosen = other
        return torch.cat([self._expanded(chosen[index]) for index in range(len(counts))], 1)

    def rows(self, count: int, rank: int, guess: Tensor) -> Tensor:
        """``rank`` orthonormal columns that all use the same ``count`` features."""
        even = [count // rank + (index < count % rank) for index in range(rank)]
        one_large = [count - rank + 1] + [1] * (rank - 1)
        guesses = [guess, *(self.components(counts) for counts in {tuple(even), tuple(one_large)})]
        free = torch.ones_like(self._diagonal, dtype=torch.bool)
        sets = (x.square().sum(1).topk(count).indices for x in guesses)
        choices = [self._swapped(self._choice(features, rank), free) for features in sets]
        return self._expanded(max(choices, key=lambda choice: choice.value))

    def _cost(self, count: int) -> int:
        """About the multiplications in a power step of one start with so many loadings."""
        size, product = len(self._diagonal), self._source.cost
        return 200 * size + (
            min(8 * count * size, product) if type(self._source) is Matrix else product
        )

    def _greedy(self, counts: Sequence[int], seeds: Tensor, plain: bool) -> dict[int, Choice]:
        """One component after another. Improving an early one can cost the later ones more."""
        chosen: dict[int, Choice] = {}
        many = _MANY_STARTS if max(counts) <= _LARGEST_SOLVED else _FEW_STARTS
        for index in np.argsort(counts, kind="stable")[::-1]:
            count, prices = counts[index], self._prices(chosen, math.inf)
            starts = seeds[prices[seeds] == 0][: (20 if self._positive else 6) * many]
            if plain and len(starts):
                starts = self._ranked(starts, count, chosen)[:many]
                images, variances = self._columns(starts), self._diagonal[starts]
                chosen[index] = self._power_steps(images, variances, count, prices, tolerance=1e-7)
            else:
                chosen[index] = self._build(count, chosen, seeds, many)
        return chosen

    def _ranked(self, seeds: Tensor, count: int, owners: dict[int, Choice]) -> Tensor:
        """The seeds by the size of their ``count`` largest covariances with free features."""
        free = self._prices(owners, math.inf) == 0
        squares = (
            self._usable(self._columns(part)).square_().mul_(free)
            for part in seeds.split(_MANY_STARTS)
        )
        strengths = [part.gather(1, largest(part, count)).sum(1) for part in squares]
        return seeds[torch.cat(strengths).argsort(descending=True, stable=True)]

    def _usable(self, images: Tensor) -> Tensor:
        return images.relu() if self._positive else images

    def _columns(self, features: Tensor) -> Tensor:
        """Those columns of the covariance, as rows."""
        return self._times(features[:, None], self._diagonal.new_ones(len(features), 1))

    def _times(self, features: Tensor, loadings: Tensor) -> Tensor:
        return self._source.combined(features, loadings, len(self._diagonal))

    def _build(self, count: int, others: dict[int, Choice], seeds: Tensor, starts: int) -> Choice:
        """The best component on the features that the others leave."""
        prices = self._prices(others, math.inf)
        seeds = seeds[prices[seeds] == 0]
        if len(seeds) == 0:
            seeds = prices.argsort(stable=True)[:1]
        # The best seeds tend to be alike, so half of the starts are drawn from further down.
        drawn = self._random.permutation(len(seeds[: 20 * starts]))[: starts // 2]
        seeds = torch.cat([seeds[: starts - starts // 2], seeds[drawn]]).unique()
        found = self._power_steps(self._columns(seeds), self._diagonal[seeds], count, prices)
        return self._swapped(found, prices == 0)

    def _rebuilt(
        self, chosen: dict[int, Choice], index: int, sweep: int, seeds: Tensor
    ) -> dict[int, Choice]:
        """Choose one component afresh, taking features from others, which then make up for them."""
        others = {key: choice for key, choice in chosen.items() if key != index}
        count = len(chosen[index].features)
        starts = seeds[self._random.permutation(len(seeds))[:_FEW_STARTS]]
        images, variances = self._columns(starts), self._diagonal[starts]
        if sweep % 2 == 0:
            images[0], variances[0] = self._image(chosen[index])[0], chosen[index].value
        prices = self._prices(others, self._random.uniform(0.1, 1.0) if sweep else 1.0)
        result = {index: self._power_steps(images, variances, count, prices)}
        taken = self._prices(result, math.inf) > 0
        robbed = [key for key, choice in others.items() if taken[choice.features].any()]
        result |= {key: choice for key, choice in others.items() if key not in robbed}
        for key in robbed:
            promising = torch.cat([others[key].features[:_FEW_STARTS], seeds])
            result[key] = self._build(len(others[key].features), result, promising, _FEW_STARTS)
        rest = {key: choice for key, choice in result.items() if key != index}
        result[index] = self._swapped(result[index], self._prices(rest, math.inf) == 0)
        return result

    def _prices(self, owners: dict[int, Choice], factor: float) -> Tensor:
        """``factor`` times the variance that each feature's owner would lose with it."""
        prices = torch.zeros_like(self._diagonal)
        for choice in owners.values():
            losses = factor * self._losses(choice).clamp_min(1e-300)
            losses[(choice.axes[:, 0] if self._positive else losses).argmax()] = math.inf
            is_used = choice.axes.any(1) | (not self._positive)
            prices[choice.features[is_used]] = losses[is_used]
        return prices

    def _power_steps(
        self, images: Tensor, variances: Tensor, count: int, prices: Tensor, tolerance: float = 1e-4
    ) -> Choice:
        """Power steps that keep the ``count`` features most worth their price, from many starts."""
        variances, last = variances[:, None], -math.inf
        for _ in range(_POWER_ROUNDS):
            images = self._usable(images)
            worth = images.square().div_(variances.clamp_min(1e-300)).sub_(prices)
            features = largest(worth, count)
            loadings = torch.nn.functional.normalize(images.gather(1, features), eps=1e-300)
            images = self._times(features, loadings)
            variances = (images.gather(1, features) * loadings).sum(1, keepdim=True)
            net = variances[:, 0] - prices[features].sum(1)
            if (total := net.sum().item()) <= last + tolerance * abs(total):
                break
            last = total
        best = net.argmax()
        is_solved = count <= _LARGEST_SOLVED or not variances[best] > 0
        if is_solved and self._allows(exact := self._choice(features[best], 1)):
            return exact
        return Choice(features[best], loadings[best, :, None], variances[best])

    def _allows(self, choice: Choice) -> bool:
        return not (self._positive and choice.axes.min() < 0)

    def _choice(self, features: Tensor, rank: int) -> Choice:
        values, vectors = torch.linalg.eigh(self._source.block(features))
        axes = vectors[:, -rank:]
        return Choice(
            features, -axes if self._positive and axes.sum() < 0 else axes, values[-rank:]
        )

    def _swapped(self, choice: Choice, free: Tensor) -> Choice:
        """Exchange single features for free ones, for as long as that helps."""
        count, rank = choice.axes.shape
        for _ in range(2 * count if count <= _LARGEST_SWAPPED * min(rank, 2) else 0):
            gains = self._gains(choice).masked_fill_(~free, -1).index_fill_(0, choice.features, -1)
            best = gains.topk(min(_SWAP_CANDIDATES * min(rank, 2), len(gains)))
            entering = best.indices[best.values >= 0]
            leaving = self._losses(choice).argsort()[: _SWAP_CANDIDATES * min(rank, 2)]
            if len(entering) == 0:
                break
            pool = torch.cat([choice.features, entering])
            places = torch.arange(len(pool), device=pool.device)
            pairs = torch.cartesian_prod(leaving, places[count:])
            sets = places[:count].repeat(len(pairs), 1).scatter_(1, pairs[:, :1], pairs[:, 1:])
            blocks = self._source.block(pool)[sets[:, :, None], sets[:, None, :]]
            values = torch.linalg.eigvalsh(blocks)[:, -rank:].sum(1)
            if not values.max() > _BETTER * choice.value:
                break
            if not self._allows(better := self._choice(pool[sets[values.argmax()]], rank)):
                break
            choice = better
        return choice

    def _gains(self, choice: Choice) -> Tensor:
        """About the variance that each further feature would add, from 2 x 2 eigenproblems."""
        half_gaps = (choice.variances[:, None] - self._diagonal) / 2
        gains = torch.hypot(half_gaps, self._usable(self._image(choice))) - half_gaps.abs()
        return gains.sum(0) + (-2 * half_gaps[0]).relu()

    def _losses(self, choice: Choice) -> Tensor:
        """About the variance that is lost with each of the chosen features."""
        squares, own = choice.axes.square(), self._diagonal[choice.features, None]
        losses = squares * (choice.variances - own).abs() / (1 - squares).clamp_min(1e-12)
        return torch.where(squares > 1 - 1e-9, choice.variances, losses).sum(1)

    def _image(self, choice: Choice) -> Tensor:
        axes = choice.axes.T.contiguous()
        return self._times(choice.features.repeat(len(axes), 1), axes)

    def _expanded(self, choice: Choice) -> Tensor:
        x = self._diagonal.new_zeros(len(self._diagonal), choice.axes.shape[1])
        return x.index_copy_(0, choice.features, choice.axes)


def _total(chosen: dict[int, Choice]) -> float:
    return sum(choice.value for choice in chosen.values())
