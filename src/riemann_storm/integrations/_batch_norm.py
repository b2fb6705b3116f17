"""BatchNorm statistics that fit the finished weights.

Training leaves statistics that belong to the noisy last iterates. To renew them, the batches that
the framework gave to the last training steps are run again. That needs no data loader, so it
disturbs no stream of data.
"""

import copy
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._runtime.distributed.sharding import overwrite
from .._runtime.stepping.closures import Buffers, RandomState
from .._runtime.torch_internals import map_leaves

_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm
#: The statistics are means over this many batches.
BATCHES = 20


class _Stored:
    """An input tensor, which waits on the host."""

    def __init__(self, tensor: Tensor) -> None:
        self._device = tensor.device
        self._copy = tensor.detach().to("cpu", non_blocking=tensor.is_cuda, copy=True)

    def tensor(self) -> Tensor:
        return self._copy.to(self._device, copy=True)


class _Batch(NamedTuple):
    inputs: Any
    #: The modules that were in training mode.
    training: set[nn.Module]


class Renewal:
    """``run`` computes the training loss of one of the batches that ``offer`` is given."""

    def __init__(self, model: nn.Module, run: Callable[[Any], object]) -> None:
        self._model, self._run = model, run
        self._norms: list[Any] = [
            m for m in model.modules() if isinstance(m, _NORMS) and m.track_running_stats
        ]
        self._batches: deque[_Batch] = deque(maxlen=BATCHES)
        self._is_stale = self._has_warned = False

    def offer(self, inputs: Any, batches_left: float) -> None:
        """Keep a training batch if a renewal is due soon. ``batches_left`` includes this one."""
        if any(norm.training for norm in self._norms):
            self._is_stale = True
            if batches_left <= BATCHES:
                training = {module for module in self._model.modules() if module.training}
                self._batches.append(_Batch(map_leaves(Tensor, _Stored, inputs), training))

    def renew(self) -> None:
        """Replace the statistics, or warn and leave them as they are."""
        if not self._is_stale:
            return
        if not self._batches:
            self._warn("no evaluation, save or end was planned for this step")
            return
        before = Buffers(self._model)
        try:
            statistics = self._measure()
        except Exception as error:  # A training step can do anything, and the run must go on.
            self._warn(f"the training step could not be repeated ({error!r})")
            statistics = {}
        finally:
            before.restore()
        with torch.inference_mode(False):
            overwrite(statistics)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _measure(self) -> dict[Tensor, Tensor]:
        # A compiled model would be compiled again, for these few calls.
        with _without_side_effects(self._model), torch.compiler.set_stance("force_eager"):
            for norm in self._norms:
                norm.momentum = None  # All calls then count equally.
                norm.num_batches_tracked.zero_()
            for inputs, training in self._batches:
                for module in self._model.modules():
                    # This turns dropout off, but a model that asks for its own mode still trains.
                    is_leaf = next(module.children(), None) is None
                    module.training = module in training and (module in self._norms or not is_leaf)
                self._run(map_leaves(_Stored, _Stored.tensor, inputs))
            buffers = (b for norm in self._norms for b in (norm.running_mean, norm.running_var))
            found = {buffer: buffer.clone() for buffer in buffers}
        if not all(value.isfinite().all() for value in found.values()):
            raise FloatingPointError("a statistic is not finite")
        return found

    def _warn(self, reason: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "BatchNorm's statistics were not renewed for the finished weights, because "
                f"{reason}. They may fit those weights badly. Call "
                "torch.optim.swa_utils.update_bn on the finished model.",
                stacklevel=2,
            )


@contextmanager
def _without_side_effects(model: nn.Module) -> Iterator[None]:
    """Undo what training steps do to metrics, counters, random numbers and frozen weights."""
    attributes = {module: dict(vars(module)) for module in model.modules()}
    plain = (p for p in model.parameters() if type(p) is nn.Parameter and not p.is_meta)
    frozen: dict[Tensor, Tensor] = {p: p.to("cpu", copy=True) for p in plain if not p.requires_grad}
    random = RandomState(model.parameters())
    try:
        for module, own in attributes.items():  # The steps may change copies.
            vars(module).update({name: _copy_of(value) for name, value in own.items()})
        yield
    finally:
        for module, own in attributes.items():
            vars(module).clear()
            vars(module).update(own)
        overwrite(frozen)
        random.restore()


def _copy_of(value: Any) -> Any:
    if type(value) is Tensor:
        return value.clone()
    return copy.copy(value) if type(value) is list else value


class Recorder:
    """A model that version 0.2.0 pickled during a run has hooks into this class. They are idle."""

    def _enter(self, *_: object) -> None: ...

    def _leave(self, *_: object) -> None: ...
