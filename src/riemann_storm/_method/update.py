"""One step of StoRADA-RM, on a block::

    u = prox of h*/w at (A(x) + beta y) / w                apply_penalties
    d = (1 - alpha) (d + c (g - g_previous)) + alpha g     compute_direction
    D = tangent(x, d + A'(x)^T u)                          compute_direction
    x = retract(x, -zeta P D)                              apply_update

A schedule supplies the numbers as a ``Plan``. Everything works in place, and nothing is read
from the device.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._tensors import Scalars, add_scaled_, added, is_constant, lerp_into, norms, root, sums
from ..geometry import Stiefel
from ..penalties import Term
from . import average, jacobian, masking, preconditioner, splitting
from .block import Block, Piece
from .coupling import Coupling, couple
from .dual import DualWeights
from .periodic_stats import Collector, collect_stats
from .plan import Plan
from .stats import Stat

# An update leaves errors of about this many times the weights' machine epsilon.
_ROUNDING = 2.0


def take_step(block: Block, terms: list[Term], plan: Plan, remember: bool) -> None:
    """The whole step, less the parts that the block's schedule has already taken.

    With ``remember``, the point is kept for the next step's recursive momentum.
    """
    state = block.state
    if block.direction is None:
        if terms and block.penalty_grad is None and block.composed_grad is None:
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


def detach_for_iterations(blocks: Sequence[Block]) -> None:
    """Give the blocks copies of all that ``iterate`` writes into, so the step can still fail."""
    for block in blocks:
        state = block.state
        block.last_estimate, state.estimate = state.estimate, state.estimate.clone()
        for memory in state.duals:
            memory.dual = None if memory.dual is None else memory.dual.clone()


def iterate(block: Block, plan: Plan) -> None:
    """One more update from the same gradient of the loss, once the penalties have been applied."""
    gradients = block.gradient, block.previous_gradient
    block.x, block.previous_gradient = block.x.clone(), None
    block.members[0].plan = plan
    update_duals(block, plan.dual_weight)
    compute_direction(block, plan)
    apply_update(block, plan)
    block.direction, (block.gradient, block.previous_gradient) = None, gradients


def apply_penalties(couplings: list[Coupling], weights: list[DualWeights]) -> None:
    """Give each block its multipliers ``u`` and the penalty's gradient. This changes no state."""
    for coupling, weight in zip(couplings, weights, strict=True):
        multiplier = coupling.owner.multipliers[coupling.index] = coupling.multiplier(weight)
        add_penalty_grads(coupling, coupling.vjp(multiplier))


def add_penalty_grads(coupling: Coupling, gradients: list[Tensor]) -> None:
    """Add a term's gradient to that of each of its blocks."""
    for block, own in zip(coupling.blocks, gradients, strict=True):
        if coupling.is_plain:
            block.penalty_grad = added(block.penalty_grad, own)
        else:
            block.composed_grad = added(block.composed_grad, own)


def update_duals(block: Block, weight: Scalars) -> None:
    """The dual step: each ``y`` moves towards its multiplier."""
    while block.multipliers:
        index, multiplier = block.multipliers.popitem()
        dual = block.state.duals[index].dual
        assert dual is not None
        dual.lerp_(multiplier, block.layout.spread(weight))


def compute_direction(block: Block, plan: Plan) -> None:
    """Update the gradient estimate, and give the block its direction ``P D``.

    A penalty's gradient stays out of the estimate. It has no noise to remove, and delaying it would
    keep entries from settling at zero. Only in a composite problem does a ``Composed`` term go
    through the momentum, because there it is most of the objective.
    """
    if block.state.previous is None:  # as after a change of schedule
        block.previous_gradient = None
    if not is_constant(plan.grad_scale, 1.0):
        block.gradient = block.gradient * (scale := block.layout.spread(plan.grad_scale))
        if block.previous_gradient is not None:
            block.previous_gradient = block.previous_gradient * scale
    composed, block.composed_grad = block.composed_grad, None
    if plan.jacobian_weight and composed is not None:
        block.gradient = block.gradient + composed
        if block.previous_gradient is not None:
            block.previous_gradient = block.previous_gradient + composed
    else:
        block.penalty_grad = added(block.penalty_grad, composed)

    if (second_moment := block.state.second_moment) is None:
        block.direction = _plain_direction(block, plan)
        if composed is not None or (block.penalty_grad is not None and not block.geometry.embedded):
            block.slope = block.lengths(block.direction).square_()
        return
    eps = block.layout.spread(plan.eps)
    block.direction = direction = _nesterov_direction(block, plan, eps)
    block.penalty_grad = None  # its memory is needed
    unscaled = None if composed is None else direction.clone()
    if plan.jacobian_weight:
        if plan.point_damping < 1 and isinstance(block.geometry, Stiefel):
            preconditioner.whiten_points_(block.geometry, direction, plan.point_damping)
        direction.div_(root(second_moment).add_(eps))
    else:
        preconditioner.apply_(block, direction, plan, eps)
    # P leads out of the tangent space. Some retractions, and any under a mask, remove that part.
    if (zeros := block.masked) is not None:
        direction.mul_(masking.free_entries(zeros, direction))
    elif not _is_ambient(block, plan):
        block.tangent_(block.x, direction)
    if unscaled is not None:
        block.slope = sums(unscaled.mul_(direction))


