"""The statistics that are too costly for every step. ``StepStats`` says what each one means."""

from typing import Any

import torch
from torch import Tensor

from .._tensors import Scalars, norms, sums
from .block import Block
from .preconditioner import EPS
from .stats import Stat


def collect_stats(block: Block, gradient: Tensor, eps: Scalars = 0.0) -> None:
    """``gradient`` is ``F``, the estimate is still the last step's, and ``eps`` broadcasts."""
    state, layout, penalty_grad = block.state, block.layout, block.penalty_grad
    penalty_norm = has_no_penalty = None
    if penalty_grad is not None:
        penalty_norm = layout.norms(penalty_grad)
        has_no_penalty = layout.spread(penalty_norm == 0)
    names: list[str] = []

    def row_sums(*piece: Any) -> Tensor:
        names[:] = found = _row_sums(has_no_penalty, eps, *piece)
        return torch.stack(list(found.values()))

    last = state.estimate if block.last_estimate is None else block.last_estimate
    tensors = block.x, gradient, last, penalty_grad, state.average, state.second_moment
    totals = layout.sums(row_sums, *tensors)
    total = dict(zip(names, totals, strict=True))

    def cosine(name: str) -> Tensor:
        return total[name] / (total[f"{name} a"].sqrt() * total[f"{name} b"].sqrt())

    grad_cosine = cosine("gradients")
    noise_ratio = scale = norm_growth = average_lag = torch.zeros_like(grad_cosine)
    if state.average is not None:
        average_lag = cosine("lag")
    if state.second_moment is not None:
        norm_growth = -total["growth"] / total["largest growth"]
    if penalty_norm is not None:
        noise_ratio = total["change"] / penalty_norm.square()
        if state.second_moment is not None:
            scale = total["scaled penalty"] / total["penalty"]
            # A few entries in large units must not speak for all.
            noise_ratio = torch.minimum(
                noise_ratio, total["entries"] / (scale * penalty_norm).square_()
            )
    findings = torch.stack([grad_cosine, noise_ratio, scale, norm_growth, average_lag], 1)
    state.step_stats[:, Stat.GRAD_COSINE :] = findings.nan_to_num_(0, 0, 0)


def _row_sums(
    has_no_penalty: Tensor | None,
    eps: Scalars,
    x: Tensor,
    gradient: Tensor,
    last: Tensor,
    penalty_grad: Tensor | None,
    average: Tensor | None,
    second_moment: Tensor | None,
) -> dict[str, Tensor]:
    """The sums that the measurements are made of, over each row of these tensors."""
    found, lengths = {}, {}

    def compare(name: str, a: Tensor, b: Tensor) -> None:
        found[name], lengths[f"{name} a"], lengths[f"{name} b"] = sums(a * b), norms(a), norms(b)

    if average is not None:
        compare("lag", average - x, gradient)
    if penalty_grad is not None:
        last = last + penalty_grad
        lengths["change"] = norms(gradient - last)
    if second_moment is not None:
        root = second_moment.sqrt().add_(EPS)
        if penalty_grad is not None and has_no_penalty is not None:
            # While the penalty has no gradient, that of the loss stands in.
            weights = torch.addcmul(penalty_grad, gradient, has_no_penalty).square_()
            found["penalty"], found["scaled penalty"] = sums(weights), sums(weights / root)
            found["entries"] = torch.full_like(found["penalty"], x.shape[1:].numel())
        found["growth"], found["largest growth"] = sums(x * gradient), sums(x.abs().mul_(root))
        gradient, last = gradient / root.add_(eps), last / root
    compare("gradients", gradient, last)
    return found | dict(zip(lengths, torch.stack(list(lengths.values())).square_(), strict=True))
