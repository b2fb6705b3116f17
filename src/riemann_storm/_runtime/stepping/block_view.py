"""From parameters and their records to a block, and back."""

import operator
from collections.abc import Mapping
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from ..._method.block import Block, Member
from ..._method.state import State
from ..._tensors import as_complex, as_real, is_column_major
from .. import torch_internals
from ..distributed.sharding import is_sharded, local, shard_like, whole
from ..precision import behind
from ..setup import param_state
from ..setup.bucketing import Bucket
from ..setup.groups import Group
from ..setup.param_state import OptimizerState, ParamState
from ..setup.state_views import WHITENING, Members

_UNLOADED = torch.empty(0, device="meta")


class BlockView:
    """A block, for the length of one step.

    Its ``x`` and ``gradient`` exist only between ``load`` and ``unload``. For a lone float32 or
    float64 parameter they are the parameter's own memory. A sharded parameter whose block cannot
    work on shards is gathered, with its state, for that time.
    """

    def __init__(self, group: Group, bucket: Bucket, own: Mapping[int, ParamState]) -> None:
        parameters, layout = group.parameters, bucket.layout
        self.parameters = [parameters[position] for position in bucket.positions]
        self.records = [own[position] for position in bucket.positions]
        self._members = Members(self.parameters, self.records, group.slots, layout)
        self.is_gathered = self._members.is_gathered
        self._views = bucket.views.of(self._members)
        members = [
            Member(*form, param_state.schedule_state_of(record, group))
            for form, record in zip(bucket.forms, self.records, strict=True)
        ]
        state = State.of(self._views, len(group.terms))
        self._first_tensors = state.tensors()
        self.block = Block(members[0].geometry, layout, members, state, _UNLOADED, _UNLOADED)

    @classmethod
    def alone(cls, group: Group, position: int, record: ParamState) -> "BlockView":
        """One whole parameter, with its point loaded."""
        view = cls(group, Bucket.alone(group, position), {position: record})
        view.load_point()
        return view

    # The state

    def _set(self, name: str, tensor: Any) -> None:
        self.block.state.put(self._members.slots[name], tensor)

    def _tensors(self) -> dict[str, Any]:
        """What the block has now, by the names in a record."""
        return dict(zip(self._members.slots, self.block.state.tensors(), strict=True))

    def gather(self, *names: str) -> None:
        """Make whole the tensors that are still sharded, and those of these names anew."""
        for name, tensor in self._tensors().items():
            if name in names or is_sharded(tensor):
                self._set(name, whole(self.records[0][name]).unsqueeze(0))

    # The weights

    @property
    def is_loaded(self) -> bool:
        return self.block.x is not _UNLOADED

    def _joined(self, tensors: list[Tensor], buffer: Tensor | None = None) -> Tensor:
        members = self._members
        if buffer is not None:
            torch_internals.copy_each(members.layout.members(buffer), tensors)
            return buffer
        if members.is_lone:
            stack = as_real(whole(tensors[0]) if self.is_gathered else tensors[0]).unsqueeze(0)
        else:
            tensors = list(map(local, tensors)) if members.is_on_shards else tensors
            stack = torch_internals.flattened(tensors).view(members.layout.shape)
        stack = stack if stack.dtype is members.dtype else stack.to(members.dtype)
        # Rounding depends on the layout, so taking it from the state keeps a resumed run identical.
        if self.block.state.estimate.is_contiguous():
            return stack.contiguous()
        return stack if is_column_major(stack) else stack.mT.contiguous().mT

    def load_point(self) -> None:
        if self.is_gathered:
            self.gather()
        block, weights = self.block, self.parameters
        own = [weights[0].detach()] if self._members.is_lone else weights
        block.x = self._joined(own, block.layout.buffers.x)
        if block.state.master is not None:
            block.x.copy_(behind(block.x.to(weights[0].dtype), block.state.master))

    def load(self, previous_gradients: Mapping[Tensor, Tensor]) -> None:
        """Give the block its point and its gradients."""
        self.load_point()
        gradients = [_dense(p, p.grad) for p in self.parameters]
        self.block.gradient = self._joined(gradients, self.block.layout.buffers.gradient)
        if previous_gradients and self.parameters[0] in previous_gradients:
            gradients = [_dense(p, previous_gradients[p]) for p in self.parameters]
            self.block.previous_gradient = self._joined(gradients)

    def unload(self) -> None:
        block = self.block
        block.x = block.gradient = _UNLOADED
        block.previous_gradient = block.direction = block.start = None
        for name in self._views if self.is_gathered else ():
            if is_sharded(shard := self.records[0][name]):
                self._set(name, shard)

    def detach(self) -> None:
        """Go on with copies of the point and the state, which only ``store`` makes real."""
        self.block.x = self.block.x.clone()
        for name, tensor in self._tensors().items():
            # Pruning writes into the mask later.
            if tensor is not None and name not in ("zeros", WHITENING):
                self._set(name, tensor.clone())
        blocks = self.block.state.whitening_blocks
        if any(own is not None for own in blocks):
            self.block.state.whitening_blocks = [None if b is None else b.clone() for b in blocks]

    def store(self, states: OptimizerState) -> None:
        """Write the block's point to the parameters, and any new tensors to their records."""
        x, state, first, members = self.block.x, self.block.state, self.parameters[0], self._members
        if state.master is not None:
            state.master.copy_(x)
        if not members.is_lone:
            torch_internals.copy_each(members.weights(), members.layout.members(x.to(first.dtype)))
        elif self.is_gathered or x.data_ptr() != first.data_ptr():
            point = as_complex(x[0]).view(first.shape) if first.is_complex() else x[0]
            first.copy_(shard_like(first, point))
        # A backward pass through the old weights must fail, also after a step without autograd.
        torch.autograd.graph.increment_version(self.parameters)
        is_replaced = map(operator.is_not, tensors := state.tensors(), self._first_tensors)
        for name, new in compress(zip(members.slots, tensors, strict=True), is_replaced):
            # Only a lone block replaces its whitening.
            members.hand_out(name, new[0] if name == WHITENING else new)
        for parameter, record in zip(self.parameters, self.records, strict=True):
            param_state.commit(parameter, record, states)


def _dense(parameter: Any, gradient: Any) -> Tensor:
    if gradient is None:
        return torch.zeros_like(parameter)
    if is_sharded(gradient) and gradient.placements != parameter.placements:
        return gradient.redistribute(placements=parameter.placements)
    return gradient if gradient.layout is torch.strided else gradient.to_dense()
