"""A block's state as single tensors. Its members' own lie side by side, so these are views."""

import math
import weakref
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ..._method.layout import Layout
from ..._method.state import Kind, Slot
from ..distributed.sharded_layout import Sharded
from ..distributed.sharding import as_shard, is_sharded, local, shard_like
from ..precision import working_dtype
from .param_state import ParamState

#: The block's tensors by their names in a record. The whitening has a list, with one for each part.
Views = dict[str, Any]
WHITENING = "whitening_blocks"


class Members:
    """The parameters of one block with their records, for the length of a step."""

    def __init__(
        self,
        parameters: list[Tensor],
        records: list[ParamState],
        slots: Mapping[str, Slot],
        layout: Layout,
    ) -> None:
        self.parameters, self.records, self.slots, self.layout = parameters, records, slots, layout
        self.dtype = working_dtype(parameters[0].dtype)
        self.is_lone = layout.is_stack and len(records) == 1
        self.is_on_shards = type(layout) is Sharded
        #: A sharded parameter whose block cannot work on shards is made whole while it moves.
        self.is_gathered = not self.is_on_shards and is_sharded(parameters[0])

    def weights(self) -> list[Tensor]:
        """Return the parameters, or what this rank holds of them."""
        if self.is_on_shards:
            return [local(p.detach()) for p in self.parameters]
        return self.parameters

    def views(self) -> Views:
        """Return the block's state. The members' tensors first move side by side, if they must."""
        names = (name for name in self.slots if name != WHITENING)
        found = {name: view for name in names if (view := self._view(name)) is not None}
        return found | {WHITENING: [self._view(WHITENING, p.members) for p in self.layout.parts]}

    def _view(self, name: str, members: slice = slice(None)) -> Any:
        own, device = self.records[members], self.parameters[0].device
        if (first := own[0].get(name)) is None:
            return None
        dtype = torch.bool if name == "zeros" else self.dtype
        is_entrywise = self.slots[name].kind is Kind.ENTRYWISE
        # A view of a detached tensor shares its memory, but does not keep the tensor itself alive.
        if self.is_lone:
            is_plain = first.is_contiguous() or (first.ndim == 2 and is_entrywise)
            if not (is_plain and first.dtype is dtype and first.device == device):
                first = own[0][name] = first.to(device, dtype).contiguous()
            return first if is_sharded(first) else first.detach().unsqueeze(0)
        shape = self.layout.shape if is_entrywise else (len(own), *first.shape)
        tensors: list[Any] = [record.get(name) for record in own]
        tensors = list(map(local, tensors)) if self.is_on_shards else tensors
        if _lie_side_by_side(tensors, dtype, device):
            return tensors[0].detach().as_strided([math.prod(shape)], [1], 0).view(shape)
        if is_entrywise:  # a member may lack a dual variable, or have a replaced term's
            pairs = zip(tensors, self.weights(), strict=True)
            tensors = [
                t if t is not None and t.shape == w.shape else torch.zeros_like(w) for t, w in pairs
            ]
        together = torch.cat([t.to(device, dtype).flatten() for t in tensors]).view(shape)
        self.hand_out(name, together, members)
        return together

    def hand_out(self, name: str, tensor: Tensor | None, members: slice = slice(None)) -> None:
        """Give each member's record its part of a block's tensor."""
        own = self.records[members]
        values: Sequence[Any] = [None] * len(own)
        if tensor is not None and self.slots[name].kind is not Kind.ENTRYWISE:
            values = tensor.unbind()
        elif tensor is not None:
            values = self.layout.members(tensor)
            if is_sharded(self.parameters[0]):
                wrap = as_shard if self.is_on_shards else shard_like
                values = list(map(wrap, self.parameters, values))
        for record, value in zip(own, values, strict=True):
            record[name] = value


class KeptViews:
    """One block's views from step to step.

    They share the state's memory, so they go as soon as any of its tensors does. That lets a user
    free the state, or move it to another device between steps.
    """

    def __init__(self) -> None:
        self._views: Views = {}
        self._signature: list[int] = []
        self._watchers: list[weakref.ref[Tensor]] = []

    def of(self, members: Members) -> Views:
        """Return the views, which the caller must leave as they are."""
        if members.is_on_shards or members.is_gathered:  # A sharded tensor has no address.
            return members.views()
        if (views := self._views) and _signature(members) == self._signature:
            return views
        self._watchers, views = [], members.views()
        owner = weakref.ref(self)

        def forget(_: object) -> None:
            if (kept := owner()) is not None:
                kept._views = {}

        self._views, self._signature = views, _signature(members)
        self._watchers = [weakref.ref(t, forget) for t in _tensors(members) if t is not None]
        return views


def _tensors(members: Members) -> list[Tensor | None]:
    return list(chain.from_iterable(map(record.get, members.slots) for record in members.records))


def _signature(members: Members) -> list[int]:
    tensors = _tensors(members)
    return [*map(id, tensors), *[t.data_ptr() for t in tensors if t is not None]]


def _lie_side_by_side(tensors: list[Any], dtype: torch.dtype, device: torch.device) -> bool:
    """Whether the tensors fill one piece of memory, in their order."""
    first = tensors[0]
    if first.dtype is not dtype or first.device != device or not first.is_contiguous():
        return False
    storage = first.untyped_storage()
    start = address = storage.data_ptr()
    for tensor in tensors:
        if tensor is None or (tensor.data_ptr() != address and tensor.nbytes):
            return False
        address += tensor.nbytes
    return address - start == storage.nbytes()