def _is_ambient(block: Block, plan: Plan) -> bool:
    """Whether the retraction removes the update's normal part. Long updates are projected."""
    is_preconditioned = block.state.second_moment is not None and not plan.jacobian_weight
    return is_preconditioned and block.geometry.retracts_ambient_update


def _plain_direction(block: Block, plan: Plan) -> Tensor:
    """``D``, with one projection."""
    estimate, penalty_grad, gradient = block.state.estimate, block.penalty_grad, block.gradient
    transported = plan.transported and block.geometry.compact
    if plan.collects_stats or (transported and block.previous_gradient is not None):
        total = tangent_with_penalty(block, block.x, gradient)
        if plan.collects_stats:
            collect_stats(block, total)
    if block.previous_gradient is not None and transported:
        estimate += _tangent_correction(block, plan, total)
        gradient = total if penalty_grad is None else total.sub_(penalty_grad)
    elif block.previous_gradient is not None:
        estimate += _limited(block, plan, gradient - block.previous_gradient, gradient, None)
    estimate.lerp_(gradient, block.layout.spread(plan.momentum_weight))

    if not transported:
        return tangent_with_penalty(block, block.x, estimate, learn=True)
    if penalty_grad is not None:
        estimate += penalty_grad
    direction = _tangent_(block, block.x, estimate, learn=True).clone()
    if penalty_grad is not None:
        estimate -= penalty_grad
    return direction


def _nesterov_direction(block: Block, plan: Plan, eps: Scalars) -> Tensor:
    """``D`` with Nesterov momentum: the estimate as it would be after one more such batch.

    This updates both moments and takes the statistics, all in one pass over the block.
    """
    total, buffer = block.gradient, block.layout.buffers.direction
    if block.geometry.is_flat and block.penalty_grad is None and block.masked is None:
        out = torch.empty_like(total) if buffer is None else buffer  # It may be the user's own.
    else:  # Replacing the gradient frees its copy, if it is one.
        total, out = tangent_with_penalty(block, block.x, total, learn=True, out=buffer), None
        block.gradient = total
    if plan.jacobian_weight:
        _tangent_(block, block.x, block.state.estimate, learn=False)
    layout, sizes, correction = block.layout, _gradient_sizes(block, plan, total), None
    if block.previous_gradient is not None:
        correction = _tangent_correction(block, plan, total)
    weight, square_weight = map(layout.spread, (plan.momentum_weight, plan.second_moment_weight))
    collector = Collector(block, eps) if plan.collects_stats else None
    sign_rate = layout.spread(plan.sign_adaptation) if plan.collects_stats else 0.0
    resolution = layout.spread(plan.resolution)
    measures_slope, slopes = any(member.plan.measures_slope for member in block.members), None

    for piece, own_sizes, own_correction, own_out in block.pieces(total, sizes, correction, out):
        if own_sizes is not None:
            preconditioner.update_second_moment(
                piece.second_moment, own_sizes, square_weight, resolution
            )
        if measures_slope:
            slopes = added(slopes, _slopes(piece))
        if collector is not None:
            collector.add(piece)
        if not is_constant(sign_rate, 0.0):
            preconditioner.adapt_to_signs(
                piece, sign_rate, resolution, layout.spread(plan.persistence)
            )
        _apply_momentum_(piece, own_correction, weight, own_out)

    if slopes is not None:
        block.write_stat(Stat.SLOPE, layout.total(slopes))
    if collector is not None:
        collector.write()
    return total if out is None else out


def _gradient_sizes(block: Block, plan: Plan, total: Tensor) -> Tensor | None:
    """What the second moment averages the squares of, or None if it stays as it is."""
    if is_constant(plan.second_moment_weight, 0.0):
        return None
    if plan.jacobian_weight:
        return total.hypot(jacobian.inverse_scale(block).mul_(plan.jacobian_weight))
    return total


def _apply_momentum_(
    piece: Piece, correction: Tensor | None, weight: Scalars, out: Tensor | None
) -> None:
    """Update the estimate, and write ``D`` into ``out``, or with None over the gradient.

    The penalty's part is not delayed. A block that has one always owns its gradient.
    """
    gradient, estimate, penalty_grad = piece.gradient, piece.estimate, piece.penalty_grad
    if penalty_grad is not None:
        gradient -= penalty_grad
    if correction is not None:
        estimate += correction
    lerp_into(out, gradient, estimate.lerp_(gradient, weight), 1 - weight)
    if penalty_grad is not None:
        gradient += penalty_grad


