"""One step of StoRADA-RM, on a block::

    u = prox of h*/w at (A(x) + beta y) / w       apply_penalties
    D = tangent(x, d + A'(x)^T u)                 aim
    x = retract(x, -zeta P D)                     move

A schedule supplies the numbers as a ``Plan``. Everything works in place, and nothing is read
from the device.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import Scalars, add_scaled, is_constant, norms, spread
from ..penalties import Term
from . import average
from .block import Block
from .coupling import Coupling, couple
from .dual import DualWeights
from .gauges import Gauge


class Plan(NamedTuple):
    """The numbers of one step, for one member or for a whole block."""

    #: A bound on the length of every member's move.
    longest: float = 0.0
    #: ``zeta``, for a plan without a ``reach``.
    size: Scalars = 0.0
    #: The longest move, and the length of direction from which on it is taken. So a plan with a
    #: reach has ``zeta = reach / max(full_slope, |P D|)``.
    reach: Scalars = math.inf
    full_slope: Scalars = 1.0
    #: Whether the direction then counts as at least as long as the pull.
    pull_limits: bool = False
    #: The factor on the gradient, which is below 1 for a wild batch.
    clip: Scalars = 1.0
    #: ``alpha``.
    momentum_weight: Scalars = 1.0
    #: Limits the recursive correction ``c``; None keeps ``c = 1``.
    trust: float | None = None
    #: Average Riemannian gradients, carried to each new point by projection. Averaging the
    #: Euclidean ones leaves the manifold's curvature term unsmoothed, which makes long steps
    #: oscillate.
    transported: bool = False
    #: ``beta`` for a plain penalty, and the share of the way that ``y`` moves towards ``u``.
    beta: Scalars = 1.0
    dual_weight: Scalars = 0.0
    #: For the preconditioner: the weight of the new squares, the rate at which they follow the
    #: gradient's signs, the floor under their root, and the share below which an entry is faint.
    squares_weight: Scalars = 1.0
    adaptation: Scalars = 0.0
    floor: Scalars = 0.0
    faint: float = 0.0
    #: If the levelling is to be renewed: from near 0, for full levelling, to 1 for none.
    plainness: Scalars | None = None
    #: The factor of weight decay.
    shrink: Scalars = 1.0
    #: The new point's weight in the average.
    average_weight: Scalars = 1.0
    #: Whether to take the measurements of ``Gauges.inspect``.
    inspects: bool = False


def advance(block: Block, terms: list[Term], plan: Plan, remember: bool) -> None:
    """The whole step, less the parts that the block's schedule has already taken.

    With ``remember``, the point is kept for the next step's recursive momentum.
    """
    if block.direction is None:
        if terms and block.pull is None:
            couplings = couple(terms, [block], ())
            apply_penalties(couplings, [DualWeights(plan.beta, plan.beta)] * len(couplings))
        ascend(block, plan.dual_weight)
        aim(block, plan)
    if remember:
        block.state.momentum.remember(block.x)
    else:
        block.state.momentum.previous = None
    move(block, plan)
    average.include(block, plan.average_weight)
    block.state.step += 1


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
        dual.lerp_(multiplier, weight)


def aim(block: Block, plan: Plan) -> None:
    """Update the gradient estimate, and give the block its direction ``P D``.

    The pull stays out of the estimate: it has no noise to remove, and delaying it would keep
    entries from settling at zero.
    """
    state = block.state
    if not is_constant(plan.clip, 1.0):
        block.gradient = block.gradient * plan.clip
        if block.previous_gradient is not None:
            block.previous_gradient = block.previous_gradient * plan.clip
    if state.preconditioner is None:
        direction = _plain_direction(block, plan)
    else:
        direction = _leading_direction(block, plan)
        block.pull = None  # its memory is needed
        state.preconditioner.apply_(
            block.geometry, direction, plan.floor, plan.faint, plan.plainness
        )
        if state.held is None:  # otherwise restoring the zeros projects too
            block.geometry.tangent_(block.x, direction)
        else:
            direction.masked_fill_(state.held.zeros, 0.0)
    block.direction = direction


def _plain_direction(block: Block, plan: Plan) -> Tensor:
    """``D``, with one projection."""
    momentum, pull, gradient = block.state.momentum, block.pull, block.gradient
    transported = plan.transported and block.geometry.compact
    if plan.inspects or (transported and block.previous_gradient is not None):
        fresh = tangent_with_pull(block, block.x, gradient)
        if plan.inspects:
            block.state.gauges.inspect(block.x, fresh, momentum.estimate, pull, block.state.average)
    if block.previous_gradient is not None and transported:
        gradient = _recur(block, plan, fresh)
    elif block.previous_gradient is not None:
        momentum.recur(gradient, gradient - block.previous_gradient, plan.trust)
    momentum.blend(gradient, plan.momentum_weight)

    if transported and pull is None:
        return _tangent_(block, block.x, momentum.estimate, learn=True)
    direction = tangent_with_pull(block, block.x, momentum.estimate, learn=True)
    if transported and pull is not None:
        torch.sub(direction, pull, out=momentum.estimate)
    return direction


def _leading_direction(block: Block, plan: Plan) -> Tensor:
    """``D`` with Nesterov's lead: the estimate as it would be after one more such batch."""
    state, pull = block.state, block.pull
    momentum, preconditioner = state.momentum, state.preconditioner
    assert preconditioner is not None
    fresh = tangent_with_pull(block, block.x, block.gradient, learn=True)
    preconditioner.observe(fresh, plan.squares_weight)
    if plan.inspects:
        root = preconditioner.sampled_root()
        state.gauges.inspect(
            block.x, fresh, momentum.estimate, pull, state.average, root, plan.floor
        )
        if not is_constant(plan.adaptation, 0.0):
            preconditioner.adapt(fresh, _with_pull(block, momentum.estimate), plan.adaptation)
    gradient = _recur(block, plan, fresh)
    momentum.blend(gradient, plan.momentum_weight)
    direction = torch.lerp(momentum.estimate, gradient, plan.momentum_weight, out=gradient)
    return direction if pull is None else direction.add_(pull)


