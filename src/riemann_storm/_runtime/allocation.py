"""The state that a parameter should have: blank at first, then brought up to date."""

from collections.abc import MutableMapping

import torch
from torch import Tensor

from .._method.dual import Dual
from .._method.state import State
from .._method.support import Support
from .._tensors import is_column_major
from ..geometry import Stiefel
from ..penalties import Penalty
from ..schedules import AutoSchedule
from . import entries as flat
from .entries import Entries
from .groups import Group
from .migration import up_to_date
from .precision import HALF, working_dtype
from .sharding import is_sharded, shard_like

Table = MutableMapping[Tensor, Entries]


def current_entries(group: Group, position: int, table: Table) -> Entries:
    """A parameter's entries, made anew if it has none that fit. ``table`` is not changed."""
    parameter = group.parameters[position]
    entries = table.get(parameter, {})
    if flat.steps_taken(entries) and flat.suits(entries, group.schedule):
        return up_to_date(entries, group, position)
    # The other options shape a blank state, and may have been edited since it was made.
    is_usual = isinstance(group.schedule, AutoSchedule) and not group.is_composed
    if is_usual and flat.is_blank_for(entries, parameter, group.schedule):
        return entries
    return blank_entries(group, position) | flat.held_zeros(up_to_date(entries, group, position))


def blank_entries(group: Group, position: int) -> Entries:
    parameter, geometry = group.parameters[position], group.geometry(position)
    x = torch.empty(1, *parameter.shape, dtype=working_dtype(parameter.dtype), device="meta")
    if suits_column_major(group, position) and not is_sharded(parameter):
        x = x.mT.contiguous().mT if is_column_major(parameter) else x
    x = torch.zeros_like(x, device=parameter.device)
    state = flat.blank(group.schedule, geometry, x)
    for index, term in enumerate(group.terms):
        if isinstance(term, Penalty):
            state.duals[index] = Dual(torch.zeros_like(x))
    adapt(state, group, position)
    return sharded_like(parameter, *flat.split(state))


def adapt(state: State, group: Group, position: int) -> None:
    """Add or drop the parts that depend on options and dtypes, which may change at any time."""
    like = state.momentum.estimate
    if group.sparsity is not None and state.support is None:
        state.support = Support.create(group.geometry(position), like)
    elif group.sparsity is None and state.support is not None and not state.support.kept:
        state.support = None
    if not group.averages:
        state.average = None
    elif state.average is None:
        state.average = torch.zeros_like(like)  # its first point has the weight 1
        for pace in state.paces:
            pace.span = 0.0
    if group.parameters[position].dtype not in HALF:
        state.master = None
    elif state.master is None:
        state.master = torch.zeros_like(like)  # the weights override it wherever it disagrees


def suits_column_major(group: Group, position: int) -> bool:
    """Whether the geometry can view such a tensor as matrices without copying it."""
    return group.parameters[position].ndim == 2 or group.geometry(position) == Stiefel()


def sharded_like(parameter: Tensor, entries: Entries) -> Entries:
    if not is_sharded(parameter):
        return entries
    tensors = {k: v for k, v in entries.items() if isinstance(v, Tensor) and flat.is_shardable(k)}
    return entries | {name: shard_like(parameter, tensor) for name, tensor in tensors.items()}
