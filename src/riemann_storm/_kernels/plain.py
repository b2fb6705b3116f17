"""The kernels in plain torch. A name that ends in ``_`` writes into its first arguments.

A kernel takes tensors of one shape, and then by keyword a number for each member of the block. It
returns nothing, or one or more sums over each row, that is over all axes but the first.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor
from typing_extensions import NamedTuple

from .._tensors import Scalars, add_scaled_, is_constant, norms, sums

#: The squares of smaller gradients vanish in float32.
EPS = 1e-18

_Value = TypeVar("_Value")


def into(out: Tensor, operation: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """Write an operation's result into ``out``. Not every device can do so if that is strided."""
    if out.is_contiguous():
        return operation(*arguments, out=out)
    return out.copy_(operation(*arguments))


def squares(x: Tensor) -> Tensor:
    return norms(x).square()


def times_(vector: Tensor, *, factor: Scalars) -> None:
    vector.mul_(factor)


def mask_(vector: Tensor, zeros: Tensor) -> None:
    vector.masked_fill_(zeros, 0.0)


# The dual stage


def dual_point(dual: Tensor, image: Tensor, beta: Scalars, w: Scalars) -> Tensor:
    """``(A(x) + beta y) / w``, where the prox of ``h*/w`` gives the multiplier ``u``."""
    if beta is not w:
        dual = dual * (beta / w)
    if isinstance(w, Tensor):
        return torch.addcdiv(dual, image, w)
    return torch.add(dual, image, alpha=1 / w)


def clipped_dual_(
    out: Tensor, dual: Tensor, x: Tensor, *, beta: Scalars, bound: Scalars, weight: Scalars
) -> None:
    """Write the multiplier of an L1 term, and move ``y`` this share of the way towards it."""
    dual.lerp_(into(out, torch.clamp, dual_point(dual, x, beta, beta), -bound, bound), weight)


# The direction's stage. ``gradient`` is ``F``, which includes any ``penalty_grad``.


def momentum_(
    out: Tensor,
    estimate: Tensor,
    loss_grad: Tensor,
    penalty_grad: Tensor | None,
    *,
    weight: Scalars,
) -> None:
    """Update the estimate, and write its sum with the penalty's gradient."""
    estimate.lerp_(loss_grad, weight)
    if penalty_grad is None:
        out.copy_(estimate)
    else:
        into(out, torch.add, estimate, penalty_grad)


def nesterov_(
    out: Tensor, estimate: Tensor, gradient: Tensor, penalty_grad: Tensor | None, *, weight: Scalars
) -> None:
    """The same, with the estimate as it would be after one more such batch."""
    loss_grad = gradient if penalty_grad is None else gradient - penalty_grad
    into(out, torch.lerp, loss_grad, estimate.lerp_(loss_grad, weight), 1 - weight)
    if penalty_grad is not None:
        out += penalty_grad


def second_moment_(
    second_moment: Tensor, gradient: Tensor, *, weight: Scalars, resolution: Scalars
) -> None:
    """Adam's moving average, for the entries whose gradient is ``_resolved``."""
    if not is_constant(resolution, 0.0):
        weight = _resolved(second_moment, gradient, resolution).mul_(weight)
    second_moment.lerp_(gradient.square(), weight)


def _resolved(second_moment: Tensor, gradient: Tensor, resolution: Scalars) -> Tensor:
    """1 where the gradient is at least this share of the second moment's root, and elsewhere 0.

    Below that an entry has converged, and what is left of its gradient is rounding. Its size would
    make the second moment forget the entry's units. Its sign alternates on a kink or a bound
    however short the step is, which would make the second moment grow for ever.
    """
    return gradient.abs().ge_(second_moment.sqrt().mul_(resolution))


def adapt_to_signs_(
    second_moment: Tensor,
    gradient: Tensor,
    estimate: Tensor,
    penalty_grad: Tensor | None,
    *,
    rate: Scalars,
    resolution: Scalars,
    persistence: Scalars,
) -> None:
    """Speed up the entries whose gradient keeps its sign and slow the others, as Rprop does.

    Under the moving average alone, an entry's step size would grow as its gradient dies down,
    until it became unstable. This prevents that. Where the gradient is not ``_resolved``, the
    ``persistence`` of the whole gradient stands in for the signs, since the loss may have shrunk.
    """
    last = estimate if penalty_grad is None else estimate + penalty_grad
    signs = last.sign().mul_(gradient).sign_()
    signs.sub_(persistence).mul_(_resolved(second_moment, gradient, resolution)).add_(persistence)
    second_moment.mul_(signs.mul_(-rate).exp_()).clamp_max_(torch.finfo(signs.dtype).max)


def slopes(
    gradient: Tensor, estimate: Tensor, penalty_grad: Tensor | None, second_moment: Tensor
) -> Tensor:
    """``<F, S D>``, where the unwhitened ``S D`` stands in for the last direction."""
    scale = second_moment.add(EPS**2).rsqrt_()
    last = estimate if penalty_grad is None else estimate + penalty_grad
    return sums(scale.mul_(last).mul_(gradient))


