"""The gradient estimate ``d``, and the descent direction ``D`` that it gives."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._tensors import norms, spread
from .block import Block


class MomentumRule(NamedTuple):
    """How one step updates the estimate::

    d <- (1 - alpha) (d + c (g - g_previous)) + alpha g
    """

    #: ``alpha``.
    weight: float
    #: ``c = min(1, trust |g - d| / |g - g_previous|)``. None keeps ``c = 1``.
    trust: float | None = None
    #: Average Riemannian gradients, carried to each new point by projection. Averaging the
    #: Euclidean ones leaves the manifold's curvature term unsmoothed, which makes long steps
    #: oscillate.
    transported: bool = False


def descent_direction(block: Block, force: Tensor | None, rule: MomentumRule) -> Tensor:
    """Update the block's estimate and return ``D = tangent(x, d + force)``.

    ``force`` is the penalty's pull ``A'(x)^T multiplier``. It stays out of the average: it
    has no noise to remove, and delaying it would keep entries from settling at zero.
    """
    geometry, state = block.geometry, block.state
    transported = rule.transported and geometry.embedded and geometry.compact

    def tangent(x: Tensor, gradient: Tensor) -> Tensor:
        return geometry.tangent(x, gradient if force is None else gradient + force)

    def without_force(direction: Tensor) -> Tensor:
        return direction if force is None else direction - force

    gradient, previous = block.gradient, block.previous_gradient
    if "estimate" not in state:
        estimate = gradient.clone()
    elif previous is None:
        estimate = torch.lerp(state["estimate"], gradient, rule.weight)
    else:
        if transported:
            gradient = without_force(tangent(block.x, gradient))
            previous = without_force(tangent(state["previous"], previous))
        estimate = _recursive_estimate(state["estimate"], gradient, previous, rule)

    direction = tangent(block.x, estimate)
    state["estimate"] = without_force(direction) if transported else estimate
    return direction


def _recursive_estimate(
    estimate: Tensor, gradient: Tensor, previous: Tensor, rule: MomentumRule
) -> Tensor:
    change = gradient - previous
    if rule.trust is not None:
        # fmin ignores the 0/0 of a gradient that did not change.
        ratio = rule.trust * norms(gradient - estimate) / norms(change)
        change *= spread(torch.fmin(ratio, torch.ones_like(ratio)), change)
    return torch.lerp(estimate + change, gradient, rule.weight)
