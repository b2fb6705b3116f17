"""Helpers for stacks: tensors whose first axis runs over independent parameters."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import torch
from torch import Tensor

# One number for each member of a stack: a tensor that broadcasts against it, or a lone float.
Scalars = Tensor | float

_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")
_MATMUL_BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]


def norms(stack: Tensor) -> Tensor:
    """The Frobenius norm of each member."""
    axes = tuple(range(1, stack.ndim))
    return torch.linalg.vector_norm(stack, 2, axes) if axes else stack.abs()


def spread(values: Sequence[float] | Tensor, stack: Tensor) -> Tensor:
    """One number for each member, as a tensor that broadcasts against ``stack``."""
    vector = values if isinstance(values, Tensor) else stack.new_tensor(values)
    return vector.view(-1, *(1,) * (stack.ndim - 1))


def add_scaled(stack: Tensor, other: Tensor, factors: Sequence[float]) -> Tensor:
    """``stack + factor * other``, with one factor for each member."""
    if len(factors) == 1:
        return torch.add(stack, other, alpha=factors[0])
    return torch.addcmul(stack, other, spread(factors, stack))


def is_column_major(tensor: Tensor) -> bool:
    """Whether the last two axes are stored transposed, as in the result of a QR."""
    strides = tensor.stride()
    return len(strides) > 1 and strides[-2] == 1 != strides[-1]


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype that the update computes in: float32 at the least."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def widest(tensor: Tensor) -> Tensor:
    """A contiguous copy in float64, or in float32 on a device that has no float64."""
    dtype = torch.float32 if tensor.device.type == "mps" else torch.float64
    return tensor.to(dtype, copy=True, memory_format=torch.contiguous_format)


def full_precision() -> AbstractContextManager[object]:
    """Suspend autocast and TF32 or bfloat16 matrix products, which would cost orthogonality."""
    autocast = torch._C._is_any_autocast_enabled()
    reduced = [b for b in _MATMUL_BACKENDS if b.fp32_precision not in ("none", "ieee")]
    if not (autocast or reduced):
        return nullcontext()
    undo = ExitStack()
    for device_type in filter(torch.is_autocast_enabled, _DEVICE_TYPES):
        undo.enter_context(torch.autocast(device_type, enabled=False))
    for backend in reduced:
        undo.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
        backend.fp32_precision = "ieee"
    return undo