class Sums(NamedTuple, Generic[_Value]):
    """What ``statistics`` returns. One that needs a missing tensor is 0.

    ``D`` is the last step's direction, ``u`` the penalty's gradient, and ``r`` the root of the
    second moment. ``S`` is ``1 / (r + eps)``, or 1 if there is no second moment.
    """

    #: ``<S F, S D>``, and the squared norms of the two.
    agreement: _Value
    scaled_gradient: _Value
    scaled_last: _Value
    #: ``<average - x, F>``, and the squared norms of the two.
    lag: _Value
    offset: _Value
    gradient: _Value
    #: ``<x, F>`` and ``<|x|, r>``.
    growth: _Value
    largest_growth: _Value
    #: The squared norms of ``F - D`` and of ``u``.
    change: _Value
    penalty: _Value
    #: With a ``u``: the sums of ``u^2 / r`` and of ``F^2 / r``, and the number of entries.
    penalty_over_roots: _Value
    gradient_over_roots: _Value
    entries: _Value


def statistics(
    x: Tensor,
    gradient: Tensor,
    estimate: Tensor,
    penalty_grad: Tensor | None,
    second_moment: Tensor | None,
    average: Tensor | None,
    *,
    eps: Scalars,
) -> Sums[Tensor]:
    """The sums behind the periodic statistics. The estimate is still the old one."""
    last, own = estimate, squares(gradient)
    lag = offset = growth = largest = change = penalty = torch.zeros_like(own)
    over_roots = [lag] * 3
    if average is not None:
        lag, offset = sums((difference := average - x) * gradient), squares(difference)
        del difference
    if penalty_grad is not None:
        last = last + penalty_grad
        change, penalty = squares(gradient - last), squares(penalty_grad)
    if second_moment is not None:
        roots = second_moment.sqrt().clamp_min_(EPS)
        if penalty_grad is not None:
            over_roots = [sums(each.square().div_(roots)) for each in (penalty_grad, gradient)]
            over_roots.append(torch.full_like(own, x.numel() // x.shape[0]))
        growth, largest = sums(x * gradient), sums(x.abs().mul_(roots))
        roots += eps
        gradient, last = gradient / roots, last / roots
    cosine = sums(gradient * last), squares(gradient), squares(last)
    return Sums(*cosine, lag, offset, own, growth, largest, change, penalty, *over_roots)


# The preconditioner, in the symbols of ``_method/preconditioner.py``


def scale_(direction: Tensor, second_moment: Tensor, *, eps: Scalars) -> None:
    """Multiply by ``S``."""
    direction.div_(second_moment.sqrt().add_(eps))


def half_scale_(
    direction: Tensor, roots: Tensor, halves: Tensor, second_moment: Tensor, *, eps: Scalars
) -> None:
    """Write the second moment's roots and ``S^(1/2)``, and multiply by the latter."""
    into(roots, torch.sqrt, second_moment)
    direction.mul_(into(halves, torch.add, roots, eps).rsqrt_())


def split_(direction: Tensor, shares: Tensor, halves: Tensor, *, threshold: Scalars) -> None:
    """Split ``v = S^(1/2) D`` into the part that is whitened and the rest.

    ``shares`` are the roots over their row's mean, which give ``W``. The three arguments become
    ``a = S^(1/2) (I - W W) v``, ``b = S^(1/2) W`` and ``c = W v``, so that ``P D = a + b L c``.
    """
    # A row with no gradient has 0 / 0.
    weighted = direction * shares.div_(threshold).clamp_max_(1.0).nan_to_num_(0.0)
    direction.mul_(halves).addcmul_(weighted, shares.mul_(halves), value=-1)
    halves.copy_(weighted)


# The move


def descend_(x: Tensor, direction: Tensor, *, factor: Scalars) -> None:
    add_scaled_(x, direction, factor)


def decay_(x: Tensor, direction: Tensor, *, factor: Scalars, decay: Scalars) -> Tensor:
    """Turn the direction into the move ``factor * direction + decay * x``, and take that.

    This returns the move's ``squares``.
    """
    x += add_scaled_(direction.mul_(factor), x, decay)
    return squares(direction)


def checksums(x: Tensor, average: Tensor) -> Tensor:
    """The bits of ``x - average``, summed as integers, so that their order does not matter."""
    return sums((x - average).float().view(torch.int32), torch.int32)


def measure(x: Tensor, gradient: Tensor, average: Tensor | None) -> tuple[Tensor, ...]:
    """The ``squares`` of the gradient and of the weights, and any ``checksums``."""
    own = squares(x)
    return (
        squares(gradient),
        own,
        torch.zeros_like(own) if average is None else checksums(x, average),
    )


def average_(average: Tensor, x: Tensor, *, weight: Scalars) -> Tensor:
    """Give ``x`` this weight in the average, and return the new ``checksums``."""
    return checksums(x, average.lerp_(x, weight))


# These two take a stack, and work on the groups of entries that span the given axes.


def over_means_(stack: Tensor, axes: tuple[int, ...]) -> None:
    stack.div_(stack.mean(axes, keepdim=True))


def onto_balls_(stack: Tensor, axes: tuple[int, ...], radius: Scalars) -> None:
    """Shorten each group whose 2-norm is over the radius."""
    lengths = torch.linalg.vector_norm(stack, dim=axes, keepdim=True)
    stack.mul_((radius / lengths).nan_to_num_(0.0).clamp_(max=1))  # That is 0/0 at zero strength.
