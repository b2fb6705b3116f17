"""What the update needs from a penalty."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._tensors import Scalars
from .placement import placed


class Penalty(ABC):
    """A convex function ``h``. To supply your own, use :class:`Prox`.

    The underscored methods work on stacks, whose first axis runs over parameters.
    """

    #: The dual step runs code that can raise, so it must come before a step writes anything.
    _can_fail: ClassVar[bool] = False
    _is_composed: ClassVar[bool] = False
    #: It is a norm that depends only on the entries' moduli, so it serves complex weights too.
    _takes_complex: ClassVar[bool] = False

    def value(self, x: Tensor) -> Tensor:
        """``h(x)`` as a tensor with no dimensions."""
        self._check(x.shape)
        if x.is_complex() and not self._takes_complex:
            raise TypeError(f"{self!r} acts on real numbers, and got {x.dtype}.")
        return self._total((x.abs() if x.is_complex() else x)[None])

    @abstractmethod
    def _total(self, stack: Tensor) -> Tensor:
        """``h`` summed over the stack."""

    @abstractmethod
    def _dual_step(self, v: Tensor, weight: Scalars) -> Tensor:
        """The prox of ``h*/w`` at ``v``, which may be overwritten.

        ``weight`` holds each member's ``w``.
        """

    def _dual_ball(self) -> tuple[tuple[int, ...], float] | None:
        """If the dual step projects groups on 2-norm balls of one radius: their axes, and that."""
        return None

    def _ignores_basis(self, shape: torch.Size) -> bool:
        """Whether ``h`` is known not to change when the columns of a tall matrix are rotated."""
        return False

    def _zeros(self, v: Tensor, weight: Scalars) -> Tensor | None:
        """Where the prox of ``w h`` at ``w v`` is zero; None if ``h`` makes no zeros."""
        return None

    def _seems_convex(self, v: Tensor, weight: Scalars) -> bool:
        """False if the prox of ``w h`` at ``w v`` shows that ``h`` is not convex."""
        return True

    def _low_rank(self, x: Tensor, v: Tensor) -> Tensor:
        """``x`` with the rank that the prox of ``w h`` at ``w v`` has, if ``h`` lowers ranks."""
        return x

    def _without_shrinkage(self) -> "Penalty | None":
        """What goes on acting once the zeros are fixed."""
        return self

    def _into_domain(self, x: Tensor) -> Tensor:
        """The nearest points at which ``h`` is finite."""
        return x

    def _check(self, shape: torch.Size) -> None:  # noqa: B027 (most penalties take any shape)
        """Raise ValueError unless ``h`` is defined on tensors of this shape."""

    def _form(self) -> object:
        """What ``_check`` depends on. While this stays equal, a check need not be repeated."""
        return self._settings()

    def _weights(self) -> Tensor | None:
        """A strength that is a tensor, which the user may edit in place."""
        return None

    def _is_entrywise(self) -> bool:
        """Whether the dual step treats all entries alike, so that it need not know their shape."""
        return False

    def _packs(self) -> bool:
        """Whether blocks may be packed. Then the dual step is entrywise, or ignores ``w``."""
        return not self._can_fail

    def _scalar_strength(self) -> float:
        """The strength if it is a plain number, else 0. Schedules watch it for changes."""
        return 0.0

    def _settings(self) -> dict[str, Any]:
        """Plain data that identifies the function, apart from its strength."""
        return {}


class ScaledPenalty(Penalty):
    """A penalty with a ``strength`` (``mu``), which may be reassigned during training."""

    _takes_weights: ClassVar[bool] = False

    def __init__(self, strength: float | Tensor = 1.0) -> None:
        self.strength = strength

    @property
    def strength(self) -> float | Tensor:
        return self._strength

    @strength.setter
    def strength(self, strength: float | Tensor) -> None:
        name = type(self).__name__
        if isinstance(strength, Tensor) and not strength.is_complex():
            if strength.ndim > 0 and not self._takes_weights:
                raise ValueError(
                    f"{name} takes one number as its strength, not a tensor of shape "
                    f"{tuple(strength.shape)}. To weigh entries, scale them in Composed."
                )
            strength = strength.detach()
            extremes = [strength.min().item(), strength.max().item()]
        elif isinstance(strength, Real):
            strength = float(strength)
            extremes = [strength]
        else:
            raise TypeError(
                f"The strength of {name} must be a real number or tensor, "
                f"not {type(strength).__name__}."
            )
        for extreme in extremes:
            if not 0 <= extreme < math.inf:
                raise ValueError(
                    f"The strength of {name} must be finite and non-negative, but got {extreme}. "
                    "Use 0 to switch the penalty off."
                )
        self._strength = strength

    def _scalar_strength(self) -> float:
        return self._strength if isinstance(self._strength, float) else 0.0

    def _form(self) -> object:
        return getattr(self._strength, "shape", None), self._settings()

    def _weights(self) -> Tensor | None:
        return None if isinstance(self._strength, float) else self._strength

    def _strength_for(self, stack: Tensor) -> Any:
        """The strength as a number, or as a tensor of the stack's dtype and device."""
        return placed(self._strength, stack)

    def _weights_fit(self, shape: tuple[int, ...]) -> bool:
        """Whether the strength broadcasts to ``shape``."""
        return isinstance(self._strength, float) or broadcasts(self._strength.shape, shape)

    def _refuse_weights(self, shape: tuple[int, ...], each: str) -> ValueError:
        return ValueError(
            f"{type(self).__name__} has weights of shape "
            f"{tuple(torch.as_tensor(self.strength).shape)}, which do not broadcast to "
            f"{tuple(shape)}. Give one weight for each {each}, or put this parameter in a "
            "group of its own."
        )

    def __repr__(self) -> str:
        strength = self.strength
        shown = f"<{tuple(strength.shape)} weights>" if isinstance(strength, Tensor) else strength
        settings = "".join(f", {key}={value}" for key, value in self._settings().items())
        return f"{type(self).__name__}({shown}{settings})"


def broadcasts(own: Sequence[int], shape: Sequence[int]) -> bool:
    """Whether a tensor of the first shape broadcasts to the second."""
    pairs = zip(reversed(own), reversed(shape), strict=False)
    return len(own) <= len(shape) and all(size in (1, wanted) for size, wanted in pairs)


def axes_of(dim: int | Sequence[int]) -> tuple[int, ...]:
    """A ``dim`` argument as a tuple."""
    axes = tuple(dim) if isinstance(dim, Sequence) else (dim,)
    if not axes or not all(isinstance(axis, Integral) for axis in axes):
        raise TypeError(f"dim must be an integer or a tuple of integers, not {dim!r}.")
    return tuple(int(axis) for axis in axes)


def stack_axes(dim: tuple[int, ...], stack: Tensor) -> tuple[int, ...]:
    """The axes of a stack that are these axes of its members."""
    return tuple(axis % (stack.ndim - 1) + 1 for axis in dim)


def distinct_axes(name: str, dim: tuple[int, ...], shape: torch.Size) -> tuple[int, ...]:
    """``dim`` counted from the front. Raises unless a tensor of this shape has each axis once."""
    axes = {axis % len(shape) for axis in dim if -len(shape) <= axis < len(shape)}
    if len(axes) != len(dim):
        raise ValueError(
            f"{name}(dim={dim}) needs distinct axes of a tensor of shape "
            f"{tuple(shape)}. Change dim, or put this parameter in a group of its own."
        )
    return tuple(sorted(axes))
