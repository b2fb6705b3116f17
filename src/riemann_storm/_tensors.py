"""Helpers for stacks: tensors whose first axis runs over independent parameters."""

import functools
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

# One number for each member of a stack: a tensor that broadcasts against it, or one float for all.
Scalars = Tensor | float

#: Work on a large matrix goes by panels of at most this many columns, to keep temporaries small.
PANEL_WIDTH = 128


@functools.cache
def _member_axes(ndim: int) -> tuple[int, ...]:
    return tuple(range(1, ndim))


def norms(stack: Tensor, out: Tensor | None = None) -> Tensor:
    """The Frobenius norm of each member."""
    if (ndim := stack.ndim) == 1:
        return torch.abs(stack, out=out)
    return torch.linalg.vector_norm(stack, 2, _member_axes(ndim), out=out)


def sums(stack: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """The sum of each member's entries."""
    return stack.sum(_member_axes(stack.ndim), dtype=dtype) if stack.ndim > 1 else stack


def spread(values: Sequence[float] | Tensor, stack: Tensor) -> Tensor:
    """One number for each member, as a tensor that broadcasts against ``stack``."""
    vector = values if isinstance(values, Tensor) else stack.new_tensor(values)
    return vector.view(-1, *(1,) * (stack.ndim - 1))


def add_scaled(stack: Tensor, other: Tensor, factor: Scalars, out: Tensor | None = None) -> Tensor:
    """``stack + factor * other``."""
    if isinstance(factor, (float, int)):
        return torch.add(stack, other, alpha=factor, out=out)
    return torch.addcmul(stack, other, factor, out=out)


def is_constant(factor: Scalars, value: float) -> bool:
    """Whether every member is known to have this value, so that an operation can be left out."""
    return type(factor) is float and factor == value


def is_column_major(tensor: Tensor) -> bool:
    """Whether the last two axes are stored transposed, as in the result of a QR."""
    strides = tensor.stride()
    return len(strides) > 1 and strides[-2] == 1 != strides[-1]


@functools.lru_cache(maxsize=256)
def panels(columns: int, width: int = PANEL_WIDTH) -> tuple[slice, ...]:
    """The fewest runs of nearly equal length, none over ``width``, that cover the columns."""
    count = -(-columns // width)
    edges = (-(-columns * index // count) for index in range(count + 1))
    return tuple(slice(*ends) for ends in pairwise(edges))


@functools.lru_cache(maxsize=64)
@torch.inference_mode(False)
def identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A stack of one identity matrix. It is shared, so never write into it."""
    return torch.eye(size, dtype=dtype, device=device)[None]


def widest(tensor: Tensor) -> Tensor:
    """A contiguous copy in float64, or in float32 on a device that has no float64."""
    dtype = torch.float32 if tensor.device.type == "mps" else torch.float64
    return tensor.to(dtype, copy=True, memory_format=torch.contiguous_format)
