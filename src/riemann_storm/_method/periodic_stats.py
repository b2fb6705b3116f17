"""The statistics that are too costly for every step. ``StepStats`` says what each one means."""

import torch
from torch import Tensor

from .._kernels import plain
from .._tensors import Scalars
from .block import Block
from .stats import COLUMN


def collect_stats(block: Block, gradient: Tensor, eps: Scalars = 0.0) -> None:
    """Take the statistics, before the estimate is updated. ``gradient`` is ``F``."""
    state = block.state
    last = state.estimate if block.last_estimate is None else block.last_estimate
    if not block.geometry.embedded:
        return save(block, _sums_in_metric(block, gradient, last))
    tensors = block.x, gradient, last, block.penalty_grad, state.second_moment, state.average
    save(block, block.kernels.run(plain.statistics, *tensors, eps=eps))


def _sums_in_metric(block: Block, gradient: Tensor, estimate: Tensor) -> Tensor:
    """The kernel's sums in a foreign metric, where the estimate is still a Euclidean gradient."""
    geometry, x, average = block.geometry, block.x, block.state.average
    u = block.penalty_grad
    last = geometry.tangent(x, estimate if u is None else estimate + u)

    def inner(first: Tensor, second: Tensor | None = None) -> Tensor:
        return geometry.inner(x, first, first if second is None else second)

    own = inner(gradient)
    sums = plain.Sums(*[torch.zeros_like(own)] * len(plain.Sums._fields))._replace(
        agreement=inner(gradient, last), scaled_gradient=own, scaled_last=inner(last), gradient=own
    )
    if average is not None:
        sums = sums._replace(lag=inner(average - x, gradient), offset=inner(average - x))
    if u is not None:
        sums = sums._replace(change=inner(gradient - last), penalty=inner(geometry.tangent(x, u)))
    return torch.stack(sums)


def save(block: Block, totals: Tensor) -> None:
    """Save the statistics, given a row of ``totals`` for each of the kernel's sums."""
    state, sums = block.state, plain.Sums(*totals.unbind())
    grad_cosine = sums.agreement / (sums.scaled_gradient.sqrt() * sums.scaled_last.sqrt())
    average_lag = sums.lag / (sums.offset.sqrt() * sums.gradient.sqrt())
    norm_growth = -sums.growth / sums.largest_growth
    noise_ratio, scale = sums.change / sums.penalty, sums.penalty_over_roots
    if block.penalty_grad is not None and state.second_moment is not None:
        # While the penalty has no gradient, that of the loss stands in.
        stand_in = sums.gradient_over_roots / sums.gradient
        scale = torch.where(sums.penalty == 0, stand_in, scale / sums.penalty)
        # A few entries in large units must not speak for all.
        noise_ratio = noise_ratio.minimum(sums.entries / (scale * sums.penalty.sqrt()).square_())
    findings = torch.stack([grad_cosine, noise_ratio, scale, norm_growth, average_lag], 1)
    state.step_stats[:, COLUMN.grad_cosine :] = findings.nan_to_num_(0, 0, 0)
