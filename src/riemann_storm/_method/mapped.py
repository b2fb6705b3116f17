"""The multiplier of a term with a map, whose ``beta`` follows what updates do to ``A(x)``.

Near a kink the smoothed term is a spring of stiffness ``1 / beta``. An update ``dx`` along the
direction ``D`` lowers the objective by ``-<D, dx>``, and loads that spring by ``|dA|^2 / beta``,
counting only the entries on a kink. The step is stable while the two are comparable. That gives
``beta`` in the right units, whatever the preconditioner, the metric or the map's Jacobian.
"""

import torch
from torch import Tensor

from .._kernels import plain as kernels
from .._tensors import Scalars, norms, spread
from . import constraint_scale
from .coupling import DualWeights, MappedCoupling
from .plan import MappedPlan
from .stats import COLUMN

#: The statistics of the dual step.
COLUMNS = slice(COLUMN.dual_movement, COLUMN.dual_swing + 1)
# The first beta smooths the term over this share of A(x). Each round of the search for it can
# lower it by the same factor.
_FIRST_WIDTH, _SEARCH_ROUNDS = 1e-3, 8
# This stands for no smoothing, and A(x) over it still fits in float32.
_LEAST = 1e-20
# If the user edits the weights, A(x) jumps for no reason that the update knows of.
_MAX_GROWTH = 10.0


def multiplier(coupling: MappedCoupling, plan: MappedPlan) -> tuple[Tensor, list[Tensor]]:
    """Update the term's ``beta``, and return its multiplier with the gradients that go with it."""
    owner = coupling.owner
    begin(coupling, plan)
    # A plain term's zeros must stay inside the smoothed zone, however few they are.
    min_share = 1.0 if coupling.is_plain else plan.min_kink_share
    scale = len(owner.state.duals) * plan.smoothing_scale
    beta, share = _update_smoothing(coupling, scale, min_share, plan.smoothing_decay)

    u = coupling.multiplier(weights := coupling.weights())
    u = constraint_scale.with_slack(coupling, u, weights.total)
    gradients = coupling.vjp(u)
    is_unclipped: Scalars = 1.0
    is_met: Scalars = 1.0
    if (outside := constraint_scale.violation(coupling)) is not None:
        limits = plan.dual_growth, plan.fallback_grad_norm
        factor = constraint_scale.clip_factor(coupling, u, gradients, *limits)
        factor.masked_fill_(is_met := ~outside.any(), 1)
        u, gradients, is_unclipped = factor * u, [factor.to(g) * g for g in gradients], factor == 1
    if owner.plan.is_inner:
        return u, gradients

    change = norms(u - coupling.dual).square_()
    swing = (change / norms(u).square_()).nan_to_num_(0, 0, 0)
    # While a constraint's multiplier is clipped, it is the weights that lag. And since no bound
    # stops its swings, a falling rate would only widen them.
    found = [is_unclipped * plan.dual_weight * beta * change, share, is_met * swing]
    columns = owner.state.step_stats[:, COLUMNS]  # The term that is furthest from settling counts.
    columns.copy_(torch.maximum(columns, torch.stack(found, 1)))
    return u, gradients


def begin(coupling: MappedCoupling, plan: MappedPlan) -> None:
    """Give the term its first ``beta``, unless it has one."""
    if coupling.memory.smoothing is None:
        coupling.memory.smoothing = _first_smoothing(coupling, plan.fallback_grad_norm)


def _update_smoothing(
    coupling: MappedCoupling, scale: float, min_share: float, decay: float
) -> tuple[Tensor, Tensor]:
    """Replace the term's ``beta``, and return it with the share of ``dA`` that was on kinks.

    ``beta`` is ``scale`` times the estimate above, with ``min_share`` added to that share. A smooth
    update hides the map's steep directions. So the ratio of ``beta`` to the step size is
    remembered, and falls by at most the factor ``decay``.
    """
    memory, image = coupling.memory, coupling.image
    assert memory.smoothing is not None
    beta, last, memory.last_image = memory.smoothing, memory.last_image, image.clone()
    nothing = torch.zeros_like(beta)
    if last is None:
        return beta, nothing

    # The dual step follows A(x) at the rate 1 / beta on a kink, and elsewhere not at all.
    weights, change = coupling.weights(), image - last
    before = coupling.penalty._dual_step(
        kernels.dual_point(coupling.dual, last, *weights), weights.total
    )
    followed, moved = (coupling.multiplier(weights) - before).mul_(change).sum(), norms(change)
    share = (beta * followed / moved / moved).nan_to_num_(0, 0, 0).clamp_(0, 1)

    descent, step_size = (
        _total(coupling, stat, beta) for stat in (COLUMN.descent, COLUMN.step_size)
    )
    wanted = scale * (share + min_share) * (moved / descent) * (moved / step_size)
    old = nothing if memory.smoothing_ratio is None else memory.smoothing_ratio
    is_known = wanted.nan_to_num_(0, 0, 0) > 0
    ratio = torch.where(old > 0, wanted.clamp(decay * old, _MAX_GROWTH * old), wanted)
    owner = coupling.owner
    if coupling.is_plain and (stretch := owner.geometry.most_stretch(owner.x)) is not None:
        ratio = ratio.minimum(scale * stretch)  # That is stable, and more lets zeros escape.
    memory.smoothing_ratio = torch.where(is_known, ratio, old)
    memory.smoothing = torch.where(is_known, ratio * step_size, beta).clamp_(_LEAST, 1 / _LEAST)
    return memory.smoothing, share


def _first_smoothing(coupling: MappedCoupling, fallback_norm: float) -> Tensor:
    """Return a ``beta`` so small that the multiplier is nearly a subgradient at ``A(x)``.

    A constraint that is violated has no subgradient. Its gradient starts as large as the rest.
    """
    image = coupling.image
    width = _FIRST_WIDTH * norms(image)
    beta = torch.ones_like(width)
    for _ in range(_SEARCH_ROUNDS):
        multiplier = coupling.multiplier(DualWeights(*[spread(beta, image)] * 2))
        beta = (width / norms(multiplier)).nan_to_num_(0, 0, 0).clamp_min_(_LEAST)
    if (outside := constraint_scale.violation(coupling)) is None:
        return beta
    balanced = constraint_scale.balanced_smoothing(coupling, outside, fallback_norm)
    return torch.where(balanced > 0, balanced, beta)


def _total(coupling: MappedCoupling, stat: int, like: Tensor) -> Tensor:
    first, *others = (block.state.step_stats[:, stat].to(like) for block in coupling.blocks)
    return sum(others, first)
