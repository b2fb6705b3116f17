"""How far the weights are from a stationary point."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._method import direction, masking
from ..._method.block import Block
from ..._tensors import added, norms
from ..setup.groups import Group
from ..setup.param_state import OptimizerState
from .snapshots import BoundTerm, View, snapshots

# The search for the best multipliers ends once they change by this share of the residual.
_SETTLED, _MOST_ROUNDS = 1e-3, 200
_POWER_ROUNDS = 10


class Residuals(NamedTuple):
    """``Stationarity``, and the norm of all ``A(x)``, which has the units of its gap."""

    gradient: float
    gap: float
    image_norm: float


def measure(
    groups: list[Group], states: OptimizerState, view: View, best_multipliers: bool
) -> Residuals:
    """Without ``best_multipliers``, the subgradients are those that the next step would take."""
    gradients: list[float] = []
    gaps: list[float] = []
    images: list[float] = []
    for snapshot in (own for group in groups for own in snapshots(group, states, view)):
        for coupling, weights in snapshot.terms:
            images.append(norms(coupling.image).item())
            if not (best_multipliers and coupling.is_plain):
                coupling.add_gradients(coupling.vjp(multiplier := coupling.multiplier(weights)))
                gaps.append(norms(coupling.gap(weights, multiplier)).item())
        for block in snapshot.iterates:
            # In a composite problem, the estimate includes the gradient of a Composed term.
            if view is View.GRAD or not getattr(block.schedule_state, "composite_rate", 0):
                block.penalty_grad = added(block.penalty_grad, block.composed_grad)
            if best_multipliers and (terms := snapshot.plain_terms(block)):
                gaps += _add_best_multipliers(block, terms)
            if view is View.GRAD and block.masked is not None and block.geometry.compact:
                total = block.gradient + (0 if block.penalty_grad is None else block.penalty_grad)
                block.state.mask_multiplier = masking.exact_multiplier(block, block.masked, total)
            residual = direction.tangent_with_penalty(block, block.x, block.gradient)
            gradients += block.lengths(residual).tolist()
    if not gradients and view is View.GRAD:
        raise RuntimeError("stationarity(use_grad=True) found no .grad. Call backward() first.")
    if not gradients:
        raise RuntimeError("stationarity() needs a gradient estimate. Call step() first.")
    return Residuals(math.hypot(*gradients), math.hypot(*gaps), math.hypot(*images))


def _add_best_multipliers(block: Block, terms: Sequence[BoundTerm]) -> list[float]:
    """Give the block the subgradients that best cancel its gradient, and return each term's gap.

    The dual variables know only the minibatches. These multipliers instead solve the dual of a
    proximal gradient step in the tangent space, by the accelerated proximal gradient method.
    """
    # That step has the optimizer's own length. Over beta, small entries would count as zeros.
    share = block.plan.dual_weight or 1.0
    bound = [(coupling.penalty, share * weights.total) for coupling, weights in terms]
    rest, time = block.penalty_grad, 1 / (len(terms) * _stretch(block))
    found = ahead = torch.stack([coupling.dual for coupling, _ in terms])
    for round_ in range(_MOST_ROUNDS):
        block.penalty_grad = added(rest, ahead.sum(0))
        pull = direction.tangent_with_penalty(block, block.x, block.gradient).mul_(time)
        pairs = zip(bound, ahead, strict=True)
        new = torch.stack([h._dual_step(y + block.x / w - pull, w) for (h, w), y in pairs])
        change, ahead, found = new - ahead, new + round_ / (round_ + 3) * (new - found), new
        if not change.norm() > _SETTLED * pull.norm():
            break
    block.penalty_grad = added(rest, found.sum(0))
    return [norms(w * (pull + own)).item() for (_, w), own in zip(bound, change, strict=True)]


def _stretch(block: Block) -> Tensor | float:
    """A little over the most by which the metric lengthens a gradient, by the power method."""
    if block.geometry.embedded:
        return 1.0
    vector = torch.arange(block.x.numel(), device=block.x.device).view(block.x.shape)
    vector = vector.to(block.x).square_().cos_()  # This is as good as a random start.
    for _ in range(_POWER_ROUNDS):
        vector = block.geometry.tangent(block.x, vector / norms(vector)[0])
    return 1.5 * norms(vector)[0].nan_to_num_(1.0)
