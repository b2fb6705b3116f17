"""``beta`` for a term with a map, from what the last update did to ``A(x)``.

Near a kink the smoothed term is a spring of stiffness ``1 / beta``. An update ``dx`` along the
direction ``D`` lowers the objective by ``-<D, dx>``, and loads that spring by ``|dA|^2 / beta``,
counting only the entries on a kink. The step is stable while the two are comparable. That gives
``beta`` in the right units, whatever the preconditioner, the metric or the map's Jacobian.
"""

import torch
from torch import Tensor

from .._tensors import norms, spread
from . import constraint_scale
from .coupling import MappedCoupling
from .dual import DualWeights, ascended
from .stats import Stat

# The first beta smooths the term over this share of A(x). Each round of the search for it can
# lower it by the same factor.
_FIRST_WIDTH, _SEARCH_ROUNDS = 1e-3, 8
# This stands for no smoothing, and A(x) over it still fits in float32.
_LEAST = 1e-20
# If the user edits the weights, A(x) jumps for no reason that the update knows of.
_MAX_GROWTH = 10.0


def update_smoothing(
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
    before = coupling.penalty._dual_step(ascended(coupling.dual, last, weights), weights.total)
    followed, moved = (coupling.multiplier(weights) - before).mul_(change).sum(), norms(change)
    share = (beta * followed / moved / moved).nan_to_num_(0, 0, 0).clamp_(0, 1)

    descent, step_size = (_total(coupling, stat, beta) for stat in (Stat.DESCENT, Stat.STEP_SIZE))
    wanted = scale * (share + min_share) * (moved / descent) * (moved / step_size)
    old = nothing if memory.smoothing_ratio is None else memory.smoothing_ratio
    is_known = wanted.nan_to_num_(0, 0, 0) > 0
    ratio = torch.where(old > 0, wanted.clamp(decay * old, _MAX_GROWTH * old), wanted)
    memory.smoothing_ratio = torch.where(is_known, ratio, old)
    memory.smoothing = torch.where(is_known, ratio * step_size, beta).clamp_(_LEAST, 1 / _LEAST)
    return memory.smoothing, share


def first_smoothing(coupling: MappedCoupling, fallback_norm: float) -> Tensor:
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


def _total(coupling: MappedCoupling, stat: Stat, like: Tensor) -> Tensor:
    first, *others = (block.state.step_stats[:, stat].to(like) for block in coupling.blocks)
    return sum(others, first)
