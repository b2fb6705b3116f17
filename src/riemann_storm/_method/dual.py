"""The dual variable ``y`` of a penalty term."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import Scalars


class DualWeights(NamedTuple):
    """``beta`` and ``w = lambda + beta``."""

    proximal: Scalars
    total: Scalars


def ascended(dual: Tensor, image: Tensor, weights: DualWeights) -> Tensor:
    """``(A(x) + beta y) / w``, where the prox of ``h*/w`` gives the multiplier ``u``."""
    proximal, total = weights
    if proximal is not total:
        dual = dual * (proximal / total)
    if isinstance(total, Tensor):
        return torch.addcdiv(dual, image, total)
    return torch.add(dual, image, alpha=1 / total)
