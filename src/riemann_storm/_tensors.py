"""Helpers for stacks: tensors whose first axis runs over independent parameters."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor


def norms(stack: Tensor) -> Tensor:
    """The Frobenius norm of each member."""
    return torch.linalg.vector_norm(stack.reshape(len(stack), -1), dim=1)


def totals(stack: Tensor) -> Tensor:
    """The sum of each member's entries."""
    return stack.reshape(len(stack), -1).sum(dim=1)


def spread(scalars: Tensor, stack: Tensor) -> Tensor:
    """One number for each member, shaped to broadcast against ``stack``."""
    return scalars.reshape(-1, *(1,) * (stack.ndim - 1))


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype that the update computes in: float32 at the least."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def widest(tensor: Tensor) -> Tensor:
    """A copy in float64, or in float32 on a device that has no float64."""
    return tensor.to(torch.float32 if tensor.device.type == "mps" else torch.float64, copy=True)


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspend autocast and TF32 or bfloat16 matrix products, which would cost orthogonality."""
    with ExitStack() as undo:
        for device_type in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device_type):
                undo.enter_context(torch.autocast(device_type, enabled=False))
        for backend in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
            if (precision := backend.fp32_precision) not in ("none", "ieee"):
                undo.callback(setattr, backend, "fp32_precision", precision)
                backend.fp32_precision = "ieee"
        yield
