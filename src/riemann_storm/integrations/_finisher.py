"""What every framework needs: a model with the finished weights, for a while or for good."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import nn

from .._runtime.stepping.closures import Buffers
from ..optimizer import StoRADARM
from ._batch_norm import Recorder


def unwrapped(optimizer: Any) -> StoRADARM | None:
    """Return the StoRADARM inside any wrappers of Accelerate, Lightning or torch's ZeRO."""
    while not (optimizer is None or isinstance(optimizer, StoRADARM)):
        optimizer = getattr(optimizer, "optimizer", getattr(optimizer, "optim", None))
    return optimizer


class Finisher:
    """It lasts for one run. Every rank must make the same calls."""

    def __init__(self, model: nn.Module, optimizers: Iterable[Any]) -> None:
        self.optimizers = [own for own in map(unwrapped, optimizers) if own is not None]
        self._model, self._recorder, self._is_previewing = model, Recorder(model), False

    @contextmanager
    def preview(self) -> Iterator[None]:
        """Give the model its finished weights and their BatchNorm statistics. This can nest."""
        if self._is_previewing:
            yield
            return
        with ExitStack() as stack:
            stack.callback(setattr, self, "_is_previewing", False)
            stack.callback(Buffers(self._model).restore)
            self._is_previewing = True
            # An optimizer with no state has nothing to show, and saving it takes a step.
            for optimizer in (own for own in self.optimizers if own.state):
                stack.enter_context(optimizer.preview())
            self._recorder.renew()
            yield

    def finish(self) -> None:
        """Do the same for good, and end the run."""
        for optimizer in self.optimizers:
            optimizer.sparsify()
        self._recorder.renew()
        self.stop_recording()

    def stop_recording(self) -> None:
        """Take the hooks off the model. A preview still works."""
        self._recorder.close()
