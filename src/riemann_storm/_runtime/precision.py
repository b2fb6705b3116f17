"""The dtypes that the update computes in, and keeping torch from lowering them."""

from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor

from . import torch_internals

FULL = (torch.float32, torch.float64)
HALF = (torch.float16, torch.bfloat16)
COMPLEX = (torch.complex64, torch.complex128)

# The last stands for an accelerator whose backend is not part of torch.
_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu", "privateuseone")
_backends: Any = torch.backends
_CUDA, _CPU = _backends.cuda.matmul, _backends.mkldnn.matmul
_EXACT = ("none", "ieee")
_NOTHING_TO_DO = nullcontext()


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """A real dtype, and float32 at the least."""
    return torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32


def behind(weights: Tensor, master: Tensor) -> Tensor:
    """The float32 point that half-precision weights stand for.

    That is the master copy, except where the weights have been overwritten since.
    """
    return torch.where(master.to(weights.dtype) == weights, master, weights)


def full_precision() -> AbstractContextManager[object]:
    """Suspend autocast and TF32 or bfloat16 matrix products, which would cost orthogonality."""
    autocast = list(filter(torch.is_autocast_enabled, _DEVICE_TYPES))
    reduced = _CUDA.fp32_precision not in _EXACT or _CPU.fp32_precision not in _EXACT
    if not (autocast or reduced):
        return _NOTHING_TO_DO
    undo = ExitStack()
    for device_type in autocast:
        undo.callback(torch.set_autocast_enabled, device_type, True)
        torch.set_autocast_enabled(device_type, False)
    if reduced:
        _suspend_reduced_products(undo)
    return undo


def _suspend_reduced_products(undo: ExitStack) -> None:
    undo.enter_context(torch_internals.global_flags_allowed())
    # torch has an older, single setting too, and raises where that contradicts the newer ones.
    older = "highest"
    with suppress(RuntimeError):
        older = torch.get_float32_matmul_precision()
    # A setting that is "none" reads as its parent's. Clearing the parents first shows which
    # ones the user has set, and only those may be set again afterwards.
    for setting in (_backends, _backends.cudnn, _CUDA, _CPU):
        undo.callback(setattr, setting, "fp32_precision", setting.fp32_precision)
        setting.fp32_precision = "none"
    if older != "highest":
        undo.callback(torch.set_float32_matmul_precision, older)
        torch.set_float32_matmul_precision("highest")
    _CUDA.fp32_precision = _CPU.fp32_precision = "ieee"
