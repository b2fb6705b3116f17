"""The projection on a simplex, which several penalties need."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._determinism import deterministic


def onto_simplex(stack: Tensor, total: Any, dim: Sequence[int] | None = None) -> Tensor:
    """Project each group of a stack's members on ``{y >= 0, sum(y) = total}``.

    A group spans the axes ``dim`` of one member, or the whole member.
    """
    rows = as_rows(stack, dim)
    # A common offset changes nothing. Removing it first keeps large entries from drowning `total`.
    rows = rows - rows.amax(1, keepdim=True)
    counts = torch.arange(1, rows.shape[1] + 1, dtype=rows.dtype, device=rows.device)
    ordered = rows.sort(descending=True).values
    with deterministic():  # Otherwise CUDA adds up one long row in no fixed order.
        thresholds = (ordered.cumsum(1) - total) / counts
    rows = rows.sub_(thresholds.amax(1, keepdim=True)).relu_()
    axes, last = _axes(stack, dim)
    return rows.view(stack.movedim(axes, last).shape).movedim(last, axes)


def as_rows(stack: Tensor, dim: Sequence[int] | None) -> Tensor:
    """A matrix with a row for each such group."""
    axes, last = _axes(stack, dim)
    moved = stack.movedim(axes, last)
    return moved.reshape(-1, moved.shape[stack.ndim - len(axes) :].numel())


def _axes(stack: Tensor, dim: Sequence[int] | None) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The axes of the stack that a group spans, and as many of its last axes."""
    axes = range(1, stack.ndim) if dim is None else [axis % (stack.ndim - 1) + 1 for axis in dim]
    return tuple(axes), tuple(range(stack.ndim - len(axes), stack.ndim))
