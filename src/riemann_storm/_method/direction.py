"""The second stage: the gradient estimate ``d``, the direction ``D``, and ``P D``."""

import torch
from torch import Tensor

from .._kernels import plain
from .._tensors import added, is_constant, sums
from . import jacobian, masking, preconditioner
from .block import Block
from .periodic_stats import collect_stats
from .plan import Plan, StepKind
from .stats import COLUMN


def compute(block: Block) -> None:
    """Update the gradient estimate, and give the block its direction ``P D``.

    A penalty's gradient stays out of the estimate. It has no noise to remove, and delaying it would
    keep entries from settling at zero. Only in a composite problem does a ``Composed`` term go
    through the momentum, because there it is most of the objective.
    """
    plan, composed = block.plan, block.composed_grad
    if block.state.previous is None:  # as after a change of schedule
        block.previous_gradient = None
    if not is_constant(plan.grad_scale, 1.0):
        block.gradient = block.gradient * (scale := block.layout.spread(plan.grad_scale))
        if block.previous_gradient is not None:
            block.previous_gradient = block.previous_gradient * scale
    if plan.kind is StepKind.PRIMAL_DUAL and composed is not None:
        block.gradient = block.gradient + composed
        if block.previous_gradient is not None:
            block.previous_gradient = block.previous_gradient + composed
    else:
        block.penalty_grad = added(block.penalty_grad, composed)

    if plan.kind is not StepKind.PRIMAL_DUAL:
        block.state.jacobian_diagonal = None
    if (is_plain := plan.kind is StepKind.PLAIN) and block.state.second_moment is not None:
        block.state.second_moment, block.state.whitening_blocks = None, [None]  # in a first step
    direction = _plain_direction(block, plan) if is_plain else _nesterov_direction(block, plan)
    # A term with a map needs the slope, and in a foreign metric every term has one.
    is_mapped = composed is not None or not (block.penalty_grad is None or block.geometry.embedded)
    block.penalty_grad = block.composed_grad = None  # Their memory is needed.
    if not is_plain:
        unscaled = direction.clone() if is_mapped else None
        _precondition_(block, plan, direction)
        block.slope = None if unscaled is None else sums(unscaled.mul_(direction))
    block.direction, block.direction_norm = direction, (norm := block.lengths(direction))
    block.write_stat(COLUMN.direction_norm, norm)
    if is_plain and is_mapped:
        block.slope = norm.square()


def _precondition_(block: Block, plan: Plan, direction: Tensor) -> None:
    preconditioner.apply_(block, direction, plan)
    # P leads out of the tangent space. Some retractions, and any under a mask, remove that part.
    if (zeros := block.masked) is not None:
        block.kernels.run(plain.mask_, direction, zeros)
    elif not block.is_ambient:
        block.tangent_(block.x, direction)


def _plain_direction(block: Block, plan: Plan) -> Tensor:
    """``D``, with one projection."""
    transported = plan.transported and block.geometry.compact
    if transported and not block.geometry.embedded:
        _drop_normal_parts(block)
        transported = False
    estimate, penalty_grad, gradient = block.state.estimate, block.penalty_grad, block.gradient
    if plan.collects_stats or (transported and block.previous_gradient is not None):
        total = tangent_with_penalty(block, block.x, gradient)
        if plan.collects_stats:
            collect_stats(block, total)
    if block.previous_gradient is not None and transported:
        estimate += _tangent_correction(block, plan, total)
        gradient = total if penalty_grad is None else total.sub_(penalty_grad)
    elif block.previous_gradient is not None:
        estimate += _limited(block, plan, gradient - block.previous_gradient, gradient, None)
    direction, weight = torch.empty_like(estimate), plan.momentum_weight
    block.kernels.run(plain.momentum_, direction, estimate, gradient, penalty_grad, weight=weight)
    _tangent_(block, block.x, direction, learn=True)
    if transported and penalty_grad is not None:
        plain.into(estimate, torch.sub, direction, penalty_grad)
    elif transported:
        estimate.copy_(direction)
    return direction


