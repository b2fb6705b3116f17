"""What every framework needs: a model with the finished weights, for a while or for good."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from torch import nn

from .._runtime.results.finishing import is_ramping
from .._runtime.stepping.closures import Buffers
from ..optimizer import StoRADARM
from ._batch_norm import Renewal


def unwrapped(optimizer: Any) -> StoRADARM | None:
    """Return the StoRADARM inside any wrappers of Accelerate, Lightning or torch's ZeRO."""
    while not (optimizer is None or isinstance(optimizer, StoRADARM)):
        optimizer = getattr(optimizer, "optimizer", getattr(optimizer, "optim", None))
    return optimizer


def steps_to_multiple(done: int, period: float | None) -> float:
    """The steps until the count is a multiple of ``period`` again, if there is one."""
    return period - done % period if period else float("inf")


class Finisher:
    """It lasts for one run. Every rank must make the same calls."""

    def __init__(
        self, model: nn.Module, optimizers: Iterable[Any], run: Callable[[Any], object]
    ) -> None:
        """``run`` computes the training loss of one batch."""
        self.optimizers = [own for own in map(unwrapped, optimizers) if own is not None]
        self.renewal = Renewal(model, run)
        self._model, self._is_previewing = model, False

    def is_ramping(self) -> bool:
        """Whether the model is still short of the zeros that a ``Sparsity`` asks for."""
        return any(is_ramping(own._groups(), own.state) for own in self.optimizers)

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
            self.renewal.renew()
            yield

    def finish(self) -> None:
        """Do the same for good."""
        for optimizer in self.optimizers:
            optimizer.sparsify()
        self.renewal.renew()
