"""From parameters and their records to a block, and back."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._method.block import Block, Member
from ..._method.state import Dual, Kind, State
from ..._tensors import as_complex, as_real, is_column_major
from .. import torch_internals
from ..distributed.sharding import as_shard, is_sharded, local, shard_like, whole
from ..precision import behind, working_dtype
from ..setup import param_state
from ..setup.bucketing import Bucket
from ..setup.groups import Group
from ..setup.param_state import OptimizerState, ParamState

_UNLOADED = torch.empty(0, device="meta")


class BlockView:
    """A block, for the length of one step.

    The members' tensors lie side by side in memory, so the block's state is a view of them. Its
    ``x`` and ``gradient`` exist only between ``load`` and ``unload``. For a lone float32 or float64
    parameter they are the parameter's own memory. A sharded parameter whose block cannot work on
    shards is gathered, with its state, for that time.
    """

    def __init__(self, group: Group, bucket: Bucket, own: Mapping[int, ParamState]) -> None:
        self.parameters = [group.parameters[position] for position in bucket.positions]
        self.records = [own[position] for position in bucket.positions]
        first = self.parameters[0]
        self._dtype, self._device = working_dtype(first.dtype), first.device
        self._layout = layout = bucket.layout(self._device)
        self._on_shards = bucket.split is not None
        self.is_gathered = is_sharded(first) and not self._on_shards
        self._is_lone = layout.is_stack and len(self.records) == 1
        self._slots, own_first = group.slots, self.records[0]

        state = State(_UNLOADED, _UNLOADED, duals={at: Dual() for at in range(len(group.terms))})
        self._views = {
            name: self._view(name)
            for name in self._slots
            if own_first.get(name) is not None and name != "whitening_blocks"
        }
        state.whitening_blocks = self._whitening = [
            self._view("whitening_blocks", part.members) for part in layout.parts
        ]
        schedule_states = (param_state.schedule_state_of(record, group) for record in self.records)
        members = [
            Member(*form, schedule_state)
            for form, schedule_state in zip(bucket.forms, schedule_states, strict=True)
        ]
        self.block = Block(members[0].geometry, layout, members, state, _UNLOADED, _UNLOADED)
        for name, view in self._views.items():
            self._set(name, view)

    @classmethod
    def alone(cls, group: Group, position: int, record: ParamState) -> "BlockView":
        """One whole parameter, with its point loaded."""
        view = cls(group, Bucket(group, [position]), {position: record})
        view.load_point()
        return view

    # The state

    def _view(self, name: str, members: slice = slice(None)) -> Any:
        """The members' tensors of this name as one. They move side by side first, if they must."""
        own = self.records[members]
        if (first := own[0].get(name)) is None:
            return None
        dtype = torch.bool if name == "zeros" else self._dtype
        is_entrywise = self._slots[name].kind is Kind.ENTRYWISE
        if self._is_lone:
            is_plain = first.is_contiguous() or (first.ndim == 2 and is_entrywise)
            if not (is_plain and first.dtype is dtype and first.device == self._device):
                first = own[0][name] = first.to(self._device, dtype).contiguous()
            return first if self.is_gathered and is_sharded(first) else first.unsqueeze(0)
        shape = self._layout.shape if is_entrywise else (len(own), *first.shape)
        tensors: list[Any] = [record.get(name) for record in own]
        tensors = list(map(local, tensors)) if self._on_shards else tensors
        if _lie_side_by_side(tensors, dtype, self._device):
            return tensors[0].as_strided(shape, _strides(shape), 0)
        if is_entrywise:  # a member may lack a dual variable, or have a replaced term's
            pairs = zip(tensors, self._weights(), strict=True)
            tensors = [
                t if t is not None and t.shape == w.shape else torch.zeros_like(w) for t, w in pairs
            ]
        together = torch.cat([t.to(self._device, dtype).flatten() for t in tensors]).view(shape)
        self._show(name, together, members)
        return together

    def _show(self, name: str, tensor: Tensor | None, members: slice = slice(None)) -> None:
        """Give each member's record its part of a block's tensor."""
        own = self.records[members]
        values: Sequence[Any] = [None] * len(own)
        if tensor is not None and self._slots[name].kind is not Kind.ENTRYWISE:
            values = tensor.unbind()
        elif tensor is not None:
            values = [row for stack in self._layout.stored(tensor) for row in stack.unbind()]
            if is_sharded(self.parameters[0]):
                wrap = as_shard if self._on_shards else shard_like
                values = list(map(wrap, self.parameters, values))
        for record, value in zip(own, values, strict=True):
            record[name] = value

    def _set(self, name: str, tensor: Tensor) -> None:
        _, term, attribute = self._slots[name]
        setattr(
            self.block.state if term is None else self.block.state.duals[term], attribute, tensor
        )

    def _tensors(self) -> dict[str, Tensor | None]:
        """What the block has now, by the names in a record."""
        state = self.block.state
        return {
            name: getattr(state if term is None else state.duals[term], attribute)
            for name, (_, term, attribute) in self._slots.items()
            if name != "whitening_blocks"
        }

    def gather(self, *names: str) -> None:
        """Make whole the tensors that are still sharded, and those of these names anew."""
        for name, tensor in self._tensors().items():
            if name in names or is_sharded(tensor):
                self._set(name, whole(self.records[0][name]).unsqueeze(0))

    # The weights

    @property
    def is_loaded(self) -> bool:
        return self.block.x is not _UNLOADED

    def _weights(self) -> list[Tensor]:
        return [local(p.detach()) for p in self.parameters] if self._on_shards else self.parameters

    def _joined(self, tensors: list[Tensor]) -> Tensor:
        if self._is_lone:
            stack = as_real(whole(tensors[0])).unsqueeze(0)
        else:
            tensors = list(map(local, tensors)) if self._on_shards else tensors
            stack = torch_internals.flattened(tensors).view(self._layout.shape)
        stack = stack if stack.dtype is self._dtype else stack.to(self._dtype)
        # Rounding depends on the layout, so taking it from the state keeps a resumed run identical.
        if self.block.state.estimate.is_contiguous():
            return stack.contiguous()
        return stack if is_column_major(stack) else stack.mT.contiguous().mT

    def load_point(self) -> None:
        if self.is_gathered:
            self.gather()
        block = self.block
        block.x = self._joined([self.parameters[0].detach()] if self._is_lone else self.parameters)
        if block.state.master is not None:
            block.x.copy_(behind(block.x.to(self.parameters[0].dtype), block.state.master))

    def load(self, previous_gradients: Mapping[Tensor, Tensor]) -> None:
        """Give the block its point and its gradients."""
        self.load_point()
        self.block.gradient = self._joined([_dense(p, p.grad) for p in self.parameters])
        if previous_gradients and self.parameters[0] in previous_gradients:
            gradients = [_dense(p, previous_gradients[p]) for p in self.parameters]
            self.block.previous_gradient = self._joined(gradients)

    def unload(self) -> None:
        block = self.block
        block.x = block.gradient = _UNLOADED
        block.previous_gradient = block.direction = None
        for name in self._views if self.is_gathered else ():
            if is_sharded(shard := self.records[0][name]):
                self._set(name, shard)

    def detach(self) -> None:
        """Go on with copies of the point and the state, which only ``store`` makes real."""
        self.block.x = self.block.x.clone()
        for name, tensor in self._tensors().items():
            if tensor is not None and name != "zeros":  # Pruning writes into the mask later.
                self._set(name, tensor.clone())
        blocks = self.block.state.whitening_blocks
        if any(own is not None for own in blocks):
            self.block.state.whitening_blocks = [None if b is None else b.clone() for b in blocks]

    def store(self, states: OptimizerState) -> None:
        """Write the block's point to the parameters, and any new tensors to their records."""
        x, state, first = self.block.x, self.block.state, self.parameters[0]
        if state.master is not None:
            state.master.copy_(x)
        if not self._is_lone:
            weights = self._weights()
            torch_internals.copy_each(
                weights, torch_internals.unflattened(x.view(-1).to(first.dtype), weights)
            )
        elif self.is_gathered or x.data_ptr() != first.data_ptr():
            point = as_complex(x[0]).view(first.shape) if first.is_complex() else x[0]
            first.copy_(shard_like(first, point))
        for name, tensor in self._tensors().items():
            if tensor is not self._views.get(name):
                self._show(name, tensor)
        if state.whitening_blocks is not self._whitening:  # Only a lone block replaces them.
            self._show("whitening_blocks", state.whitening_blocks[0])
        for parameter, record in zip(self.parameters, self.records, strict=True):
            param_state.commit(parameter, record, states)


def _dense(parameter: Any, gradient: Any) -> Tensor:
    if gradient is None:
        return torch.zeros_like(parameter)
    if is_sharded(gradient) and gradient.placements != parameter.placements:
        return gradient.redistribute(placements=parameter.placements)
    return gradient if gradient.layout is torch.strided else gradient.to_dense()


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


@functools.cache
def _strides(shape: tuple[int, ...]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
