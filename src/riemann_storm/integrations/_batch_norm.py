"""BatchNorm statistics that fit the finished weights.

Training leaves statistics that belong to the noisy last iterates. To renew them, the model's last
inputs are recorded and run again. That needs no data loader, so it disturbs no stream of data.
"""

from collections import deque
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._runtime.stepping.closures import RandomState
from .._runtime.torch_internals import map_leaves

_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm
#: The calls that are remembered for each recorded module.
_BATCHES = 20


class _Stored:
    """An input tensor, which waits on the host."""

    def __init__(self, tensor: Tensor) -> None:
        self._device = tensor.device
        self._copy = tensor.detach().to("cpu", non_blocking=tensor.is_cuda, copy=True)

    def tensor(self) -> Tensor:
        return self._copy.to(self._device, copy=True)


class _Call(NamedTuple):
    arguments: tuple[tuple[Any, ...], dict[str, Any]]
    #: The BatchNorm layers that were updating their statistics.
    norms: list[Any]
    device_type: str
    autocast_dtype: torch.dtype | None


class Recorder:
    """Records the training calls of the outermost modules that contain a BatchNorm layer."""

    def __init__(self, model: nn.Module | None = None) -> None:
        self._calls: dict[nn.Module, deque[_Call]] = {}
        self._depth, self._hooks = 0, []
        for module in () if model is None else model.modules():
            if _norms_in(module):
                self._hooks += [
                    module.register_forward_pre_hook(self._enter, with_kwargs=True, prepend=True),
                    module.register_forward_hook(self._leave, always_call=True),
                ]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of the model takes the hooks along, but should not take the inputs."""
        return Recorder, ()

    def close(self) -> None:
        for hook in self._hooks:
            hook.remove()
        self._hooks = []

    def _enter(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._depth += 1
        if self._depth > 1 or not (self._hooks and torch.is_grad_enabled()):
            return
        if norms := [norm for norm in _norms_in(module) if norm.training]:
            kind = norms[0].running_mean.device.type
            dtype = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None
            call = _Call(map_leaves(Tensor, _Stored, (args, kwargs)), norms, kind, dtype)
            self._calls.setdefault(module, deque(maxlen=_BATCHES)).append(call)

    def _leave(self, *_: object) -> None:
        self._depth -= 1

    @torch.inference_mode(False)
    @torch.no_grad()
    def renew(self) -> None:
        """Replace the statistics with their means over the recorded calls, without dropout."""
        for module, calls in self._calls.items():
            modes = {layer: layer.training for layer in module.modules()}
            counters = {n: (n.momentum, n.num_batches_tracked.clone()) for n in _norms_in(module)}
            random = RandomState(module.parameters())
            try:
                for count, call in enumerate(calls, 1):
                    _repeat(module, call, momentum=1 / count)
            finally:
                random.restore()
                for layer, mode in modes.items():
                    layer.training = mode
                for norm, (momentum, tracked) in counters.items():
                    norm.momentum = momentum
                    norm.num_batches_tracked.copy_(tracked)


def _repeat(module: nn.Module, call: _Call, momentum: float) -> None:
    for layer in module.modules():
        layer.training = False
    for norm in call.norms:
        norm.training, norm.momentum = True, momentum
    args, kwargs = map_leaves(_Stored, _Stored.tensor, call.arguments)
    with torch.autocast(call.device_type, call.autocast_dtype, call.autocast_dtype is not None):
        module(*args, **kwargs)


def _norms_in(module: nn.Module) -> list[Any]:
    return [m for m in module.modules() if isinstance(m, _NORMS) and m.track_running_stats]
