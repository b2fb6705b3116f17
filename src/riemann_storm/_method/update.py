"""One step of StoRADA-RM, on a block::

    u = prox of h*/w at (A(x) + beta y) / w                apply_penalties
    d = (1 - alpha) (d + c (g - g_previous)) + alpha g     aim
    D = tangent(x, d + A'(x)^T u)                          aim
    x = retract(x, -zeta P D)                              move

A schedule supplies the numbers as a ``Plan``. Everything works in place, and nothing is read
from the device.
"""

import math

import torch
from torch import Tensor

from .._tensors import Scalars, add_scaled_, is_constant
from ..penalties import Term
from . import average, held, preconditioner
from .block import Block
from .coupling import Coupling, couple
from .dual import DualWeights
from .gauges import Gauge
from .inspection import inspect
from .plan import Plan


def advance(block: Block, terms: list[Term], plan: Plan, remember: bool) -> None:
    """The whole step, less the parts that the block's schedule has already taken.

    With ``remember``, the point is kept for the next step's recursive momentum.
    """
    state = block.state
    if block.direction is None:
        if terms and block.pull is None:
            couplings, beta = couple(terms, [block], ()), block.layout.spread(plan.beta)
            apply_penalties(couplings, [DualWeights(beta, beta)] * len(couplings))
        ascend(block, plan.dual_weight)
        aim(block, plan)
    if remember:
        state.previous = (
            block.x.clone() if state.previous is None else state.previous.copy_(block.x)
        )
    else:
        state.previous = None
    move(block, plan)
    average.include(block, plan.average_weight)
    for member in block.members:
        member.pace.step += 1


def apply_penalties(couplings: list[Coupling], weights: list[DualWeights]) -> None:
    """Give each block its multipliers ``u`` and their pull. This changes no state."""
    for coupling, weight in zip(couplings, weights, strict=True):
        multiplier = coupling.owner.multipliers[coupling.index] = coupling.multiplier(weight)
        for block, pull in zip(coupling.blocks, coupling.pull_back(multiplier), strict=True):
            block.pull = pull if block.pull is None else block.pull + pull


def ascend(block: Block, weight: Scalars) -> None:
    """The dual step: each ``y`` moves towards its multiplier."""
    while block.multipliers:
        index, multiplier = block.multipliers.popitem()
        dual = block.state.duals[index].dual
        assert dual is not None
        dual.lerp_(multiplier, block.layout.spread(weight))


def aim(block: Block, plan: Plan) -> None:
    """Update the gradient estimate, and give the block its direction ``P D``.

    The pull stays out of the estimate: it has no noise to remove, and delaying it would keep
    entries from settling at zero.
    """
    if not is_constant(plan.clip, 1.0):
        block.gradient = block.gradient * (clip := block.layout.spread(plan.clip))
        if block.previous_gradient is not None:
            block.previous_gradient = block.previous_gradient * clip
    if (squares := block.state.squares) is None:
        block.direction = _plain_direction(block, plan)
        return
    floor = block.layout.spread(plan.floor)
    block.direction = direction = _leading_direction(block, plan, squares, floor)
    block.pull = None  # its memory is needed
    preconditioner.apply_(block, direction, plan, floor)
    # P leads out of the tangent space. Restoring zeros, or absorbing the move, takes that part out.
    if (zeros := block.held) is not None:
        direction.mul_(held.free_entries(zeros, direction))
    elif not block.geometry.absorbs:
        block.tangent_(block.x, direction)


def _plain_direction(block: Block, plan: Plan) -> Tensor:
    """``D``, with one projection."""
    estimate, pull, gradient = block.state.estimate, block.pull, block.gradient
    transported = plan.transported and block.geometry.compact
    if plan.inspects or (transported and block.previous_gradient is not None):
        fresh = tangent_with_pull(block, block.x, gradient)
        if plan.inspects:
            inspect(block, fresh)
    if block.previous_gradient is not None and transported:
        gradient = _without_pull(block, plan, fresh)
    elif block.previous_gradient is not None:
        _recur(block, gradient, gradient - block.previous_gradient, plan.trust)
    estimate.lerp_(gradient, block.layout.spread(plan.momentum_weight))

    if not transported:
        return tangent_with_pull(block, block.x, estimate, learn=True)
    direction = _tangent_(block, block.x, estimate if pull is None else estimate.add_(pull), True)
    direction = direction.clone()
    if pull is not None:
        estimate -= pull
    return direction


