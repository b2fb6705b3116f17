"""The optimizer's update, run on ``-tr(X'CX) / 2 + h(X)`` in rounds of ten steps.

Within a round the gradient is ``-(F F' X + E)``. ``F F'`` is a low-rank summary of ``C``, and
the remainder ``E = (C - F F') X`` is taken at the start of the round, from all the data or from
a minibatch. The gradient is thus exact at a fixed point, and the data is read once a round.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from .. import update
from .._tensors import spread
from ..block import Block
from ..coupling import Coupling, DualWeights
from ..geometry import Stiefel
from ..geometry.stiefel import polar
from ..momentum import MomentumRule
from ..schedules import Schedule
from ..solution import set_zeros
from .covariance import Product, Summary
from .targets import Count, Target

STEPS_PER_ROUND = 10
_RAMP_ROUNDS = 15
_CALM_ROUNDS = 3
_QUARTIMAX_ROUNDS = 30
# The step, in units of 1 / curvature, times the momentum weight is about 1: the heavy-ball rule.
_STEP = 6.0
_MOMENTUM_WEIGHT = 0.2
_DUAL_DAMPING = 1.5
# After the ramp, loadings swap in and out less readily by this factor a round, so no cycle lasts.
_FADE = 0.9
_STIEFEL = Stiefel()


@dataclass(frozen=True)
class _KnownCurvature(Schedule):
    """A constant step with heavy momentum, for a loss whose largest curvature is known.

    Unlike a search with long steps it is stable, so nearly equal data gives nearly equal results.
    """

    curvature: float
    _state_keys = frozenset()

    def _momentum_rule(self, block: Block) -> MomentumRule:
        return MomentumRule(_MOMENTUM_WEIGHT, transported=True)

    def _begin_step(self, blocks: list[Block], couplings: list[Coupling]) -> list[DualWeights]:
        (coupling,) = couplings
        beta = spread([_DUAL_DAMPING * _STEP / self.curvature], coupling.image)
        coupling.ascend(weights := DualWeights(beta, beta))
        return [weights]

    def _step_sizes(self, blocks: list[Block], lr: float) -> list[list[float]]:
        return [[lr * _STEP / self.curvature]]


class Solution(NamedTuple):
    loadings: Tensor
    steps: int
    converged: bool


def quartimax(axes: Tensor) -> Tensor:
    """Rotate orthonormal columns towards the largest sum of fourth powers: a sparse start."""
    rotated = axes
    for _ in range(_QUARTIMAX_ROUNDS):
        rotated = axes @ polar(axes.T @ rotated**3)
    return rotated


def solve(
    product: Product,
    summary: Summary,
    start: Tensor,
    target: Target,
    rounds: Iterable[int],
    *,
    tolerance: float,
    gradual: bool,
    noisy: bool,
) -> Solution:
    """Iterate from ``start`` until the objective settles or ``rounds`` (1, 2, ...) run out.

    Args:
        product: ``x -> C x``.
        summary: of ``C``.
        start: orthonormal columns.
        target: the sparsity asked for.
        rounds: the round numbers, perhaps behind a progress bar.
        tolerance: the change of the objective in a round, over the variance kept, that is calm.
        gradual: approach a requested count over several rounds, as a dense start needs.
        noisy: ``product`` is a minibatch estimate, which needs averaging.
    """
    factor = summary.factor.T.contiguous()
    is_count = isinstance(target, Count)
    ramp = _RAMP_ROUNDS if gradual and is_count else 1
    # Column-major, since products with few columns are fastest that way.
    x = start.T.contiguous().T
    block = Block(_STIEFEL, x[None], torch.zeros_like(x)[None])
    remainder = slope = torch.zeros_like(x)
    zeros = torch.zeros_like(x, dtype=torch.bool) if gradual or is_count else x == 0
    last, calm = torch.inf, 0

    def modelled(x: Tensor) -> Tensor:
        return ((x.T @ factor.T) @ factor).T

    for round_ in rounds:
        weight = 2 / max(round_ - ramp, min(round_ + 1, 4)) if noisy else 1.0
        low_rank = modelled(x)
        remainder = remainder.lerp(product(x) - low_rank, weight)
        scores = x.T @ (low_rank + remainder)
        variances = scores.diagonal().clamp_min(1e-6 * summary.largest_eigenvalue)
        # Where each loading would go after a Newton step without the penalty.
        freed = x - _FADE ** max(round_ - ramp, 0) * slope / variances
        penalty = target.penalty(
            variances * freed.square(), min(round_ / ramp, 1.0), 10 * summary.largest_eigenvalue
        )
        if is_count:
            zeros = (torch.as_tensor(penalty.strength) > 0).expand_as(x)
        price = 0.0 if is_count else penalty.value(x).item()
        # A penalty that outweighs a component's variance bends the objective downwards, and the
        # dual step must be stiff enough to hold the zeros against that.
        concavity = price / x.shape[1] - variances.min().item()
        largest = torch.linalg.eigvalsh(scores)[-1].item()
        schedule = _KnownCurvature(max(largest, 15 * concavity, 0.02 * summary.largest_eigenvalue))

        # The gradient ignores the loadings that are bound for zero. The loss is concave, so their
        # errors would otherwise feed themselves.
        minus_support = zeros.T.contiguous().T.to(x.dtype) - 1
        for _ in range(STEPS_PER_ROUND):
            block.gradient = modelled(x * minus_support).sub_(remainder)[None]
            directions = update.aim([block], [Coupling(penalty, 0, [block], block.x)], schedule)
            update.fetch([block])
            (block.x,) = update.advance([block], directions, schedule, 1.0)
            x, block.step = block.x[0], block.step + 1
        slope = block.state["estimate"][0]
        if not is_count:
            ahead = replace(block, state=dict(block.state))
            coupling = Coupling(penalty, 0, [ahead], ahead.x)
            zeros = cast(Tensor, coupling.zeros(*schedule._begin_step([ahead], [coupling])))[0]

        kept = variances.sum().item() / 2
        calm = calm + 1 if round_ > ramp and abs(price - kept - last) <= tolerance * kept else 0
        last = price - kept
        if calm == _CALM_ROUNDS:
            break

    if round_ < ramp:  # cut short, but the request still holds
        zeros = (torch.as_tensor(target.penalty(x.square(), 1.0, 1.0).strength) > 0).expand_as(x)
    point, complete = set_zeros(_STIEFEL, x[None], zeros[None])
    loadings = _without_overlap(x, zeros) if is_count and not complete else point[0]
    return Solution(loadings, block.step - 1, complete and calm == _CALM_ROUNDS)


def _without_overlap(x: Tensor, zeros: Tensor) -> Tensor:
    """The last resort for a count: columns that share no row are orthogonal on any support."""
    sizes = x.abs().masked_fill(zeros, 0.0)
    columns, rows = linear_sum_assignment((sizes.T + 1e-6 * x.T.abs()).cpu(), maximize=True)
    owners = sizes.argmax(1)
    owners[rows] = owners.new_tensor(columns)
    point = x * (~zeros & (owners[:, None] == torch.arange(x.shape[1], device=x.device)))
    point[rows, columns] += (point[:, columns] == 0).all(0)
    return point / torch.linalg.vector_norm(point, dim=0)
