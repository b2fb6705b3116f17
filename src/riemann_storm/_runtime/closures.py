"""One minibatch at two points: running a closure twice without the model noticing."""

import random
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from . import compat
from .sharding import overwrite

# Set on a gradient that a step has seen, to its version counter at that time.
_SEEN = "_riemann_storm_seen"


class RandomState:
    """The global generators of torch, Python and NumPy, as they are now."""

    def __init__(self, parameters: list[Tensor]) -> None:
        self._cpu = torch.get_rng_state()
        self._devices = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in {p.device for p in parameters if not p.is_cpu}
        }
        self._python = random.getstate()
        self._numpy = np.random.get_state(legacy=False)  # noqa: NPY002

    def restore(self) -> None:
        torch.set_rng_state(self._cpu)
        for device, state in self._devices.items():
            torch.get_device_module(device).set_rng_state(state, device)
        random.setstate(self._python)
        np.random.set_state(self._numpy)  # noqa: NPY002


class Buffers:
    """A model's buffers, such as BatchNorm statistics, as they are now."""

    def __init__(self, model: nn.Module | None) -> None:
        self._saved = [
            (module, name, buffer, buffer.clone())
            for module in (() if model is None else model.modules())
            for name, buffer in module.named_buffers(recurse=False)
        ]

    @torch.no_grad()
    def restore(self) -> None:
        for module, name, buffer, value in self._saved:
            if getattr(module, name) is not buffer:
                setattr(module, name, buffer)
            buffer.copy_(value)


class Replay:
    """The runs of a closure within one step, and the means to undo their side effects."""

    def __init__(
        self, closure: Callable[[], Any], parameters: list[Tensor], model: nn.Module | None
    ) -> None:
        self._closure = closure
        self._parameters = parameters
        self._model = model
        self._gradients = [p.grad for p in parameters]
        self._random = RandomState(parameters)
        self._buffers = Buffers(model)

    def once(self) -> Any:
        """Run the closure, on top of whatever gradients are there."""
        with torch.enable_grad():
            return self._closure()

    def twice(self, previous: Mapping[Tensor, Tensor]) -> tuple[Any, dict[Tensor, Tensor]]:
        """Return the loss at the current point, and the gradients at ``previous``.

        The current point comes last, so that ``.grad`` and any logs belong to it.
        """
        gradients = self._gradients_at(previous) if previous else {}
        _clear(self._parameters)
        return self.once(), gradients

    @torch.no_grad()
    def _gradients_at(self, points: Mapping[Tensor, Tensor]) -> dict[Tensor, Tensor]:
        own = set(self._parameters)
        in_model = () if self._model is None else self._model.parameters()
        bystanders = {p: p.grad for p in in_model if p not in own}
        current = {p: p.clone() for p in points}
        try:
            _clear([*own, *bystanders])
            overwrite(points)
            self.once()
            # Copies, because DistributedDataParallel may reuse the memory for the next pass.
            gradients = {p: p.grad.clone() for p in points if p.grad is not None}
        finally:
            overwrite(current)
            for parameter, gradient in bystanders.items():
                parameter.grad = gradient
        self._buffers.restore()
        self._random.restore()
        return gradients

    def restore_gradients(self) -> None:
        for parameter, gradient in zip(self._parameters, self._gradients, strict=True):
            parameter.grad = gradient

    def undo(self, rewind_random: bool) -> None:
        """Put back the gradients and buffers from before the step."""
        self.restore_gradients()
        self._buffers.restore()
        if rewind_random:
            self._random.restore()


def _clear(parameters: Iterable[Tensor]) -> None:
    for parameter in parameters:
        parameter.grad = None


def mark_gradients_seen(parameters: Iterable[Tensor]) -> None:
    """Note the present gradients as leftovers, which a closure step may discard."""
    for parameter in parameters:
        if (gradient := parameter.grad) is not None:
            setattr(gradient, _SEEN, compat.version_of(gradient))


def unseen_gradients(parameters: Iterable[Tensor]) -> list[Tensor]:
    """The gradients that have arisen or changed since the last step."""
    gradients = (p.grad for p in parameters if p.grad is not None)
    return [g for g in gradients if getattr(g, _SEEN, None) != compat.version_of(g)]
