"""The optimizer's update, run on ``-tr(X'CX) / 2 + h(X)`` in rounds of ten steps.

Within a round the gradient is ``-(F F' X + E)``. ``F F'`` is a low-rank summary of ``C``, and
the remainder ``E = (C - F F') X`` is taken at the start of the round, from all the data or from
a minibatch. The gradient is thus exact at a fixed point, and the data is read once a round.
"""

from collections.abc import Iterable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._method import update
from .._method.block import Block, Member
from .._method.coupling import Coupling
from .._method.dual import DualWeights
from .._method.layout import Layout, parts_of
from .._method.plan import Plan
from .._method.state import Dual, ScheduleState, State
from .._method.stats import Stat
from ..geometry import Stiefel
from ..geometry.polar import polar
from ..geometry.qr import cholesky_qr
from ..penalties import Penalty
from .covariance import Product, Summary
from .targets import Count, Target, penalised

STEPS_PER_ROUND = 10
_RAMP_ROUNDS = 15
_PATIENCE = 3
# Many components on few features settle long before their zeros allow exact orthogonality.
_RETRY_ROUNDS = 20
_QUARTIMAX_ROUNDS = 60
# The step, in units of 1 / curvature, times the momentum weight is about 1: the heavy-ball rule.
_STEP = 6.0
_MOMENTUM_WEIGHT = 0.2
_DUAL_DAMPING = 0.75
# After the ramp, loadings swap in and out less readily by this factor a round, so no cycle lasts.
_FADE = 0.9
_WARM_NEWTON_SCALE = 0.4
_STIEFEL = Stiefel()


class Solution(NamedTuple):
    loadings: Tensor
    steps: int
    converged: bool


