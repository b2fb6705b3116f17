"""The dual variable ``y`` of a penalty term."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import Scalars


class DualWeights(NamedTuple):
    """``beta`` and ``w = lambda + beta``."""

    proximal: Scalars
    total: Scalars


@dataclass(slots=True)
class Dual:
    #: ``y``, with the shape of ``A(x)``. A joint term keeps it in its first block alone.
    dual: Tensor | None = None
    #: For a ``Composed`` term, the vector of the power iteration on ``A'(x)``.
    probe: Tensor | None = None
    #: Its estimate of ``|A'(x)|^2``, for this block's part of ``x``.
    gain: Tensor | None = None


@dataclass(slots=True)
class Rounds:
    """The published schedule's memory. It stays on the device, since a step needs it at once."""

    beta1: Tensor
    #: The last round's residual, the paper's ``delta``.
    residual: Tensor


def ascended(dual: Tensor, image: Tensor, weights: DualWeights) -> Tensor:
    """``(A(x) + beta y) / w``, where the prox of ``h*/w`` gives the multiplier ``u``."""
    proximal, total = weights
    if proximal is not total:
        dual = dual * (proximal / total)
    if isinstance(total, Tensor):
        return torch.addcdiv(dual, image, total)
    return torch.add(dual, image, alpha=1 / total)
