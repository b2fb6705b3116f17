"""One step of StoRADA-RM, on a block::

    u = prox of h*/w at (A(x) + beta y) / w                apply_penalties
    d = (1 - alpha) (d + c (g - g_previous)) + alpha g     compute_direction
    D = tangent(x, d + A'(x)^T u)                          compute_direction
    x = retract(x, -zeta P D)                              apply_update

A schedule supplies the numbers as a ``Plan``. Everything works in place, and nothing is read
from the device.
"""

import math

import torch
from torch import Tensor

from .._tensors import Scalars, add_scaled_, is_constant
from ..penalties import Term
from . import average, masking, preconditioner
from .block import Block
from .coupling import Coupling, couple
from .dual import DualWeights
from .periodic_stats import collect_stats
from .plan import Plan
from .stats import Stat


def take_step(block: Block, terms: list[Term], plan: Plan, remember: bool) -> None:
    """The whole step, less the parts that the block's schedule has already taken.

    With ``remember``, the point is kept for the next step's recursive momentum.
    """
    state = block.state
    if block.direction is None:
        if terms and block.penalty_grad is None:
            couplings, smoothing = couple(terms, [block], ()), block.layout.spread(plan.smoothing)
            apply_penalties(couplings, [DualWeights(smoothing, smoothing)] * len(couplings))
        update_duals(block, plan.dual_weight)
        compute_direction(block, plan)
    if remember:
        state.previous = (
            block.x.clone() if state.previous is None else state.previous.copy_(block.x)
        )
    else:
        state.previous = None
    apply_update(block, plan)
    average.include(block, plan.average_weight)
    for member in block.members:
        member.schedule_state.step += 1


def apply_penalties(couplings: list[Coupling], weights: list[DualWeights]) -> None:
    """Give each block its multipliers ``u`` and the penalty's gradient. This changes no state."""
    for coupling, weight in zip(couplings, weights, strict=True):
        multiplier = coupling.owner.multipliers[coupling.index] = coupling.multiplier(weight)
        for block, own in zip(coupling.blocks, coupling.vjp(multiplier), strict=True):
            block.penalty_grad = own if block.penalty_grad is None else block.penalty_grad + own


def update_duals(block: Block, weight: Scalars) -> None:
    """The dual step: each ``y`` moves towards its multiplier."""
    while block.multipliers:
        index, multiplier = block.multipliers.popitem()
        dual = block.state.duals[index].dual
        assert dual is not None
        dual.lerp_(multiplier, block.layout.spread(weight))


def compute_direction(block: Block, plan: Plan) -> None:
    """Update the gradient estimate, and give the block its direction ``P D``.

    The penalty's gradient stays out of the estimate. It has no noise to remove, and delaying it
    would keep entries from settling at zero.
    """
    if not is_constant(plan.grad_scale, 1.0):
        block.gradient = block.gradient * (scale := block.layout.spread(plan.grad_scale))
        if block.previous_gradient is not None:
            block.previous_gradient = block.previous_gradient * scale
    if (second_moment := block.state.second_moment) is None:
        block.direction = _plain_direction(block, plan)
        return
    eps = block.layout.spread(plan.eps)
    block.direction = direction = _nesterov_direction(block, plan, second_moment, eps)
    block.penalty_grad = None  # its memory is needed
    preconditioner.apply_(block, direction, plan, eps)
    # P leads out of the tangent space. Some retractions, and any under a mask, remove that part.
    if (zeros := block.masked) is not None:
        direction.mul_(masking.free_entries(zeros, direction))
    elif not block.geometry.retracts_ambient_update:
        block.tangent_(block.x, direction)


def _plain_direction(block: Block, plan: Plan) -> Tensor:
    """``D``, with one projection."""
    estimate, penalty_grad, gradient = block.state.estimate, block.penalty_grad, block.gradient
    transported = plan.transported and block.geometry.compact
    if plan.collects_stats or (transported and block.previous_gradient is not None):
        total = tangent_with_penalty(block, block.x, gradient)
        if plan.collects_stats:
            collect_stats(block, total)
    if block.previous_gradient is not None and transported:
        gradient = _without_penalty(block, plan, total)
    elif block.previous_gradient is not None:
        _correct_estimate(block, gradient, gradient - block.previous_gradient, plan.max_correction)
    estimate.lerp_(gradient, block.layout.spread(plan.momentum_weight))

    if not transported:
        return tangent_with_penalty(block, block.x, estimate, learn=True)
    if penalty_grad is not None:
        estimate += penalty_grad
    direction = _tangent_(block, block.x, estimate, learn=True).clone()
    if penalty_grad is not None:
        estimate -= penalty_grad
    return direction


