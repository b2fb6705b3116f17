"""Penalties made from the user's functions."""

from collections.abc import Callable
from typing import Any, final

import torch
from torch import Tensor

from .._determinism import deterministic_among_ranks
from .._tensors import Scalars, widest
from .base import Penalty
from .proximal import VANISHING, ProximalPenalty
from .sparsity import Sparsity

# The test of convexity goes this many times as far out, and allows a prox to miss by this share.
_FAR, _MISS = 1e3, 1e-2


class Prox(ProximalPenalty):
    """Your own convex penalty ``h``, given by its proximal map.

    Args:
        prox: ``prox(v, t)`` returns the minimiser of ``t h(p) + |p - v|^2 / 2``. ``v`` has
            the parameter's shape and device, and ``t`` is a tensor with no dimensions. Both
            are float64 where the device has it, because ``t`` can be tiny.
        value: ``value(x)`` returns ``h(x)``. Only ``penalty_value()`` and ``minimize`` need it.
    """

    _can_fail = True

    def __init__(
        self,
        prox: Callable[[Tensor, Tensor], Tensor],
        value: Callable[[Tensor], Tensor | float] | None = None,
    ) -> None:
        if not callable(prox) or not (value is None or callable(value)):
            raise TypeError("Prox takes functions: Prox(prox(v, t), value=h(x) or None).")
        self.prox = prox
        self._value = value

    def _total(self, stack: Tensor) -> Tensor:
        if self._value is None:
            raise ValueError("This Prox has no value. Build it as Prox(prox, value=h).")
        values = [torch.as_tensor(self._value(x), dtype=x.dtype, device=x.device) for x in stack]
        if values[0].numel() != 1:
            raise ValueError(
                f"The value function of Prox returned shape {tuple(values[0].shape)}. "
                "It must return one number: sum over the entries."
            )
        return torch.stack(values).sum()

    def _without_shrinkage(self) -> Penalty:
        return Prox(lambda v, t: self.prox(v, torch.full_like(t, VANISHING)))

    def _seems_convex(self, v: Tensor, weight: Scalars) -> bool:
        # A convex function's prox returns to a point from any distance along a subgradient there.
        point = self._prox(start := widest(v).mul_(weight), weight)
        again = self._prox(point.lerp(start, _FAR), _FAR * weight)
        return not (again - point).norm() > _MISS * start.norm()

    def _prox(self, stack: Tensor, t: Scalars) -> Tensor:
        # The arguments are copies, so a prox that works in place does no harm.
        wide = widest(stack)
        steps = wide.new_ones(len(wide), *(1,) * (wide.ndim - 1)) * t
        members = zip(wide, steps.flatten(), strict=True)
        return torch.stack([self._point(*member) for member in members])

    def _point(self, v: Tensor, t: Tensor) -> Tensor:
        with deterministic_among_ranks():
            point = self.prox(v, t)
        if not isinstance(point, Tensor):
            raise TypeError(f"prox(v, t) returned {type(point).__name__}. Return a tensor.")
        if point.shape != v.shape:
            raise ValueError(
                f"prox(v, t) returned shape {tuple(point.shape)} for v of shape "
                f"{tuple(v.shape)}. Return a tensor of the same shape as v."
            )
        if point.dtype != v.dtype:
            raise TypeError(
                f"prox(v, t) returned {point.dtype} for v in {v.dtype}, which loses the "
                "precision that the dual step needs. Compute in the dtype of v."
            )
        return point

    def __repr__(self) -> str:
        return f"Prox({getattr(self.prox, '__name__', self.prox)})"


@final
class Composed:
    """``h(A(x))``: a penalty on a differentiable function of the parameters.

    Args:
        penalty: ``h``, a built-in penalty or a :class:`Prox`.
        fn: ``A``. It takes a parameter, and returns a tensor whose shape never changes.
            It must compute from its arguments, not from the model's own attributes.
        joint: call ``fn(*parameters)`` once with all of the group's parameters, in their
            order, instead of once for each.
    """

    _can_fail = True
    _is_composed = True
    _takes_complex = False

    def __init__(self, penalty: Penalty, fn: Callable[..., Tensor], *, joint: bool = False) -> None:
        if not isinstance(penalty, Penalty):
            raise TypeError(
                f"Composed needs one penalty such as L1(0.1) or Prox(prox) first, not {penalty!r}. "
                "For a sum, make a list of Composed terms; for a chain, join the functions."
            )
        if not callable(fn):
            raise TypeError(f"Composed needs a function second, not {type(fn).__name__}.")
        self.penalty = penalty
        self.fn = fn
        self.joint = bool(joint)

    def value(self, *parameters: Tensor) -> Tensor:
        """``h(fn(*parameters))`` as a tensor with no dimensions."""
        return self.penalty.value(self._image(*parameters))

    def _weights(self) -> Tensor | None:
        return self.penalty._weights()

    def _packs(self) -> bool:
        return False

    def _scalar_strength(self) -> float:
        return self.penalty._scalar_strength()

    def _image(self, *parameters: Tensor) -> Tensor:
        with deterministic_among_ranks():
            image = self.fn(*parameters)
        if not (isinstance(image, Tensor) and image.is_floating_point()):
            found = image.dtype if isinstance(image, Tensor) else type(image).__name__
            raise TypeError(
                f"The function of Composed returned {found}. Return one real floating-point "
                "tensor; torch.stack or torch.cat joins several."
            )
        return image

    def __repr__(self) -> str:
        name = getattr(self.fn, "__name__", self.fn)
        return f"Composed({self.penalty!r}, {name}{', joint=True' if self.joint else ''})"


Term = Penalty | Composed


def terms_of(penalty: object) -> list[Term | Sparsity]:
    """The terms of a group's ``penalty`` option: None, one penalty, or a list of them."""
    if penalty is None:
        return []
    terms: list[Any] = list(penalty) if isinstance(penalty, (list, tuple)) else [penalty]
    for term in terms:
        if isinstance(term, (Penalty, Composed, Sparsity)):
            continue
        if term is Sparsity:
            advice = "Give an instance, such as Sparsity(0.8, steps=1000)."
        elif isinstance(term, type):
            advice = f"Give an instance, such as {term.__name__}(0.1)."
        elif callable(term):
            advice = (
                "Wrap a proximal map as Prox(prox), or penalise a differentiable function "
                "as Composed(L1(0.1), fn)."
            )
        else:
            advice = "Give one such as L1(0.1), or a list of them."
        raise TypeError(f"{term!r} is not a penalty. {advice}")
    return terms
