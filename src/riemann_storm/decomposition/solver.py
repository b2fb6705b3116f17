"""The optimizer's update, run on ``-tr(X'CX) / 2 + h(X)`` in rounds of ten steps.

Within a round the gradient is ``-(F F' X + E)``. ``F F'`` is a low-rank summary of ``C``, and
the remainder ``E = (C - F F') X`` is taken at the start of the round, from all the data or from
a minibatch. The gradient is thus exact at a fixed point, and the data is read once a round.
"""

from collections.abc import Iterable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._kernels.plain import dual_point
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
        #: The slope of the loss along the manifold, which is the estimate ``d``.
        self.slope, self._remainder = torch.zeros_like(self.x), torch.zeros_like(self.x)
        #: The largest norm of a column of ``C x``.
        self.steepest = 0.0
        self.steps, self._dual = 0, torch.zeros_like(self.x)[None]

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
        minus_support, beta = _column_major(zeros).to(self.x.dtype) - 1, _DUAL_DAMPING * size
        x, estimate = self.x[None], self.slope[None]
        for _ in range(STEPS_PER_ROUND):
            gradient = self._low_rank(self.x * minus_support).sub_(self._remainder)
            multiplier = penalty._dual_step(dual_point(self._dual, x, beta, beta), beta)
            self._dual.lerp_(multiplier, 0.5)
            estimate.lerp_(gradient[None], _MOMENTUM_WEIGHT if self.steps else 1.0)
            move = _STIEFEL.tangent_(x, estimate.add_(multiplier)) * -size
            estimate -= multiplier
            if length := torch.linalg.vector_norm(move).item():
                _STIEFEL.retract_(x, move, length)
            self.steps += 1

    def zeros(self, penalty: Penalty, size: float) -> Tensor:
        """The loadings that the penalty's prox sets to zero."""
        beta = _DUAL_DAMPING * size
        point = dual_point(self._dual, self.x[None], beta, beta)
        return cast(Tensor, penalty._zeros(point, beta))[0]


def _column_major(x: Tensor) -> Tensor:
    """Products with few columns are fastest in this layout."""
    return x.T.contiguous().T
