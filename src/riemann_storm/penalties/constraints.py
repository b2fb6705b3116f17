"""Convex sets that the weights must stay in."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .._tensors import Scalars, widest
from .base import axes_of, broadcasts, distinct_axes
from .placement import placed
from .proximal import ProximalPenalty
from .simplex import onto_simplex


class Constraint(ProximalPenalty):
    """``h`` is 0 inside the set, up to rounding, and infinite outside. Its prox is a projection."""

    def _total(self, stack: Tensor) -> Tensor:
        distance = (self._into_domain(stack) - widest(stack)).abs().max()
        is_inside = distance <= rounding_of(stack)
        return torch.where(is_inside, 0.0, math.inf).to(stack)


def rounding_of(x: Tensor) -> Tensor:
    """How far rounding can leave an entry of ``x`` outside a set that it should lie in."""
    info = torch.finfo(x.dtype)
    # Half-precision weights are rounded once, from a point that was worked out in float32.
    return (1 if info.bits == 16 else 16) * info.eps * x.abs().max().clamp_min(info.tiny)


class Box(Constraint):
    """The constraint ``low <= x <= high`` on each entry. ``Box(0)`` keeps weights non-negative.

    Args:
        low: a number, or a tensor that broadcasts to the parameter. None is no bound.
        high: the same.
    """

    def __init__(
        self, low: float | Tensor | None = None, high: float | Tensor | None = None
    ) -> None:
        self._low = _checked_bound("low", low, -math.inf)
        self._high = _checked_bound("high", high, math.inf)
        lows, highs = (torch.as_tensor(b, device="cpu") for b in (self._low, self._high))
        try:
            is_empty = bool((lows > highs).any())
        except RuntimeError as error:
            raise ValueError(
                f"The bounds of Box have shapes {tuple(lows.shape)} and {tuple(highs.shape)}. "
                "Both must broadcast to the parameter."
            ) from error
        if is_empty:
            raise ValueError(f"{self!r} is empty, because low exceeds high. Give low first.")

    @property
    def low(self) -> float | Tensor:
        return self._low

    @property
    def high(self) -> float | Tensor:
        return self._high

    def _prox(self, stack: Tensor, t: Scalars) -> Tensor:
        return stack.clamp(min=placed(self._low, stack)).clamp_(max=placed(self._high, stack))

    def _check(self, shape: torch.Size) -> None:
        for bound in (self._low, self._high):
            if isinstance(bound, Tensor) and not broadcasts(bound.shape, shape):
                raise ValueError(
                    f"Box has a bound of shape {tuple(bound.shape)}, which does not broadcast to "
                    f"{tuple(shape)}. Change it, or put this parameter in a group of its own."
                )

    def __repr__(self) -> str:
        bounds = (self._low, self._high)
        shown = (f"<{tuple(b.shape)} bounds>" if isinstance(b, Tensor) else str(b) for b in bounds)
        return f"Box({', '.join(shown)})"


def _checked_bound(name: str, bound: object, default: float) -> float | Tensor:
    if bound is None:
        return default
    if not (isinstance(bound, Real) or (isinstance(bound, Tensor) and not bound.is_complex())):
        raise TypeError(
            f"The {name} of Box must be a number, a real tensor or None, not "
            f"{type(bound).__name__}."
        )
    own = bound.detach() if isinstance(bound, Tensor) else float(bound)
    values = torch.as_tensor(own, device="cpu")
    if (values.isnan() | (values == -default)).any():
        raise ValueError(
            f"The {name} of Box must not be NaN or {-default}. For no bound, give None."
        )
    return own


class Simplex(Constraint):
    """The constraint that entries are at least ``low``, and add up to ``total`` along ``dim``.

    Args:
        total: a positive number.
        dim: the axis, or axes, of each sum. The default takes the rows of a matrix.
        low: the least entry. At 0 the weights get exact zeros, so give a small positive number
            if the loss takes their logarithm.
    """

    # Pickles from before this option lack it.
    _low: float = 0.0

    def __init__(self, total: float = 1.0, dim: int | Sequence[int] = -1, low: float = 0.0) -> None:
        if not (isinstance(total, Real) and 0 < float(total) < math.inf):
            raise ValueError(f"The total of Simplex must be a positive number, not {total!r}.")
        if not (isinstance(low, Real) and math.isfinite(low)):
            raise ValueError(f"The low of Simplex must be a finite number, not {low!r}.")
        self._sum: float = float(total)
        self._low = float(low)
        self._dim: tuple[int, ...] = axes_of(dim)

    @property
    def total(self) -> float:
        return self._sum

    @property
    def dim(self) -> tuple[int, ...]:
        return self._dim

    @property
    def low(self) -> float:
        return self._low

    def _prox(self, stack: Tensor, t: Scalars) -> Tensor:
        spare = max(self._sum - self._low * self._count(stack.shape[1:]), 0.0)
        return onto_simplex(stack, spare, self._dim).add_(self._low)

    def _count(self, shape: torch.Size) -> int:
        """The entries in one sum."""
        return math.prod(shape[axis] for axis in self._dim)

    def _check(self, shape: torch.Size) -> None:
        distinct_axes("Simplex", self._dim, shape)
        if (count := self._count(shape)) and self._low > self._sum / count:
            raise ValueError(
                f"{self!r} is empty for a tensor of shape {tuple(shape)}, because {count} entries "
                f"of {self._low} exceed the total. Give a low of at most {self._sum / count:.3g}."
            )

    def _settings(self) -> dict[str, Any]:
        return {"dim": list(self._dim)}

    def __repr__(self) -> str:
        low = f", low={self._low}" if self._low else ""
        return f"Simplex({self._sum}, dim={list(self._dim)}{low})"