def quartimax(axes: Tensor) -> Tensor:
    """Rotate orthonormal columns towards the largest sum of fourth powers: a sparse start."""
    rotated, last = axes, 0.0
    for _ in range(_QUARTIMAX_ROUNDS):
        cubes = rotated**3
        rotated = axes @ polar(axes.T @ cubes)
        if (value := (cubes * rotated).sum().item()) < (1 + 1e-5) * last:
            break
        last = value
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
        tolerance: the change of the objective in a round, over the variance kept, that counts as
            none.
        gradual: approach a requested count over several rounds, as a dense start needs.
        noisy: ``product`` is a minibatch estimate, which needs averaging.
    """
    run = _Run(summary, start)
    is_count, top = isinstance(target, Count), summary.largest_eigenvalue
    ramp = _RAMP_ROUNDS if gradual and is_count else 1
    zeros = start == 0
    last, flat_rounds, next_try = torch.inf, 0, 0
    for round_ in rounds:
        scores = run.read_data(product, 2 / max(round_ - ramp, min(round_ + 1, 4)) if noisy else 1)
        variances = scores.diagonal().clamp_min(1e-6 * top)
        # Where each loading would go after a Newton step without the penalty.
        newton_scale = (1.0 if gradual else _WARM_NEWTON_SCALE) * _FADE ** max(round_ - ramp, 0)
        freed = run.x - newton_scale * run.slope / variances
        penalty = target.penalty(variances * freed.square(), min(round_ / ramp, 1.0), 10 * top)
        price = 0.0 if is_count else penalty.value(run.x).item()

        # A penalty that outweighs a component's variance bends the objective downwards, and the
        # dual step must be stiff enough to hold the zeros against that.
        concavity = price / len(variances) - variances.min().item()
        largest = torch.linalg.eigvalsh(scores)[-1].item()
        # With few loadings in wide data, the gradient on the zeros dwarfs the variance. It bends
        # the objective too, and would throw the iterate off its support and back for ever.
        size = _STEP / max(largest, 15 * concavity, 0.02 * top, run.steepest)
        if is_count:
            zeros = penalised(penalty, start)
        run.descend(penalty, size, zeros)
        if not is_count:
            zeros = run.zeros(penalty, size)

        kept = variances.sum().item() / 2
        flat_rounds = (
            flat_rounds + 1 if round_ > ramp and abs(price - kept - last) <= tolerance * kept else 0
        )
        last = price - kept
        if flat_rounds >= _PATIENCE and round_ >= next_try:
            if (loadings := target.exactly(run.result(), zeros)) is not None:
                return Solution(loadings, run.steps, True)
            next_try = round_ + _RETRY_ROUNDS
    return Solution(target.at_any_cost(run.result(), zeros), run.steps, False)


class _Run:
    """The iterate, and the model of ``C x`` that drives it between passes over the data."""

    def __init__(self, summary: Summary, start: Tensor) -> None:
        self._factor = summary.factor.T.to(start).contiguous()
        self.x = _column_major(start).clone()
        #: The slope of the loss along the manifold.
        self.slope = self._remainder = torch.zeros_like(self.x)
        #: The largest norm of a column of ``C x``.
        self.steepest = 0.0
        x = self.x[None]
        state = State(torch.zeros_like(x), x.new_zeros(1, len(Stat)), duals=[Dual()])
        member = Member(_STIEFEL, 0, start.shape, start.numel() ** 0.5, 1, ScheduleState())
        layout = Layout(parts_of((start.shape,)))
        self._block = Block(_STIEFEL, layout, [member], state, x, self.slope[None])

    @property
    def steps(self) -> int:
        return self._block.schedule_state.step

    def result(self) -> Tensor:
        """The iterate in float64, and orthonormal to that precision."""
        return self.x if self.x.dtype == torch.float64 else cholesky_qr(self.x.double()[None])[0][0]

    def _low_rank(self, x: Tensor) -> Tensor:
        return ((x.T @ self._factor.T) @ self._factor).T

    def read_data(self, product: Product, weight: float) -> Tensor:
        """Blend a new product into the remainder, and return the scores' covariance ``X'CX``."""
        low_rank = self._low_rank(self.x)
        self._remainder = self._remainder.lerp(product(self.x) - low_rank, weight)
        image = low_rank + self._remainder
        self.steepest = torch.linalg.vector_norm(image, dim=0).max().item()
        return self.x.T @ image

    def descend(self, penalty: Penalty, size: float, zeros: Tensor) -> None:
        """A round of constant steps with heavy momentum, which suit a known curvature.

        Unlike a search with long steps they are stable, so nearly equal data gives nearly equal
        results.
        """
        # The gradient ignores the loadings that are bound for zero. The loss is concave, so their
        # errors would otherwise feed themselves.
        block, minus_support = self._block, _column_major(zeros).to(self.x.dtype) - 1
        coupling, weights = self._coupling(penalty, size)
        for _ in range(STEPS_PER_ROUND):
            block.gradient = self._low_rank(self.x * minus_support).sub_(self._remainder)[None]
            weight = _MOMENTUM_WEIGHT if block.schedule_state.step else 1.0
            plan = Plan(momentum_weight=weight, transported=True)
            update.apply_penalties([coupling], [weights])
            update.update_duals(block, 0.5)
            update.compute_direction(block, plan)
            norm_bound = size * torch.linalg.vector_norm(cast(Tensor, block.direction)).item()
            block.members[0].plan = plan = Plan(norm_bound=norm_bound, step_size=size)
            update.apply_update(block, plan)
            block.schedule_state.step += 1
        self.slope = block.state.estimate[0]

    def zeros(self, penalty: Penalty, size: float) -> Tensor:
        """The loadings that the penalty's prox sets to zero."""
        coupling, weights = self._coupling(penalty, size)
        return cast(Tensor, coupling.zeros(weights))[0]

    def _coupling(self, penalty: Penalty, size: float) -> tuple[Coupling, DualWeights]:
        beta = _DUAL_DAMPING * size
        return Coupling(penalty, 0, [self._block], self._block.x), DualWeights(beta, beta)


def _column_major(x: Tensor) -> Tensor:
    """Products with few columns are fastest in this layout."""
    return x.T.contiguous().T