def _slopes(piece: Piece) -> Tensor:
    """``<F, S D>`` for each row, where the unwhitened ``S D`` stands in for the last direction."""
    scale = piece.second_moment.add(preconditioner.EPS**2).rsqrt_()
    return sums(scale.mul_(added(piece.estimate, piece.penalty_grad)).mul_(piece.gradient))


def tangent_with_penalty(
    block: Block, x: Tensor, gradient: Tensor, learn: bool = False, out: Tensor | None = None
) -> Tensor:
    """``tangent(x, gradient + penalty_grad)``, in ``out`` or else as a new tensor."""
    if block.penalty_grad is not None:
        total = torch.add(gradient, block.penalty_grad, out=out)
    else:
        total = gradient.clone() if out is None else out.copy_(gradient)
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
    layout, noise = block.layout, total - block.state.estimate
    noise_norm = layout.norms(noise if penalty_grad is None else noise.sub_(penalty_grad))
    ratio = plan.max_correction * noise_norm / layout.norms(change)
    return change.mul_(layout.spread(ratio.nan_to_num_(1.0).clamp_(max=1)))


def apply_update(block: Block, plan: Plan) -> None:
    """Move ``x`` against the block's direction, which this overwrites."""
    geometry, layout, x, direction = block.geometry, block.layout, block.x, block.direction
    assert direction is not None
    if is_constant(plan.max_update_norm, math.inf):
        size, norm = -plan.step_size, block.state.step_stats[:, Stat.DIRECTION_NORM]
        factor = layout.spread(size)
    else:
        block.write_stat(Stat.DIRECTION_NORM, norm := block.lengths(direction))
        size = torch.div(-plan.max_update_norm, norm.clamp_min(plan.clip_threshold))
        if block.slope is not None:
            _measure_descent(block, block.slope, -size, norm)
        factor = geometry.clip_per_point(x, direction, layout.spread(size), plan.norm_bound)
    block.penalty_grad = block.slope = None
    start = x.clone() if _corrects_update(block) else None
    if geometry.is_flat and is_constant(plan.weight_decay_factor, 1.0):
        add_scaled_(x, direction, factor)
        length = (size * norm).abs_()
    elif geometry.is_flat:
        add_scaled_(direction.mul_(factor), x, layout.spread(plan.weight_decay_factor - 1))
        length = layout.norms(direction)
        x += direction
    elif block.masked is not None:
        add_scaled_(x, direction, factor)
    elif geometry.embedded:
        _retract_(block, direction.mul_(factor), _is_ambient(block, plan))
    else:
        length = block.lengths(direction.mul_(factor))
        _retract_(block, direction, is_ambient=False)
    if (zeros := block.masked) is not None:
        masking.restore_(block, zeros)
    if start is not None:
        if block.constraints:
            failed = splitting.project_(block.constraints, x, start, plan.smoothing, zeros)
            block.write_stat(Stat.VIOLATION, failed)
        if block.start is not None and block.start is not x:
            start.copy_(block.start)
        length = layout.norms(start.sub_(x))
    block.write_stat(Stat.MOVE_NORM, length)


def _corrects_update(block: Block) -> bool:
    """Whether ``x`` does more than take one update, so that its move has to be measured."""
    is_replaced = block.start is not None and block.start is not block.x
    is_pruned = any(member.newly_pruned for member in block.members)
    is_projected = block.geometry.compact or bool(block.constraints)
    return block.geometry.embedded and (is_projected or is_pruned or is_replaced)


def _measure_descent(
    block: Block, slope: Tensor, step_size: Tensor, direction_norm: Tensor
) -> None:
    """Save what ``smoothing.py`` needs. No update counts as shorter than the rounding of ``x``."""
    x, second_moment = block.x, block.state.second_moment
    if not block.geometry.embedded:  # Rounding is in the units of the entries.
        direction_norm = norms(block.direction)  # type: ignore[arg-type]
    rounding = _ROUNDING * torch.finfo(x.dtype).eps * norms(x) / (step_size * direction_norm)
    descent = step_size * slope * (1 + rounding.square_())
    block.write_stat(Stat.DESCENT, descent.nan_to_num_(0, 0, 0))
    # Rounding also makes gradients oppose each other, and no shorter step would cure that.
    block.state.step_stats[:, Stat.GRAD_COSINE].masked_fill_(rounding > 1, 0)
    if second_moment is not None:
        step_size = step_size * second_moment.mean().rsqrt_()
    block.write_stat(Stat.STEP_SIZE, step_size.nan_to_num(0, 0, 0))


def _retract_(block: Block, moves: Tensor, is_ambient: bool) -> None:
    geometry = block.geometry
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
