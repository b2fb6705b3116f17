"""From parameters and their entries in ``optimizer.state`` to a block, and back."""

from collections.abc import Mapping
from operator import is_

import torch
from torch import Tensor

from .._method.block import Block
from .._tensors import is_column_major
from . import compat
from . import entries as flat
from .allocation import Table, adapt, sharded_like, suits_column_major
from .entries import Entries
from .groups import Group
from .precision import behind, working_dtype
from .sharding import is_sharded, shard_like, whole

_UNLOADED = torch.empty(0, device="meta")


class Stack:
    """Parameters that move as one block.

    The block's state lasts from step to step, and the entries in ``optimizer.state`` are views
    of it. Its ``x`` and ``gradient`` exist only between ``load`` and ``unload``. For a lone
    float32 or float64 parameter they are the parameter's own memory.
    """

    def __init__(
        self, group: Group, positions: list[int], members: list[Entries], table: Table
    ) -> None:
        self.parameters = [group.parameters[position] for position in positions]
        self._labels = list(map(group.label, positions))
        first = self.parameters[0]
        self._dtype = working_dtype(first.dtype)
        self.is_sharded = is_sharded(first)

        def convert(tensor: Tensor) -> Tensor:
            return tensor.to(first.device, self._dtype if tensor.is_floating_point() else None)

        state = flat.join(members, group.schedule, len(group.terms), convert)
        estimate = state.momentum.estimate
        if estimate.shape[1:] != first.shape:
            raise ValueError(
                f"{self._labels[0]} had shape {tuple(estimate.shape[1:])} in the last step. "
                "After resizing a parameter, build a new optimizer."
            )
        # Rounding depends on the layout, so taking it from the state keeps a resumed run identical.
        self._is_column_major = (
            is_column_major(estimate)
            and estimate.mT.is_contiguous()
            and suits_column_major(group, positions[0])
        )
        if not self._is_column_major:
            state.momentum.estimate = estimate.contiguous()
        adapt(state, group, positions[0])
        geometry = group.geometry(positions[0])
        self.block = Block(geometry, first.shape, state, _UNLOADED, _UNLOADED, None, positions)
        self._entries = [table.get(parameter) for parameter in self.parameters]
        self._published: list[Tensor | None] = []
        self._estimates: list[Tensor] = []
        #: A lone parameter as a stack, if that needs no copy, and where its memory lay then.
        self._own_memory: Tensor | None = None
        self._place: object = None

    def is_current(self, table: Table) -> bool:
        """Whether ``optimizer.state`` still shows this block's state."""
        for parameter, entries, estimate in zip(
            self.parameters, self._entries, self._estimates, strict=False
        ):
            if table.get(parameter) is not entries or flat.estimate(entries) is not estimate:
                return False
        return bool(self._published)

    @property
    def is_loaded(self) -> bool:
        return self.block.x is not _UNLOADED

    @property
    def is_copy(self) -> bool:
        """Whether being loaded takes memory."""
        return self.block.x is not self._own_memory or self.is_sharded

    def load(self, previous_gradients: Mapping[Tensor, Tensor]) -> None:
        """Give the block its point and its gradients."""
        self.load_point()
        block, first = self.block, self.parameters[0]
        block.gradient = self._stacked([*map(self._gradient, self.parameters, self._labels)])
        if previous_gradients and first in previous_gradients:
            block.previous_gradient = self._stacked(
                [previous_gradients[p] for p in self.parameters]
            )

    def ensure_loaded(self, previous_gradients: Mapping[Tensor, Tensor]) -> None:
        if self.block.x is _UNLOADED:
            self.gather_state()
            self.load(previous_gradients)

    def load_point(self) -> None:
        block, first = self.block, self.parameters[0]
        if self._own_memory is not None and self._place == (first.data_ptr(), first.stride()):
            block.x = self._own_memory
            return
        # Detached, because torch cannot swap a parameter of which a view exists.
        block.x, self._own_memory = self._stacked([p.detach() for p in self.parameters]), None
        is_lone = len(self.parameters) == 1 and not self.is_sharded
        if is_lone and block.x.data_ptr() == first.data_ptr():
            self._own_memory, self._place = block.x, (first.data_ptr(), first.stride())
        if block.state.master is not None:
            block.x = behind(block.x.to(first.dtype), whole(block.state.master))
            block.x = self._in_layout(block.x)

    def gather_state(self) -> None:
        """Make the state whole, if it is sharded."""
        if self.is_sharded:
            self.block.state = self.block.state.map(whole)

    def detach(self) -> None:
        """Go on with copies of the point and the state, which only ``store`` makes real."""
        self.block.x, self.block.state = self.block.x.clone(), self.block.state.map(Tensor.clone)

    @staticmethod
    def _gradient(parameter: Tensor, label: str) -> Tensor:
        if (gradient := parameter.grad) is None:
            return torch.zeros_like(parameter)
        if gradient.layout != torch.strided:
            raise RuntimeError(
                f"{label} has a sparse gradient, which StoRADARM does not support. "
                "Build the layer with sparse=False."
            )
        return gradient

    def _stacked(self, members: list[Tensor]) -> Tensor:
        if len(members) > 1:
            return self._in_layout(torch.stack(members))
        member = whole(members[0]) if self.is_sharded else members[0]
        return self._in_layout(member.unsqueeze(0))

    def _in_layout(self, stack: Tensor) -> Tensor:
        if stack.dtype is not self._dtype:
            stack = stack.to(self._dtype)
        if not self._is_column_major:
            return stack.contiguous()
        if stack.stride() == self.block.state.momentum.estimate.stride():
            return stack
        return stack.mT.contiguous().mT

    def store(self, table: Table) -> None:
        """Write the block's point to the parameters, and show its state in ``table``."""
        block = self.block
        if block.state.master is not None:
            block.state.master.copy_(block.x)
        if self.is_sharded:
            self.parameters[0].copy_(shard_like(self.parameters[0], block.x[0]))
        elif block.x is not self._own_memory:
            compat.copy_each(self.parameters, block.x.unbind())
        self.publish(table)

    def publish(self, table: Table) -> None:
        state = self.block.state
        tensors = state.tensors()
        if len(tensors) == len(self._published) and all(map(is_, tensors, self._published)):
            flat.update_numbers(self._entries, state)
            return
        members = [sharded_like(self.parameters[0], entries) for entries in flat.split(state)]
        table.update(zip(self.parameters, members, strict=True))
        self._entries, self._estimates = list(members), list(map(flat.estimate, members))
        if self.is_sharded:  # let go of the whole tensors; the next step builds a new stack
            self.block.state = state.map(lambda tensor: torch.empty_like(tensor, device="meta"))
        else:
            self._published = tensors

    def unload(self) -> None:
        self.block.x = self.block.gradient = _UNLOADED
        self.block.forget_step()
