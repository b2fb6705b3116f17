"""The entrywise passes in plain torch. A name that ends in ``_`` writes into an argument.

A sum or a norm is taken over each row, that is over all axes but the first.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tensors import Scalars, added, is_constant, lerp_into, norms, root, sums

#: The squares of smaller gradients vanish in float32.
EPS = 1e-18


class Piece(NamedTuple):
    """The same rows of the tensors that are shaped like the weights."""

    x: Tensor
    #: ``F``, the minibatch's Riemannian gradient plus the penalty's.
    gradient: Tensor
    estimate: Tensor
    #: The estimate that the last step left. Only inner iterations set it apart.
    last_estimate: Tensor
    second_moment: Any
    penalty_grad: Tensor | None
    average: Tensor | None


def dual_point(dual: Tensor, image: Tensor, beta: Scalars, w: Scalars) -> Tensor:
    """``(A(x) + beta y) / w``, where the prox of ``h*/w`` gives the multiplier ``u``."""
    if beta is not w:
        dual = dual * (beta / w)
    if isinstance(w, Tensor):
        return torch.addcdiv(dual, image, w)
    return torch.add(dual, image, alpha=1 / w)


def momentum_(piece: Piece, correction: Tensor | None, weight: Scalars, out: Tensor | None) -> None:
    """Update the estimate, and write Nesterov's ``D`` into ``out``, or else over the gradient.

    That is the estimate as it would be after one more such batch. The penalty's part is not
    delayed, and with one there is no ``out``.
    """
    gradient, estimate, penalty_grad = piece.gradient, piece.estimate, piece.penalty_grad
    if penalty_grad is not None:
        gradient -= penalty_grad
    if correction is not None:
        estimate += correction
    lerp_into(out, gradient, estimate.lerp_(gradient, weight), 1 - weight)
    if penalty_grad is not None:
        gradient += penalty_grad


def second_moment_(moment: Tensor, gradient: Tensor, weight: Scalars, resolution: Scalars) -> None:
    """Adam's moving average, for the entries whose gradient is ``_resolved``."""
    if not is_constant(resolution, 0.0):
        weight = _resolved(moment, gradient, resolution).mul_(weight)
    if isinstance(weight, Tensor):
        moment.lerp_(gradient.square(), weight)
    else:
        moment.mul_(1 - weight).addcmul_(gradient, gradient, value=weight)


def _resolved(second_moment: Tensor, gradient: Tensor, resolution: Scalars) -> Tensor:
    """1 where the gradient is at least this share of the second moment's root, and elsewhere 0.

    Below that an entry has converged, and what is left of its gradient is rounding. Its size would
    make the second moment forget the entry's units. Its sign alternates on a kink or a bound
    however short the step is, which would make the second moment grow for ever.
    """
    return gradient.abs().ge_(root(second_moment).mul_(resolution))


def adapt_to_signs_(piece: Piece, rate: Scalars, resolution: Scalars, persistence: Scalars) -> None:
    """Speed up the entries whose gradient keeps its sign and slow the others, as Rprop does.

    Under the moving average alone, an entry's step size would grow as its gradient dies down,
    until it became unstable. This prevents that. Where the gradient is not ``_resolved``, the
    ``persistence`` of the whole gradient stands in for the signs, since the loss may have shrunk.
    """
    second_moment, gradient = piece.second_moment, piece.gradient
    last = piece.estimate if piece.penalty_grad is None else piece.estimate + piece.penalty_grad
    signs = last.sign().mul_(gradient).sign_()
    signs.sub_(persistence).mul_(_resolved(second_moment, gradient, resolution)).add_(persistence)
    second_moment.mul_(signs.mul_(-rate).exp_()).clamp_max_(torch.finfo(signs.dtype).max)


def slopes(piece: Piece) -> Tensor:
    """``<F, S D>``, where the unwhitened ``S D`` stands in for the last direction."""
    scale = piece.second_moment.add(EPS**2).rsqrt_()
    return sums(scale.mul_(added(piece.estimate, piece.penalty_grad)).mul_(piece.gradient))


def statistics(piece: Piece, eps: Scalars, has_no_penalty: Any) -> tuple[list[str], Tensor]:
    """The sums behind the periodic statistics, with their names. The estimate is still the old."""
    x, gradient, _, last, second_moment, penalty_grad, average = piece
    found, lengths = {}, {}

    def compare(name: str, a: Tensor, b: Tensor) -> None:
        found[name] = sums(a * b)
        lengths[f"{name} a"], lengths[f"{name} b"] = norms(a), norms(b)

    if average is not None:
        compare("lag", average - x, gradient)
    if penalty_grad is not None:
        last = last + penalty_grad
        lengths["change"] = norms(gradient - last)
    if second_moment is not None:
        roots = root(second_moment).clamp_min_(EPS)
        if penalty_grad is not None:
            # While the penalty has no gradient, that of the loss stands in.
            weights = torch.addcmul(penalty_grad, gradient, has_no_penalty).square_()
            found["penalty"], found["scaled penalty"] = sums(weights), sums(weights.div_(roots))
            found["entries"] = torch.full_like(found["penalty"], x.shape[1:].numel())
        found["growth"], found["largest growth"] = sums(x * gradient), sums(x.abs().mul_(roots))
        gradient, last = gradient / roots.add_(eps), last / roots
    compare("gradients", gradient, last)
    rows = torch.stack([*found.values(), *lengths.values()])
    rows[len(found) :].square_()
    return [*found, *lengths], rows


def checksums(x: Tensor, average: Tensor) -> Tensor:
    """The bits of ``x - average``, summed as integers, so that their order does not matter."""
    offset = x - average
    offset = offset if offset.dtype is torch.float32 else offset.float()
    return sums(offset.view(torch.int32), torch.int32)


def average_(x: Tensor, average: Tensor, weight: Scalars) -> Tensor:
    """Give ``x`` this weight in the average, and return the new ``checksums``."""
    return checksums(x, average.lerp_(x, weight))
