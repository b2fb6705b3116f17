"""The size of the multiplier of a constraint that does not act by splitting.

Outside its set a constraint has no subgradient, and its multiplier ``distance / beta`` has no
bound. Left alone it would drown the loss. But at a solution its gradient only cancels the rest of
the objective's, so it never needs to be much larger than that.
"""

import torch
from torch import Tensor

from .._tensors import Scalars, norms
from .coupling import Coupling, MappedCoupling

# The most that a violated constraint's gradient may be, over the rest of the objective's.
_MAX_RATIO = 4.0
# A prox that stands in for the projection on its domain may still shrink by a trace.
_NEGLIGIBLE = 1e-20
# The constraint counts as met if moving the weights by this share of their norm would meet it.
_TOLERANCE = 1e-3


def violation(coupling: Coupling) -> Tensor | None:
    """Return ``A(x)`` less its projection on the domain of ``h``, unless that is everything."""
    if (inside := coupling.penalty._into_domain(coupling.image)) is coupling.image:
        return None
    outside = coupling.image - inside.to(coupling.image)
    return outside.masked_fill_(outside.abs() < _NEGLIGIBLE, 0)


def with_slack(coupling: Coupling, multiplier: Tensor, beta: Scalars) -> Tensor:
    """Return the multiplier for the larger set of the points within the plan's ``slack`` of it.

    A prox that is finite at ``A(x)`` is left as it is, since it may be no constraint at all.
    """
    if not (slack := coupling.owner.plan.slack) or (outside := violation(coupling)) is None:
        return multiplier
    excess = 1 - slack * norms(coupling.image)[0] / (beta * norms(multiplier)[0])
    return multiplier * excess.nan_to_num_(0, 0, 0).clamp_(min=0).where(outside.any(), 1)


def unmet_by(coupling: MappedCoupling) -> float:
    """Return the largest distance of an entry of ``A(x)`` from its set, or 0 within the tolerance.

    ``A(x)`` has units of its own, so a step of Newton's method turns them into those of ``x``.
    """
    if (outside := violation(coupling)) is None or not outside.any():
        return 0.0
    length = norms(outside)
    distance = length / _joint_norm(coupling.vjp(outside / length), outside)
    size = _joint_norm([block.x for block in coupling.blocks], outside)
    return outside.abs().max().item() if distance > _TOLERANCE * size else 0.0


def balanced_smoothing(coupling: MappedCoupling, outside: Tensor, fallback: float) -> Tensor:
    """Return the ``beta`` at which the constraint's gradient is as large as the rest, or 0.

    ``fallback`` stands in for the rest's norm if it has no gradient, as at its own minimum.
    """
    return _joint_norm(coupling.vjp(outside), outside) / _rest_norm(coupling, fallback)


def clip_factor(
    coupling: MappedCoupling,
    multiplier: Tensor,
    gradients: list[Tensor],
    growth: float,
    fallback: float,
) -> Tensor:
    """Return the factor on a multiplier and its ``gradients`` while the constraint is violated.

    The multiplier may always exceed the dual variable by the share ``growth``, so that it can reach
    any size.
    """
    by_gradient = _MAX_RATIO * _rest_norm(coupling, fallback) / _joint_norm(gradients, multiplier)
    by_dual = (1 + growth) * norms(coupling.dual) / norms(multiplier)
    return torch.fmax(by_gradient, by_dual).clamp_(max=1)[0]


def _rest_norm(coupling: MappedCoupling, fallback: float) -> Tensor:
    """The size of the gradients that the blocks have so far."""
    parts = (g for b in coupling.blocks for g in (b.gradient, b.penalty_grad, b.composed_grad))
    norm = _joint_norm([part for part in parts if part is not None], coupling.image)
    return norm.masked_fill_(norm == 0, fallback)


def _joint_norm(stacks: list[Tensor], like: Tensor) -> Tensor:
    return norms(torch.cat([norms(stack).to(like) for stack in stacks])[None])