def _nesterov_direction(block: Block, plan: Plan, second_moment: Tensor, eps: Scalars) -> Tensor:
    """``D`` with Nesterov momentum: the estimate as it would be after one more such batch."""
    estimate, penalty_grad, spread = block.state.estimate, block.penalty_grad, block.layout.spread
    # Replacing the gradient frees its copy, if it is one.
    total = block.gradient = tangent_with_penalty(block, block.x, block.gradient, learn=True)
    preconditioner.update_second_moment(second_moment, total, spread(plan.second_moment_weight))
    if plan.collects_stats:
        collect_stats(block, total, eps)
        if not is_constant(plan.sign_adaptation, 0.0):
            preconditioner.adapt_to_signs(
                second_moment, total, _with_penalty(block, estimate), spread(plan.sign_adaptation)
            )
    gradient, weight = _without_penalty(block, plan, total), spread(plan.momentum_weight)
    direction = gradient.lerp_(estimate.lerp_(gradient, weight), 1 - weight)
    return direction if penalty_grad is None else direction.add_(penalty_grad)


def tangent_with_penalty(block: Block, x: Tensor, gradient: Tensor, learn: bool = False) -> Tensor:
    """``tangent(x, gradient + penalty_grad)``, as a new tensor."""
    return _tangent_(block, x, _with_penalty(block, gradient), learn)


def _with_penalty(block: Block, gradient: Tensor) -> Tensor:
    return gradient.clone() if block.penalty_grad is None else gradient + block.penalty_grad


def _tangent_(block: Block, x: Tensor, vector: Tensor, learn: bool) -> Tensor:
    if (zeros := block.masked) is not None:
        return masking.tangent_(block, zeros, x, vector, learn)
    return block.tangent_(x, vector)


def _without_penalty(block: Block, plan: Plan, total: Tensor) -> Tensor:
    """Take the penalty's gradient out of ``total``, and apply any recursive correction."""
    previous, change = block.state.previous, None
    if block.previous_gradient is not None and previous is not None:
        change = tangent_with_penalty(block, previous, block.previous_gradient).neg_().add_(total)
    gradient = total if block.penalty_grad is None else total.sub_(block.penalty_grad)
    if change is not None:
        _correct_estimate(block, gradient, change, plan.max_correction)
    return gradient


def _correct_estimate(
    block: Block, gradient: Tensor, change: Tensor, max_correction: float | None
) -> None:
    """Add ``c (g - g_previous)`` to the estimate, overwriting that ``change``.

    ``c = min(1, max_correction |g - d| / |g - g_previous|)``, or 1 without that limit.
    """
    layout, estimate = block.layout, block.state.estimate
    if max_correction is not None:
        ratio = max_correction * layout.norms(gradient - estimate) / layout.norms(change)
        change *= layout.spread(ratio.nan_to_num_(1.0).clamp_(max=1))
    estimate += change


def apply_update(block: Block, plan: Plan) -> None:
    """Move ``x`` against the block's direction, which this overwrites."""
    geometry, layout, x, direction = block.geometry, block.layout, block.x, block.direction
    assert direction is not None
    if is_constant(plan.max_update_norm, math.inf):
        factor = layout.spread(-plan.step_size)
    else:
        block.write_stat(Stat.DIRECTION_NORM, norm := block.lengths(direction))
        if plan.clips_penalty_grad and block.penalty_grad is not None:
            penalty_norm = layout.norms(block.penalty_grad)
            block.write_stat(Stat.PENALTY_GRAD_NORM, penalty_norm)
            norm = torch.maximum(norm, penalty_norm)
        factor = norm.clamp_min_(plan.clip_threshold).reciprocal_().mul_(-plan.max_update_norm)
        factor = geometry.clip_per_point(x, direction, layout.spread(factor), plan.norm_bound)
    block.penalty_grad = None
    if not is_constant(plan.weight_decay_factor, 1.0):
        x.mul_(layout.spread(plan.weight_decay_factor))
    if (zeros := block.masked) is not None:
        add_scaled_(x, direction, factor)
        masking.restore_(block, zeros)
    elif geometry.is_flat:
        add_scaled_(x, direction, factor)
    else:
        _retract_(block, direction.mul_(factor))


def _retract_(block: Block, moves: Tensor) -> None:
    geometry = block.geometry
    is_ambient = geometry.retracts_ambient_update and block.state.second_moment is not None
    for part, x, own in block.layout.stacks(block.x, moves):
        plans = [member.plan for member in block.members[part.members]]
        norm_bound = max(plan.norm_bound for plan in plans)
        error = max(plan.orthogonality_error for plan in plans)
        if is_ambient:
            errors = geometry.retract_ambient_(x, own, norm_bound, error)
            block.write_stat(Stat.ORTHOGONALITY_ERROR, errors, part)
        elif norm_bound > 0:  # even a move of zero would change the last bits
            geometry.retract_(x, own, norm_bound, error)
    if is_ambient:
        block.share_stats()
