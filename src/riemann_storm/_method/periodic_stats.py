"""The statistics that are too costly for every step. ``StepStats`` says what each one means."""

import torch
from torch import Tensor

from .._kernels import plain as kernels
from .._kernels.plain import Piece
from .._tensors import Scalars, added
from .block import Block
from .stats import COLUMN


class Collector:
    """Adds up the statistics piece by piece, so that they can share a pass with other work."""

    def __init__(self, block: Block, eps: Scalars = 0.0) -> None:
        """``eps`` broadcasts against the block's tensors."""
        self._block, self._eps = block, eps
        self._names: list[str] = []
        self._sums: Tensor | None = None
        self._has_no_penalty = None
        if block.penalty_grad is not None:
            self._penalty_norm = block.layout.norms(block.penalty_grad)
            self._has_no_penalty = block.layout.spread(self._penalty_norm == 0)

    def add(self, piece: Piece) -> None:
        self._names, rows = kernels.statistics(piece, self._eps, self._has_no_penalty)
        self._sums = added(self._sums, rows)

    def write(self) -> None:
        """Save the statistics, once all pieces have been added."""
        assert self._sums is not None
        block = self._block
        total = dict(zip(self._names, block.layout.total(self._sums).unbind(), strict=True))

        def cosine(name: str) -> Tensor:
            return total[name] / (total[f"{name} a"].sqrt() * total[f"{name} b"].sqrt())

        grad_cosine = cosine("gradients")
        noise_ratio = scale = norm_growth = average_lag = torch.zeros_like(grad_cosine)
        if "lag" in total:
            average_lag = cosine("lag")
        if "growth" in total:
            norm_growth = -total["growth"] / total["largest growth"]
        if "change" in total:
            noise_ratio = total["change"] / self._penalty_norm.square()
        if "penalty" in total:
            scale = total["scaled penalty"] / total["penalty"]
            # A few entries in large units must not speak for all.
            scaled_ratio = total["entries"] / (scale * self._penalty_norm).square_()
            noise_ratio = torch.minimum(noise_ratio, scaled_ratio)
        findings = torch.stack([grad_cosine, noise_ratio, scale, norm_growth, average_lag], 1)
        block.state.step_stats[:, COLUMN.grad_cosine :] = findings.nan_to_num_(0, 0, 0)


def collect_stats(block: Block, gradient: Tensor) -> None:
    """Take the statistics in a pass of their own. ``gradient`` is ``F``."""
    collector = Collector(block)
    for (piece,) in block.pieces(gradient):
        collector.add(piece)
    collector.write()
