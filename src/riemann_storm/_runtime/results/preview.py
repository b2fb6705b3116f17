"""Lending the model other weights for a while."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ..distributed.sharding import Replicas, drop_stale_copies, overwrite
from ..precision import full_precision
from ..reports import SparsifyReport
from ..setup.groups import Group
from ..setup.param_state import OptimizerState
from ..stepping.closures import Buffers
from ..torch_internals import Uninterrupted
from . import finishing


class Preview:
    """Only the parameters are written. The state never learns that they were away."""

    def __init__(self) -> None:
        #: While a preview is open: the weights that training goes on from.
        self.iterates: dict[Tensor, Tensor] = {}
        self._reports: list[SparsifyReport] | None = None

    def refuse(self, call: str) -> None:
        if self._reports is not None:
            raise RuntimeError(
                f"{call} was called inside preview(), where the model has the finished weights "
                "and not those that it trains on. Call it after the with block."
            )

    @contextmanager
    def opened(
        self,
        groups: list[Group],
        states: OptimizerState,
        model: nn.Module | None,
        replicas: Replicas,
    ) -> Iterator[list[SparsifyReport]]:
        if self._reports is not None:  # as when a validation hook saves a checkpoint
            yield self._reports
            return
        with torch.inference_mode(False), torch.no_grad(), full_precision():
            reports, changes = finishing.finished(groups, states, keep=False)
            buffers = Buffers(model)
        iterates: dict[Tensor, Tensor] = {}
        self.iterates, self._reports = iterates, reports
        try:
            with torch.inference_mode(False), torch.no_grad():
                while changes:  # Each point is freed at once, so that there is one spare copy.
                    change = changes.pop()
                    iterates[change.parameter] = change.parameter.detach().clone()
                    change.parameter.copy_(change.point)
                    del change
            drop_stale_copies(iterates)
            replicas.update()
            yield reports
        finally:
            with Uninterrupted():
                self.iterates, self._reports = {}, None
                overwrite(iterates)
                buffers.restore()
                replicas.update()