def _leading_direction(block: Block, plan: Plan, squares: Tensor, floor: Scalars) -> Tensor:
    """``D`` with Nesterov's lead: the estimate as it would be after one more such batch."""
    estimate, pull, spread = block.state.estimate, block.pull, block.layout.spread
    # Replacing the gradient frees its copy, if it is one.
    fresh = block.gradient = tangent_with_pull(block, block.x, block.gradient, learn=True)
    preconditioner.observe(squares, fresh, spread(plan.squares_weight))
    if plan.inspects:
        inspect(block, fresh, floor)
        if not is_constant(plan.adaptation, 0.0):
            preconditioner.adapt(
                squares, fresh, _with_pull(block, estimate), spread(plan.adaptation)
            )
    gradient, weight = _without_pull(block, plan, fresh), spread(plan.momentum_weight)
    direction = gradient.lerp_(estimate.lerp_(gradient, weight), 1 - weight)
    return direction if pull is None else direction.add_(pull)


def tangent_with_pull(block: Block, x: Tensor, gradient: Tensor, learn: bool = False) -> Tensor:
    """``tangent(x, gradient + pull)``, as a new tensor."""
    return _tangent_(block, x, _with_pull(block, gradient), learn)


def _with_pull(block: Block, gradient: Tensor) -> Tensor:
    return gradient.clone() if block.pull is None else gradient + block.pull


def _tangent_(block: Block, x: Tensor, vector: Tensor, learn: bool) -> Tensor:
    if (zeros := block.held) is not None:
        return held.tangent_(block, zeros, x, vector, learn)
    return block.tangent_(x, vector)


def _without_pull(block: Block, plan: Plan, fresh: Tensor) -> Tensor:
    """Take the pull out of ``fresh``, and correct the estimate if a closure allows."""
    previous, change = block.state.previous, None
    if block.previous_gradient is not None and previous is not None:
        change = tangent_with_pull(block, previous, block.previous_gradient).neg_().add_(fresh)
    gradient = fresh if block.pull is None else fresh.sub_(block.pull)
    if change is not None:
        _recur(block, gradient, change, plan.trust)
    return gradient


def _recur(block: Block, gradient: Tensor, change: Tensor, trust: float | None) -> None:
    """Add ``c (g - g_previous)`` to the estimate, overwriting that ``change``.

    ``c = min(1, trust |g - d| / |g - g_previous|)``, or 1 without a ``trust``.
    """
    layout, estimate = block.layout, block.state.estimate
    if trust is not None:
        ratio = trust * layout.norms(gradient - estimate) / layout.norms(change)
        change *= layout.spread(ratio.nan_to_num_(1.0).clamp_(max=1))
    estimate += change


def move(block: Block, plan: Plan) -> None:
    """Move ``x`` against the block's direction, which this overwrites."""
    geometry, layout, x, direction = block.geometry, block.layout, block.x, block.direction
    assert direction is not None
    if is_constant(plan.reach, math.inf):
        factor = layout.spread(-plan.size)
    else:
        block.note(Gauge.LENGTH, slope := block.lengths(direction))
        if plan.pull_limits and block.pull is not None:
            block.note(Gauge.PULL, pull := layout.norms(block.pull))
            slope = torch.maximum(slope, pull)
        factor = layout.spread(slope.clamp_min_(plan.full_slope).reciprocal_().mul_(-plan.reach))
        factor = geometry.evened(x, direction, factor, plan.longest)
    block.pull = None
    if not is_constant(plan.shrink, 1.0):
        x.mul_(layout.spread(plan.shrink))
    if (zeros := block.held) is not None:
        add_scaled_(x, direction, factor)
        held.restore_(block, zeros)
    elif geometry.is_flat:
        add_scaled_(x, direction, factor)
    else:
        _retract_(block, direction.mul_(factor))


def _retract_(block: Block, moves: Tensor) -> None:
    geometry = block.geometry
    absorbs = geometry.absorbs and block.state.squares is not None
    for part, x, own in block.layout.stacks(block.x, moves):
        plans = [member.plan for member in block.members[part.members]]
        longest, strain = max(plan.longest for plan in plans), max(plan.strain for plan in plans)
        if absorbs:
            block.note(Gauge.STRAIN, geometry.absorb_(x, own, longest, strain), part)
        elif longest > 0:  # even a move of zero would change the last bits
            geometry.retract_(x, own, longest, strain)
    if absorbs:
        block.share_notes()
