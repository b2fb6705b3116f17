"""The parameters that step together, and the way from them and their records to a block and back.

The members' state lies side by side in memory, so that each tensor of the block is a view of it.
"""

import math
import operator
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain, compress
from typing import Any

import torch
from torch import Tensor

from ..._kernels.backends import Eager
from ..._method.block import Block, Member
from ..._method.layout import Layout, parts_of
from ..._method.preconditioner import rank_of
from ..._method.state import Kind, State
from ..._tensors import as_complex, as_real, is_column_major
from .. import torch_internals
from ..distributed.sharded_layout import Sharded
from ..distributed.sharding import as_shard, is_sharded, local, shard_like, whole
from ..precision import behind, working_dtype
from . import param_state
from .groups import Group
from .param_state import OptimizerState, ParamState

_UNLOADED = torch.empty(0, device="meta")
# The block has a list of these, with one for each part of its layout.
_WHITENING = "whitening_blocks"


def member_at(group: Group, position: int) -> Member:
    geometry, parameter = group.geometry(position), group.parameters[position].detach()
    rank = rank_of(geometry, shape := as_real(parameter).shape)
    return Member(geometry, position, shape, shape.numel() ** 0.5, rank, parameter.is_complex())


class Bucket:
    """It lasts while its members stay the same, and has a ``block`` from ``open`` to ``close``.

    The block's ``x`` and ``gradient`` exist only from ``load`` to ``unload``. For a lone float32 or
    float64 parameter they are the parameter's own memory.
    """

    block: Block

    def __init__(
        self, group: Group, members: list[Member], kernels: Eager, loads: Sequence[float] = ()
    ) -> None:
        self.members, self.kernels, self._slots = members, kernels, group.slots
        self._layout = layout = kernels.layout
        #: If it works on shards: for each rank, the cost of the matrices that it has been given.
        self.loads = loads
        self.parameters = [group.parameters[member.position] for member in members]
        self._dtype = working_dtype(self.parameters[0].dtype)
        self._is_lone = layout.is_stack and len(members) == 1
        self._is_on_shards = type(layout) is Sharded
        #: A sharded parameter whose block cannot work on shards is made whole while it is loaded.
        self.is_gathered = not self._is_on_shards and is_sharded(self.parameters[0])
        self._records: list[ParamState] = []
        #: The views of the state by name, the identities and addresses of what they view, and weak
        #: references that drop them with any of that. So a user can free or move the state.
        self._views: dict[str, Any] = {}
        self._signature: list[int] = []
        self._watchers: list[weakref.ref[Tensor]] = []

    @classmethod
    def alone(cls, group: Group, position: int, record: ParamState) -> "Bucket":
        """One whole parameter, open and with its point loaded."""
        member = member_at(group, position)
        bucket = cls(group, [member], Eager(Layout(parts_of([member.shape]))))
        bucket.open(group, {position: record})
        bucket._load_point()
        return bucket

    def open(self, group: Group, records: Mapping[int, ParamState]) -> Block:
        """Build the block of one step, from the records by position."""
        self._records = [records[member.position] for member in self.members]
        for member, record in zip(self.members, self._records, strict=True):
            # This shows the record's own numbers as attributes.
            member.schedule_state = object.__new__(group.schedule._state_type)
            member.schedule_state.__dict__ = record
            member.newly_pruned = 0.0
        state = State.of(self._state_views(), len(group.terms))
        self._first_tensors, geometry = state.tensors(), self.members[0].geometry
        self.block = Block(
            geometry, self._layout, self.kernels, self.members, state, _UNLOADED, _UNLOADED
        )
        return self.block

    def close(self) -> None:
        """Let go of the state."""
        self._records, self._first_tensors = [], ()
        vars(self).pop("block", None)
        for member in self.members:
            member.schedule_state = None

    # The state

    def _state_views(self) -> dict[str, Any]:
        if self._is_on_shards or self.is_gathered:  # A sharded tensor has no address.
            return self._new_views()
        if (views := self._views) and _signature(self._own_tensors()) == self._signature:
            return views
        self._watchers, views = [], self._new_views()
        tensors, forget = self._own_tensors(), _forgetting(weakref.ref(self))
        self._views, self._signature = views, _signature(tensors)
        self._watchers = [weakref.ref(tensor, forget) for tensor in tensors if tensor is not None]
        return views

    def _own_tensors(self) -> list[Tensor | None]:
        return list(chain(*[map(record.get, self._slots) for record in self._records]))

    def _new_views(self) -> dict[str, Any]:
        views = {name: self._view(name) for name in self._slots if name != _WHITENING}
        return views | {_WHITENING: [self._view(_WHITENING, p.members) for p in self._layout.parts]}

    def _view(self, name: str, members: slice = slice(None)) -> Any:
        """The members' tensors first move side by side, if they must."""
        own, device = self._records[members], self.parameters[0].device
        if (first := own[0].get(name)) is None:
            return None
        dtype = torch.bool if name == "zeros" else self._dtype
        is_entrywise = self._slots[name].kind is Kind.ENTRYWISE
        # A view of a detached tensor shares its memory, but does not keep the tensor itself alive.
        if self._is_lone:
            is_plain = first.is_contiguous() or (first.ndim == 2 and is_entrywise)
            if not (is_plain and first.dtype is dtype and first.device == device):
                first = own[0][name] = first.to(device, dtype).contiguous()
            return first if is_sharded(first) else first.detach().unsqueeze(0)
        shape = self._layout.shape if is_entrywise else (len(own), *first.shape)
        tensors: list[Any] = [record.get(name) for record in own]
        tensors = list(map(local, tensors)) if self._is_on_shards else tensors
        if _lie_side_by_side(tensors, dtype, device):
            return tensors[0].detach().as_strided([math.prod(shape)], [1], 0).view(shape)
        if is_entrywise:  # a member may lack a dual variable, or have a replaced term's
            pairs = zip(tensors, self._weights(), strict=True)
            tensors = [
                t if t is not None and t.shape == w.shape else torch.zeros_like(w) for t, w in pairs
            ]
        together = torch.cat([t.to(device, dtype).flatten() for t in tensors]).view(shape)
        self._hand_out(name, together, members)
        return together

    def _hand_out(self, name: str, tensor: Tensor | None, members: slice = slice(None)) -> None:
        """Give each member's record its part of a block's tensor."""
        own = self._records[members]
        values: Sequence[Any] = [None] * len(own)
        if tensor is not None and self._slots[name].kind is not Kind.ENTRYWISE:
            values = tensor.unbind()
        elif tensor is not None:
            values = self._layout.members(tensor)
            if is_sharded(self.parameters[0]):
                wrap = as_shard if self._is_on_shards else shard_like
                values = list(map(wrap, self.parameters, values))
        for record, value in zip(own, values, strict=True):
            record[name] = value

    def _block_tensors(self) -> dict[str, Any]:
        return dict(zip(self._slots, self.block.state.tensors(), strict=True))

    def gather(self, *names: str) -> None:
        """Make whole the tensors that are still sharded, and those of these names anew."""
        for name, tensor in self._block_tensors().items():
            if name in names or is_sharded(tensor):
                self.block.state.put(self._slots[name], whole(self._records[0][name]).unsqueeze(0))

    # The weights

    @property
    def is_loaded(self) -> bool:
        return self.block.x is not _UNLOADED

    def _weights(self) -> list[Tensor]:
        """The parameters, or what this rank holds of them."""
        if self._is_on_shards:
            return [local(p.detach()) for p in self.parameters]
        return self.parameters

    def _joined(self, tensors: list[Tensor]) -> Tensor:
        if self._is_lone:
            stack = as_real(whole(tensors[0]) if self.is_gathered else tensors[0]).unsqueeze(0)
        else:
            tensors = list(map(local, tensors)) if self._is_on_shards else tensors
            stack = torch_internals.flattened(tensors).view(self._layout.shape)
        stack = stack if stack.dtype is self._dtype else stack.to(self._dtype)
        # Rounding depends on the layout, so taking it from the state keeps a resumed run identical.
        if self.block.state.estimate.is_contiguous():
            return stack.contiguous()
        return stack if is_column_major(stack) else stack.mT.contiguous().mT

    def _load_point(self) -> None:
        if self.is_gathered:
            self.gather()
        block, weights = self.block, self.parameters
        own = [weights[0].detach()] if self._is_lone else weights
        block.x = self._joined(own)
        if block.state.master is not None:
            block.x.copy_(behind(block.x.to(weights[0].dtype), block.state.master))

    def gradient(self) -> Tensor:
        """The parameters' ``.grad``, in the block's layout."""
        return self._joined(_dense(self.parameters, [p.grad for p in self.parameters]))

    def load(self, previous_gradients: Mapping[Tensor, Tensor]) -> None:
        """Give the block its point and its gradients, unless it has them."""
        if self.is_loaded:
            return
        self._load_point()
        self.block.gradient = self.gradient()
        if previous_gradients and self.parameters[0] in previous_gradients:
            gradients = _dense(self.parameters, [previous_gradients[p] for p in self.parameters])
            self.block.previous_gradient = self._joined(gradients)

    def unload(self) -> None:
        block = self.block
        block.x = block.gradient = _UNLOADED
        block.previous_gradient = block.start = None
        for name, slot in self._slots.items() if self.is_gathered else ():
            if is_sharded(shard := self._records[0].get(name)):
                block.state.put(slot, shard)

    def detach(self) -> None:
        """Go on with copies of the point and the state, which only ``store`` makes real."""
        self.block.x, state = self.block.x.clone(), self.block.state
        for name, tensor in self._block_tensors().items():
            # Pruning writes into the mask later.
            if tensor is not None and name not in ("zeros", _WHITENING):
                state.put(self._slots[name], tensor.clone())
        if any(own is not None for own in state.whitening_blocks):
            state.whitening_blocks = [b if b is None else b.clone() for b in state.whitening_blocks]

    def store(self, states: OptimizerState) -> None:
        """Write the block's point to the parameters, and any new tensors to their records."""
        x, state, first = self.block.x, self.block.state, self.parameters[0]
        if state.master is not None:
            state.master.copy_(x)
        if not self._is_lone:
            torch_internals.copy_each(self._weights(), self._layout.members(x.to(first.dtype)))
        elif self.is_gathered or x.data_ptr() != first.data_ptr():
            point = as_complex(x[0]).view(first.shape) if first.is_complex() else x[0]
            first.copy_(shard_like(first, point))
        # A backward pass through the old weights must fail, also after a fused kernel.
        torch.autograd.graph.increment_version(self.parameters)
        is_replaced = map(operator.is_not, tensors := state.tensors(), self._first_tensors)
        for name, new in compress(zip(self._slots, tensors, strict=True), is_replaced):
            # Only a lone block replaces its whitening.
            self._hand_out(name, new[0] if name == _WHITENING else new)
        for parameter, record in zip(self.parameters, self._records, strict=True):
            if states.get(parameter) is not record:
                param_state.commit(parameter, record, states)


def _forgetting(owner: "weakref.ref[Bucket]") -> Callable[[object], None]:
    def forget(_: object) -> None:
        if (bucket := owner()) is not None:
            bucket._views = {}

    return forget


def _signature(tensors: list[Tensor | None]) -> list[int]:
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


def _dense(parameters: list[Any], gradients: Iterable[Any]) -> list[Tensor]:
    """The gradients, stored and sharded like their parameters."""
    found = []
    for parameter, gradient in zip(parameters, gradients, strict=True):
        if gradient is None:
            gradient = torch.zeros_like(parameter)
        elif gradient.layout is not torch.strided:
            gradient = gradient.to_dense()
        elif hasattr(gradient, "placements") and gradient.placements != parameter.placements:
            gradient = gradient.redistribute(placements=parameter.placements)
        found.append(gradient)
    return found
