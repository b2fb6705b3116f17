"""Keeping a parameter with no manifold inside its constraints, by Davis-Yin splitting.

The parameter is always a proximal point, so the model never sees a point outside. After the update
``x - zeta P (d + y)`` has given the point ``z``::

    x = prox of beta h at (z + beta y)
    y = y + (z - x) / beta

So ``y`` is a subgradient of ``h`` at ``x``, and at a fixed point ``d + y = 0``, whatever ``P`` is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import Scalars, norms, widest
from ..penalties import Box, ProximalPenalty
from .state import Dual

# With this share of beta, a prox does little but project on its domain.
_PROJECTING = 1e-4
_MAX_SWEEPS = 200
# A prox may move a point by this many times its machine epsilon for no other reason.
_ROUNDING = 16.0


class SplitTerm(NamedTuple):
    """A term that acts through its prox, and the place of its dual variable."""

    penalty: ProximalPenalty
    memory: Dual


def enter(
    terms: Sequence[SplitTerm], x: Tensor, beta: Scalars, zeros: Tensor | None, is_first: bool
) -> Tensor:
    """Return ``x`` inside the constraints, in case it starts outside or the user has moved it.

    That distance says nothing about the loss, so it stays out of the dual variables. In the first
    step they are replaced with subgradients.
    """
    point = prox_of_sum(terms, x, _PROJECTING * beta, zeros)[0]
    if is_first:
        duals = prox_of_sum(terms, point, _PROJECTING * beta)[1]
        for term, dual in zip(terms, duals, strict=True):
            term.memory.dual = torch.empty_like(x).copy_(dual)
    return torch.empty_like(x).copy_(point)


def project_(
    terms: Sequence[SplitTerm], x: Tensor, start: Tensor, beta: Scalars, zeros: Tensor | None
) -> Tensor:
    """Take the step above in place, from the updated ``x``, and return whether it failed.

    If a prox gives no finite result, ``x`` returns to ``start`` and the dual variables stay.
    """
    point, duals = prox_of_sum(terms, x, beta, zeros)
    is_finite = point.isfinite().all()
    x.copy_(_without_jump(point, x, start, zeros).where(is_finite, start))
    for term, dual in zip(terms, duals, strict=True):
        assert term.memory.dual is not None
        term.memory.dual.copy_(dual.where(is_finite, term.memory.dual))
    return ~is_finite


def _without_jump(point: Tensor, updated: Tensor, start: Tensor, zeros: Tensor | None) -> Tensor:
    """Shorten the move from ``start`` to ``point`` if it is far longer than the update.

    While ``y`` is a subgradient at ``start``, a prox never lengthens a move. But the user may have
    changed the prox, and ``beta y`` can be huge. A convex set contains the shorter move.
    """
    rounding = _ROUNDING * torch.finfo(start.dtype).eps * norms(start)
    share = (norms(updated - start) + rounding) / norms(point - start)
    is_jump = share < 0.5
    if zeros is not None:  # A new mask has to be reached at once.
        is_jump &= ~start.masked_fill(~zeros, 0).any()
    return torch.where(is_jump, start.to(point).lerp(point, share.to(point)), point)


def prox_of_sum(
    terms: Sequence[SplitTerm], x: Tensor, t: Scalars, zeros: Tensor | None = None
) -> tuple[Tensor, list[Tensor]]:
    """Return the prox of ``t`` times the sum at ``x + t sum(y)``, and each term's new ``y``.

    ``zeros`` is a further constraint. Several take turns until they agree, which is Dykstra's
    method, and reads the device. A box comes last, so that its bounds hold exactly.
    """
    tolerance = torch.finfo(x.dtype).eps
    point = x if all(isinstance(term.penalty, Box) for term in terms) else widest(x)
    shifts = [t * term.memory.dual.to(point) for term in terms]  # type: ignore[union-attr]
    order = sorted(range(len(terms)), key=lambda index: isinstance(terms[index].penalty, Box))
    for _ in range(_MAX_SWEEPS):
        visited = [point]
        for index in order:
            shifted = point + shifts[index]
            point = terms[index].penalty._prox(shifted, t)
            shifts[index] = shifted - point
            visited.append(point)
        if zeros is not None:
            visited.append(point := point.masked_fill(zeros, 0))
        if len(visited) == 2:
            break
        gap = torch.stack([(other - point).abs().max() for other in visited[1:-1]]).max()
        if not gap > tolerance * point.abs().max() / point.numel() ** 0.5:
            break
    return point, [shift / t for shift in shifts]