def _drop_normal_parts(block: Block) -> None:
    """This does the work of transport in a foreign metric, where ``tangent`` is no projection."""
    u = 0.0 if block.penalty_grad is None else block.penalty_grad
    without_normal, previous = block.geometry.without_normal, block.state.previous
    block.gradient = without_normal(block.x, block.gradient + u) - u
    if previous is not None and block.previous_gradient is not None:
        block.previous_gradient = without_normal(previous, block.previous_gradient + u) - u


def _nesterov_direction(block: Block, plan: Plan) -> Tensor:
    """``D`` with Nesterov momentum. This updates both moments, and takes the statistics."""
    run, total, penalty_grad = block.kernels.run, block.gradient, block.penalty_grad
    estimate, second_moment = block.state.estimate, block.state.second_moment
    if not (block.geometry.is_flat and penalty_grad is None and block.masked is None):
        # Replacing the gradient frees its copy, if it is one.
        total = block.gradient = tangent_with_penalty(block, block.x, total, learn=True)
    if plan.kind is StepKind.PRIMAL_DUAL:
        _tangent_(block, block.x, estimate, learn=False)

    if (sizes := _gradient_sizes(block, plan, total)) is not None:
        weight = plan.second_moment_weight
        run(plain.second_moment_, second_moment, sizes, weight=weight, resolution=plan.resolution)
    if plan.measures_slope:
        slopes = run(plain.slopes, total, estimate, penalty_grad, second_moment)
        block.write_stat(COLUMN.slope, slopes)
    if plan.collects_stats:
        collect_stats(block, total, plan.eps)
    if plan.collects_stats and not is_constant(plan.sign_adaptation, 0.0):
        run(
            plain.adapt_to_signs_,
            *(second_moment, total, estimate, penalty_grad),
            rate=plan.sign_adaptation,
            resolution=plan.resolution,
            persistence=plan.persistence,
        )

    if block.previous_gradient is not None:
        estimate += _tangent_correction(block, plan, total)
    direction = torch.empty_like(estimate)
    run(plain.nesterov_, direction, estimate, total, penalty_grad, weight=plan.momentum_weight)
    return direction


def _gradient_sizes(block: Block, plan: Plan, total: Tensor) -> Tensor | None:
    """What the second moment averages the squares of, or None if it stays as it is."""
    if is_constant(plan.second_moment_weight, 0.0):
        return None
    if plan.kind is StepKind.PRIMAL_DUAL:
        return total.hypot(jacobian.inverse_scale(block).mul_(plan.jacobian_weight))
    return total


def tangent_with_penalty(block: Block, x: Tensor, gradient: Tensor, learn: bool = False) -> Tensor:
    """``tangent(x, gradient + penalty_grad)``, as a new tensor."""
    total = gradient.clone() if block.penalty_grad is None else gradient + block.penalty_grad
    return _tangent_(block, x, total, learn)


def _tangent_(block: Block, x: Tensor, vector: Tensor, learn: bool) -> Tensor:
    if (zeros := block.masked) is not None:
        return masking.tangent_(block, zeros, x, vector, learn)
    return block.tangent_(x, vector)


def _tangent_correction(block: Block, plan: Plan, total: Tensor) -> Tensor:
    """The recursive correction from Riemannian gradients, of which ``total`` is the current one."""
    previous, gradient = block.state.previous, block.previous_gradient
    assert previous is not None and gradient is not None
    change = tangent_with_penalty(block, previous, gradient).neg_().add_(total)
    return _limited(block, plan, change, total, block.penalty_grad)


def _limited(
    block: Block, plan: Plan, change: Tensor, total: Tensor, penalty_grad: Tensor | None
) -> Tensor:
    """``c (g - g_previous)``, in place of that ``change``. ``g`` is ``total - penalty_grad``.

    ``c = min(1, max_correction |g - d| / |g - g_previous|)``, or 1 without that limit.
    """
    if plan.max_correction is None:
        return change
    noise = total - block.state.estimate
    noise_norm = block.kernels.norms(noise if penalty_grad is None else noise.sub_(penalty_grad))
    ratio = plan.max_correction * noise_norm / block.kernels.norms(change)
    return change.mul_(block.layout.spread(ratio.nan_to_num_(1.0).clamp_(max=1)))
