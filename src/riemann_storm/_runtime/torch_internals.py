"""Every use of something that torch does not promise, each with a fallback."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

_copy_many = getattr(torch, "_foreach_copy_", None)
_flatten = getattr(torch._utils, "_flatten_dense_tensors", None)

# The signal module wraps these in conversions to enums, which cost a tenth of a small step.
_signals = sys.modules.get("_signal", signal)


class Uninterrupted:
    """Holds Ctrl-C back until the block ends, so that half a step never remains."""

    def __enter__(self) -> None:
        self._held: tuple[int, FrameType | None] | None = None
        self._handler: Any = None
        if threading.current_thread() is threading.main_thread():
            self._handler = _signals.getsignal(signal.SIGINT)
            if callable(self._handler):
                _signals.signal(signal.SIGINT, self._hold)

    def _hold(self, number: int, frame: FrameType | None) -> None:
        self._held = number, frame

    def __exit__(self, *_: object) -> None:
        if callable(self._handler):
            _signals.signal(signal.SIGINT, self._handler)
            if self._held is not None:
                self._handler(*self._held)


def flattened(tensors: Sequence[Tensor]) -> Tensor:
    """A copy of the tensors, end to end."""
    if _flatten is not None and len(tensors) > 1 and all(map(Tensor.numel, tensors)):
        return _flatten(tensors)
    return torch.cat([tensor.flatten() for tensor in tensors])


def global_flags_allowed() -> AbstractContextManager[object]:
    """A context in which ``torch.backends.disable_global_flags()`` does not apply."""
    return getattr(torch.backends, "__allow_nonbracketed_mutation", nullcontext)()


def copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """``target.copy_(source)`` for each pair, in one call if torch can."""
    if _copy_many is not None:
        _copy_many(targets, sources)
        return
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def map_leaves(kind: type, function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply the function to each object of this kind in nested tuples, lists and dictionaries."""
    return torch.utils._pytree.tree_map_only(kind, function, tree)


def version_of(tensor: Tensor) -> int:
    """A number that changes when the tensor is written in place, or else always 0."""
    return 0 if tensor.is_inference() else getattr(tensor, "_version", 0)


def never_compiled(method: Callable[..., Any]) -> Callable[..., Any]:
    """``torch.compiler.disable``, for a method that is then bound and given to ``torch.compile``.

    torch 2.9 would follow this attribute back to the plain function, and lose ``self``.
    """
    disabled: Callable[..., Any] = torch.compiler.disable(method)
    vars(disabled).pop("_torchdynamo_orig_callable", None)
    return disabled


def load_hooks(optimizer: Optimizer) -> tuple[list[Any], list[Any]]:
    """The hooks registered to run before and after ``load_state_dict``, or else none."""
    before = getattr(optimizer, "_optimizer_load_state_dict_pre_hooks", {})
    after = getattr(optimizer, "_optimizer_load_state_dict_post_hooks", {})
    return list(before.values()), list(after.values())


def reshard_all() -> None:
    """Make every module under ``fully_shard`` let go of its gathered weights, if they are found."""
    registry = sys.modules.get("torch.distributed._composable_state")
    for module in list(getattr(registry, "_module_state_mapping", ())):
        if hasattr(module, "reshard"):
            module.reshard()


def broadcast_from_owners(wrapper: Optimizer) -> None:
    """Have a ``ZeroRedundancyOptimizer`` send each rank's parameters to the others."""
    if (synchronise := getattr(wrapper, "_sync_params", None)) is None:
        raise RuntimeError(
            "This torch's ZeroRedundancyOptimizer cannot send the finished weights to the other "
            "ranks. Use StoRADARM directly, with DistributedDataParallel or fully_shard."
        )
    synchronise()


def is_torch_orthogonal(parametrization: nn.Module) -> bool:
    """Whether ``torch.nn.utils.parametrizations.orthogonal`` made it."""
    return hasattr(parametrization, "orthogonal_map")


def only_rescales(parametrization: nn.Module) -> bool:
    """Whether torch's ``weight_norm`` or ``spectral_norm`` made it."""
    return type(parametrization).__name__ in ("_WeightNorm", "_SpectralNorm")


def flattening_engine(parameter: Tensor) -> str | None:
    """The name of an engine that has flattened or partitioned this parameter."""
    if hasattr(parameter, "_fsdp_flattened") or hasattr(parameter, "_is_flat_param"):
        return "FSDP1 (FullyShardedDataParallel)"
    if hasattr(parameter, "ds_id") or hasattr(parameter, "_hp_mapping"):
        return "DeepSpeed ZeRO"
    return None


# The callers below tell an optimizer nothing, so the call stack is the only evidence of them.
# Each is known by its public module. Without a stack to look at, none is found.


def called_by_grad_scaler() -> bool:
    """Whether an enabled ``GradScaler.step`` is among the callers."""
    frames = _frames_in("torch.amp.grad_scaler")
    scalers = (frame.f_locals.get("self") for frame in frames)
    return any(isinstance(s, torch.amp.GradScaler) and s.is_enabled() for s in scalers)


def zero_redundancy_caller() -> Optimizer | None:
    frames = _frames_in("torch.distributed.optim.zero_redundancy_optimizer")
    callers = (frame.f_locals.get("self") for frame in frames)
    return next((caller for caller in callers if isinstance(caller, Optimizer)), None)


def called_by_distributed_checkpoint() -> bool:
    return any(_frames_in("torch.distributed.checkpoint"))


def called_by_deepspeed_zero() -> bool:
    return any(_frames_in("deepspeed.runtime.zero"))


def called_by_accelerate_prepare() -> bool:
    """It takes a checkpoint, moves all of that to one device, and loads it again."""
    return any(_frames_in("accelerate.optimizer", "__init__"))


def caller_drops_checkpoint() -> bool:
    """Whether the caller has put the checkpoint on the device for this one load.

    Accelerate does so, and so does a Trainer that resumes on several processes.
    """
    is_resuming = any(_frames_in("transformers.trainer", "_load_optimizer_and_scheduler"))
    return is_resuming or called_by_accelerate_prepare()


def _frames_in(module: str, function: str | None = None) -> Iterator[Any]:
    frame = sys._getframe() if hasattr(sys, "_getframe") else None
    while frame is not None:
        is_inside = frame.f_globals.get("__name__", "").startswith(module)
        if is_inside and function in (None, frame.f_code.co_name):
            yield frame
        frame = frame.f_back
