"""Helpers for stacks: tensors whose first axis runs over independent parameters."""

import functools
import math
from itertools import pairwise

import torch
from torch import Tensor

# One number for each member of a stack: a tensor that broadcasts against it, or one float for all.
Scalars = Tensor | float

#: Work on a large matrix goes by panels of at most this many columns, to keep temporaries small.
PANEL_WIDTH = 128


def counts_launches(device: torch.device) -> bool:
    """Whether the number of operations matters more than their size."""
    return device.type != "cpu"


@functools.cache
def _member_axes(ndim: int) -> tuple[int, ...]:
    return tuple(range(1, ndim))


def norms(stack: Tensor) -> Tensor:
    """The Frobenius norm of each member."""
    if (ndim := stack.ndim) == 1:
        return stack.abs()
    return torch.linalg.vector_norm(stack, 2, _member_axes(ndim))


def sums(stack: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """The sum of each member's entries."""
    return stack.sum(_member_axes(stack.ndim), dtype=dtype) if stack.ndim > 1 else stack


def share_of_zeros(tensor: Tensor) -> float:
    """The share of its entries that are exactly zero, or NaN if it has no values to read."""
    return math.nan if tensor.is_meta else (tensor == 0).sum().item() / max(tensor.numel(), 1)


def spread(values: Tensor, stack: Tensor) -> Tensor:
    """One number for each member, as a tensor that broadcasts against ``stack``."""
    return values.view(-1, *(1,) * (stack.ndim - 1))


def added(total: Tensor | None, term: Tensor | None) -> Tensor | None:
    """The sum of two tensors, of which either may be missing."""
    if total is None or term is None:
        return term if total is None else total
    return total + term


def add_scaled_(stack: Tensor, other: Tensor, factor: Scalars) -> Tensor:
    """``stack += factor * other``."""
    if isinstance(factor, Tensor):
        return stack.addcmul_(other, factor)
    return stack.add_(other, alpha=factor)


def is_constant(factor: Scalars, value: float) -> bool:
    """Whether every member is known to have this value, so that an operation can be left out."""
    return type(factor) is float and factor == value


def is_column_major(tensor: Tensor) -> bool:
    """Whether the last two axes are stored transposed, as in the result of a QR."""
    strides = tensor.stride()
    return len(strides) > 1 and strides[-2] == 1 != strides[-1]


def times(tall: Tensor, small: Tensor) -> Tensor:
    """``tall @ small`` in the layout of ``tall``, since transposing costs as much as a product."""
    return torch.bmm(small.mT, tall.mT).mT if is_column_major(tall) else torch.bmm(tall, small)


def add_product_(
    target: Tensor, tall: Tensor, small: Tensor, factor: float = 1, keep: float = 1
) -> Tensor:
    """``target = keep * target + factor * tall @ small``, in the layout of ``target``."""
    if is_column_major(target):
        target.mT.baddbmm_(small.mT, tall.mT, alpha=factor, beta=keep)
        return target
    return target.baddbmm_(tall, small, alpha=factor, beta=keep)


@functools.lru_cache(maxsize=256)
def panels(columns: int, width: int = PANEL_WIDTH) -> tuple[slice, ...]:
    """The fewest runs of nearly equal length, none over ``width``, that cover the columns."""
    count = -(-columns // width)
    edges = (-(-columns * index // count) for index in range(count + 1))
    return tuple(slice(*ends) for ends in pairwise(edges))


def identity(matrices: Tensor) -> Tensor:
    """The identity that multiplies these matrices from the right. It must not be written to."""
    size = matrices.shape[-1]
    make = _kept_identity if size <= PANEL_WIDTH and matrices.is_cpu else torch.eye
    return make(size, dtype=matrices.dtype, device=matrices.device)


_kept_identity = functools.lru_cache(maxsize=32)(torch.inference_mode(False)(torch.eye))


def as_real(tensor: Tensor) -> Tensor:
    """A complex tensor with its last axis twice as long, for the two parts. A real one as it is."""
    if not tensor.is_complex():
        return tensor
    return torch.view_as_real(torch.atleast_1d(tensor.resolve_conj())).flatten(-2)


def as_complex(tensor: Tensor) -> Tensor:
    """The inverse of ``as_real``."""
    return torch.view_as_complex(tensor.unflatten(-1, (-1, 2)).contiguous())


def complex_shape(shape: torch.Size) -> torch.Size:
    """The shape that ``as_complex`` gives."""
    return torch.Size([*shape[:-1], shape[-1] // 2])


def for_both_parts(mask: Tensor) -> Tensor:
    """From a mask of complex entries to one of their ``as_real``."""
    return torch.stack([mask, mask], -1).flatten(-2 if mask.ndim else -1)


def squared_moduli(tensor: Tensor) -> Tensor:
    return (tensor * tensor.conj()).real


def widest(tensor: Tensor) -> Tensor:
    """A contiguous copy in double precision, or in single on a device that has no float64."""
    dtype = torch.float32 if tensor.device.type == "mps" else torch.float64
    dtype = dtype.to_complex() if tensor.is_complex() else dtype
    return tensor.to(dtype, copy=True, memory_format=torch.contiguous_format)
