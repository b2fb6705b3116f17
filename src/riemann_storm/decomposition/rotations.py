"""Sparse components that share features, as a rotation of the principal axes.

A search for subsets gives components with no feature in common, and an iteration from one rotation
can settle on a mixture of two that overlap. So this tries many rotations at once.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..geometry.polar import polar

_ROUNDS = 30
# The number of starts, and the most entries that they may have together.
_STARTS, _MOST_ENTRIES = 40, 20_000


def sparsest_rotation(axes: Tensor, counts: Sequence[int], random: np.random.RandomState) -> Tensor:
    """Rotate the axes so that each column's ``counts`` largest entries hold most of its norm.

    The result has only those entries, and so is not quite orthonormal.
    """
    rank, weights = axes.shape[1], axes.square().sum(1)
    pool = weights.topk(min(sum(counts), len(axes))).indices  # No answer has more features.
    own, last = axes[pool], pool.new_tensor(counts).clamp(max=len(pool)).view(1, 1, -1) - 1
    starts = int(np.clip(_MOST_ENTRIES // own.numel(), 1, _STARTS))
    turns = polar(own.new_tensor(random.standard_normal((starts, rank, rank))))
    for _ in range(_ROUNDS):
        sizes = (rotated := own @ turns).abs()
        least = sizes.sort(1, descending=True).values.take_along_dim(last, 1)
        kept = rotated * (sizes >= least)
        turns = polar(own.T @ kept)
    best = kept[kept.square().sum((1, 2)).argmax()]
    return torch.zeros_like(axes).index_copy_(0, pool, best)