def tangent_with_pull(block: Block, x: Tensor, gradient: Tensor, learn: bool = False) -> Tensor:
    """``tangent(x, gradient + pull)``, as a new tensor."""
    return _tangent_(block, x, _with_pull(block, gradient), learn)


def _with_pull(block: Block, gradient: Tensor) -> Tensor:
    return gradient.clone() if block.pull is None else gradient + block.pull


def _tangent_(block: Block, x: Tensor, vector: Tensor, learn: bool) -> Tensor:
    if (support := block.state.held) is not None:
        return support.tangent_(block.geometry, x, vector, learn)
    return block.geometry.tangent_(x, vector)


def _recur(block: Block, plan: Plan, fresh: Tensor) -> Tensor:
    """Take the pull out of ``fresh``, and correct the estimate if a closure allows."""
    momentum, change = block.state.momentum, None
    if block.previous_gradient is not None and momentum.previous is not None:
        change = (
            tangent_with_pull(block, momentum.previous, block.previous_gradient).neg_().add_(fresh)
        )
    gradient = fresh if block.pull is None else fresh.sub_(block.pull)
    if change is not None:
        momentum.recur(gradient, change, plan.trust)
    return gradient


def move(block: Block, plan: Plan) -> None:
    """Move ``x`` against the block's direction."""
    geometry, x, direction, state = block.geometry, block.x, block.direction, block.state
    assert direction is not None
    factor: Scalars = -plan.size
    if not is_constant(plan.reach, math.inf):
        slope = geometry.length(x, direction, out=state.gauges.length)
        if plan.pull_limits and block.pull is not None:
            slope = torch.maximum(slope, norms(block.pull, out=state.gauges[Gauge.PULL]))
        slope = slope if len(block.positions) == 1 else spread(slope, x)
        factor = slope.clamp_min(plan.full_slope).reciprocal_().mul_(-plan.reach)
        factor = geometry.evened(x, direction, factor, plan.longest)
    block.pull = None
    if not is_constant(plan.shrink, 1.0):
        x.mul_(plan.shrink)
    if (support := state.held) is None:
        if plan.longest > 0:  # even a move of zero would change the last bits
            geometry.retract_(x, direction, factor, plan.longest)
        return
    effort = support.adapt(max(reading.violation for reading in block.readings), block.pruned)
    violation = geometry.restore_(add_scaled(x, direction, factor, out=x), support.zeros, effort)
    if violation is not None:
        state.gauges[Gauge.VIOLATION].copy_(violation)
