"""The nearest orthonormal matrix ``Z (Z'Z)^(-1/2)``, mostly by matrix products alone."""

import functools
import math

import torch
from torch import Tensor

from .._tensors import identity, norms, times, widest

# The most products that the series may take, and the most before a second round is cheaper.
_MOST_PRODUCTS, _MOST_IN_ONE_ROUND = 6, 4
# Over the error of rounding: what a retraction aims at, and what it may leave after a surprise.
_AIM, _TOLERANCE = 2.0, 16.0
# A round with one product leaves this times the cube of the error.
_CUBIC = 0.625
# Enough for a singular value of a thousandth.
_POLAR_ROUNDS = 25
# The series of (1 + e)^(-1/2), from its linear term on.
_SERIES = [math.comb(2 * n, n) / (-4) ** n for n in range(1, 2 * _MOST_PRODUCTS + 2)]


def defect(z: Tensor, bz: Tensor | None = None) -> Tensor:
    """``E = Z'Z - I`` for a batch, or ``Z'BZ - I`` given ``BZ``."""
    return torch.baddbmm(identity(z), z.mH, z if bz is None else bz, beta=-1)


def _correction(excess: Tensor, square: Tensor, products: int) -> Tensor:
    """``(I + E)^(-1/2) - I`` over its linear coefficient, with two terms for each product."""
    linear, quadratic = _SERIES[2 * products - 2 : 2 * products]
    result = torch.add(excess, square, alpha=quadratic / linear)
    for index in reversed(range(products - 1)):
        scale, (linear, quadratic) = linear, _SERIES[2 * index : 2 * index + 2]
        pair = torch.add(excess, square, alpha=quadratic / linear)
        result = pair.baddbmm_(square, result, alpha=scale / linear)
    return result


def _correct_(z: Tensor, correction: Tensor) -> Tensor:
    return z.add_(times(z, correction), alpha=_SERIES[0])


@functools.cache
def _limits(columns: int, dtype: torch.dtype, multiple: float) -> list[float]:
    """For one product, two and so on: the largest ``|E|`` that leaves this multiple of rounding."""
    allowed = multiple * math.sqrt(columns) * torch.finfo(dtype).eps
    powers = range(3, 2 * _MOST_PRODUCTS + 2, 2)
    return [(allowed / abs(2 * _SERIES[power - 1])) ** (1 / power) for power in powers]


def products_for(error: float, z: Tensor) -> int:
    """The products that ``_correction`` needs where ``|E| <= error``, or 0 if that is too many."""
    limits = _limits(z.shape[2], z.dtype, _AIM)
    return next((count for count, limit in enumerate(limits, 1) if error <= limit), 0)


def polar_step_(x: Tensor, move: Tensor, error: float) -> bool:
    """``x <- polar(x + move)``, given a bound on ``|E|``. If that is too large, return False."""
    if products := products_for(error, x):
        excess = defect(x.add_(move))
        _correct_(x, _correction(excess, torch.bmm(excess, excess), products))
    return bool(products)


def guarded_polar_step_(x: Tensor, move: Tensor, guess: float) -> tuple[Tensor, bool]:
    """The same, given only a guess. It also returns each matrix's error, for the next guess.

    A matrix for which the guess was far too low stays where it is, so none leaves the manifold.
    """
    z = x + move
    excess, square, found = _measured(z)
    products, left = products_for(guess, z), found
    if not 0 < products <= _MOST_IN_ONE_ROUND:
        _correct_(z, _correction(excess, square, 1))
        excess, square, left = _measured(z)
        products = products_for(_CUBIC * min(guess, 1.0) ** 3, z)
        # What is left tells the error better, but must not hide that one round would be too few.
        least = found.clamp_max_(_limits(z.shape[2], z.dtype, _TOLERANCE)[_MOST_IN_ONE_ROUND - 1])
        found = torch.maximum(least, (left / _CUBIC).pow_(1 / 3))
    if products:
        is_sound = (left <= _limits(z.shape[2], z.dtype, _TOLERANCE)[products - 1]).view(-1, 1, 1)
        _correct_(z, _correction(excess, square, products).where(is_sound, 0))
        x.lerp_(z, is_sound.to(z.dtype))
    return found, bool(products)


def _measured(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``E``, its square, and a bound on its spectral norm."""
    excess = defect(z)
    square = torch.bmm(excess, excess)
    return excess, square, norms(square).sqrt_()


def polar_from_inside(z: Tensor) -> Tensor:
    """``polar`` for singular values up to about 1, as in a mean of orthonormal matrices.

    Newton-Schulz rounds take a few products, where an SVD of a large layer takes minutes.
    """
    x = z.clone()
    for _ in range(_POLAR_ROUNDS):
        excess = defect(x)
        x -= torch.bmm(x, excess).mul_(0.5)
        # The error is squared in each round, so this one has left only rounding.
        if norms(excess).max() < torch.finfo(z.dtype).eps ** 0.5:
            return x
    return polar(z)


def polar(z: Tensor, rotation: bool = False) -> Tensor:
    """The nearest matrix with orthonormal columns (orthonormal rows if ``z`` is wide).

    With ``rotation``, the nearest square one with determinant +1.
    """
    left, _, right = torch.linalg.svd(widest(z), full_matrices=False)
    if rotation:
        left[..., -1] *= torch.linalg.det(left @ right).sign().unsqueeze(-1)
    return (left @ right).to(z.dtype)
