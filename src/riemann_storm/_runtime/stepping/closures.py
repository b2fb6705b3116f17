"""One minibatch at two points: running a closure twice without the model noticing."""

import random
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ..._tensors import as_complex
from .. import torch_internals
from ..distributed.sharding import overwrite

# Set on a gradient that a step has seen, to its version counter at that time.
_SEEN = "_riemann_storm_seen"


class RandomState:
    """The global generators of torch, Python and NumPy, as they are now."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._cpu = torch.get_rng_state()
        # An offloaded layer keeps its weights on the meta device, which has no generator.
        devices = {p.device for p in parameters if not (p.is_cpu or p.is_meta)}
        if torch.cuda.is_initialized():  # Frozen layers may run dropout on other GPUs.
            devices |= {torch.device("cuda", index) for index in range(torch.cuda.device_count())}
        self._devices = {d: torch.get_device_module(d).get_rng_state(d) for d in devices}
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
        self._saved = []
        for module in () if model is None else model.modules():
            own = module.named_buffers(recurse=False, remove_duplicate=False)
            if saved := [(n, b, _unexpanded(b).clone()) for n, b in own if not is_lazy(b)]:
                self._saved.append((module, dict(vars(module)), saved))

    def restore(self) -> None:
        for module, attributes, saved in self._saved:
            for name, buffer, value in saved:
                if getattr(module, name) is not buffer:
                    # A module that replaces a buffer, such as a cache, notes that in an attribute.
                    vars(module).update(attributes, training=module.training)
                    setattr(module, name, buffer)
                with torch.inference_mode(buffer.is_inference()), torch.no_grad():
                    _unexpanded(buffer).copy_(value)


def _unexpanded(tensor: Tensor) -> Tensor:
    """A view that has each entry of an expanded tensor once, and so can be written."""
    if tensor.layout is not torch.strided or 0 not in tensor.stride():
        return tensor
    return tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]


class Stepper:
    """Steps with a closure."""

    def __init__(self) -> None:
        self._last_step_failed = False

    def step(
        self,
        closure: Callable[[], Any],
        take: Callable[[Mapping[Tensor, Tensor], bool, list[Tensor]], bool],
        states: Mapping[Tensor, Mapping[str, Any]],
        twice: bool,
        needs_gradient: bool,
        model: nn.Module | None,
    ) -> Any:
        """Run the closure, at two points if ``twice``, and then ``take`` the step.

        ``states`` has each parameter's record. ``take`` gets the last arguments of ``step.step``.
        """
        if torch_internals.called_by_grad_scaler():
            raise RuntimeError(
                "GradScaler cannot unscale the gradients that a closure makes. Call backward() "
                "yourself and then scaler.step(optimizer) without a closure, or use bfloat16."
            )
        parameters = list(states)
        runs, succeeded = Replay(closure, parameters, model), False
        try:
            outside = unseen_gradients(parameters) if twice else []
            loss, previous = runs.twice(_previous_points(states)) if twice else (runs.once(), {})
            is_empty = all(p.grad is None for p in parameters)
            if is_empty and outside and loss is None:
                # Lightning's manual optimisation: backward() came first, and the closure is idle.
                runs.restore_gradients()
                is_empty, twice, previous, outside = False, False, {}, []
            if is_empty and needs_gradient:
                _report_no_gradient(loss, any(record.get("step") for record in states.values()))
                succeeded = True
            else:
                succeeded = take(previous, twice, outside)
        finally:
            if not succeeded:
                # Rewinding twice in a row would trap a closure that draws its own bad batch.
                runs.undo(rewind_random=not self._last_step_failed)
            self._last_step_failed = not succeeded
        return loss


def _previous_points(states: Mapping[Tensor, Mapping[str, Any]]) -> dict[Tensor, Tensor]:
    return {
        p: as_complex(point).view(p.shape) if p.is_complex() else point
        for p, record in states.items()
        if p.requires_grad and (point := record.get("previous")) is not None
        if "previous" not in record.get("absent", ())  # a placeholder of format version 2
    }


def _report_no_gradient(loss: Any, has_started: bool) -> None:
    """A loop may pass over a batch, or only update statistics, but not from its very first loss."""
    if loss is not None and not has_started:
        raise RuntimeError(
            "The closure produced no gradient. It must call backward() on a loss that "
            "depends on the optimizer's parameters."
        )
    warnings.warn(
        "StoRADARM skipped a step: the closure produced no gradient. If that is not intended, "
        "call backward() in it.",
        stacklevel=2,
    )


class Replay:
    """The runs of a closure within one step, and the means to undo their side effects."""

    def __init__(
        self, closure: Callable[[], Any], parameters: list[Tensor], model: nn.Module | None
    ) -> None:
        self._closure = closure
        self._parameters = parameters
        self._model = model
        self._gradients = [p.grad for p in parameters]
        self._random = RandomState([*parameters, *(() if model is None else model.parameters())])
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
            setattr(gradient, _SEEN, torch_internals.version_of(gradient))


def unseen_gradients(parameters: Iterable[Tensor]) -> list[Tensor]:
    """The gradients that have arisen or changed since the last step."""
    gradients = (p.grad for p in parameters if p.grad is not None)
    return [g for g in gradients if getattr(g, _SEEN, None) != torch_internals.version_of(g)]
