"""The state's one owner is ``optimizer.state``, which has a flat record for each parameter.

A record holds the fields of ``_method/state.py`` by name, with None for a tensor that is not there,
and any keys that the user adds. Anything else that lasts from step to step can be rebuilt from it.
"""

from collections.abc import MutableMapping
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from ..._method.state import Dual, ScheduleState
from ..._tensors import as_real, for_both_parts, is_column_major
from ...penalties import Penalty
from ..distributed.sharding import is_sharded, local, shard_like
from ..precision import HALF, working_dtype
from .groups import Group

ParamState = dict[str, Any]
OptimizerState = MutableMapping[Any, ParamState]

# Everything that belongs to the mask, as it is without one.
_UNMASKED = {
    name: value
    for name, value in vars(ScheduleState()).items()
    if name not in ("step", "average_count")
}
_UNMASKED |= dict.fromkeys(["zeros", "mask_multiplier", "last_correction"])


def current(group: Group, position: int, states: OptimizerState) -> ParamState:
    """The parameter's record if that suits today's options, and otherwise a copy that does."""
    parameter = group.parameters[position]
    record = states.get(parameter) or {}
    goes_on = record.get("step") and group.schedule._goes_on_from(record)
    if (
        goes_on
        and (record.get("average") is not None) == group.averages
        and (record.get("master") is not None) == (parameter.dtype in HALF)
        and (record.get("zeros") is not None)
        == (group.sparsity is not None or record["is_mask_fixed"])
        and f"dual{len(group.terms)}" not in record
    ):
        return record
    if not goes_on:
        record = _restarted(record, group, position)
    return _fitted(dict.fromkeys(group.slots) | record, group, position)


def commit(parameter: Tensor, record: ParamState, states: OptimizerState) -> None:
    """Make a copy from ``current`` the parameter's record."""
    if (live := states.setdefault(parameter, record)) is not record:
        live.clear()
        live.update(record)


def zeros(group: Group, position: int, dtype: torch.dtype | None = None) -> Tensor:
    """An entrywise tensor. A matrix keeps its layout, so that the step need not copy it."""
    weights = as_real(group.parameters[position].detach())
    keeps = weights.ndim == 2 and is_column_major(weights) and not is_sharded(weights)
    layout = torch.preserve_format if keeps else torch.contiguous_format
    return torch.zeros_like(
        weights, dtype=dtype or working_dtype(weights.dtype), memory_format=layout
    )


def _restarted(record: ParamState, group: Group, position: int) -> ParamState:
    """The record before a first step. The mask, and the user's keys, outlast any schedule."""
    fresh = dict.fromkeys(group.slots) | vars(group.schedule._state_type())
    fresh |= group.first_tensors(position, estimate := zeros(group, position))
    plain = (index for index, term in enumerate(group.terms) if isinstance(term, Penalty))
    fresh |= {f"dual{index}": torch.zeros_like(estimate) for index in plain}
    lasting = {name: record[name] for name in _UNMASKED if name in record}
    return record | fresh | lasting | {"estimate": estimate}


def _fitted(record: ParamState, group: Group, position: int) -> ParamState:
    """Add or drop the parts that depend on options and dtypes, which may change at any time."""
    if group.sparsity is not None and record["zeros"] is None:
        set_mask(record, group, position)
    elif group.sparsity is None and not record["is_mask_fixed"]:
        record.update(_UNMASKED)
    if not group.averages:
        record["average"] = None
    elif record["average"] is None:  # its first point has the weight 1
        record.update(average=zeros(group, position), average_count=0.0)
    if group.parameters[position].dtype not in HALF:
        record["master"] = None
    elif record["master"] is None:  # the weights override it wherever it disagrees
        record["master"] = zeros(group, position)
    index = len(group.terms)
    while f"dual{index}" in record:  # of a term that has been removed
        for field in fields(Dual):
            record.pop(f"{field.name}{index}", None)
        index += 1
    return record


def set_mask(record: ParamState, group: Group, position: int, mask: Tensor | None = None) -> None:
    """Give the record new tensors for a mask, which may be empty as yet."""
    record["zeros"] = zeros(group, position, torch.bool)
    if mask is not None:
        add_to_mask(record, group.parameters[position], mask)
    if group.geometry(position).compact:
        record.update(
            mask_multiplier=zeros(group, position), last_correction=zeros(group, position)
        )


def mask_of(record: ParamState, parameter: Tensor) -> Tensor:
    """The record's mask, in the parameter's shape. That of a complex one has each entry twice."""
    mask = record["zeros"]
    return mask[..., ::2].reshape(parameter.shape) if parameter.is_complex() else mask


def add_to_mask(record: ParamState, parameter: Tensor, mask: Tensor) -> None:
    """Hold these further zeros, which are given in the parameter's shape."""
    mask = for_both_parts(mask) if parameter.is_complex() else shard_like(parameter, mask)
    local(record["zeros"]).logical_or_(local(mask))


def detach(record: ParamState) -> ParamState:
    """The record with no view of a larger tensor, which would keep all of that alive."""

    def alone(value: Any) -> Any:
        own = value.to_local() if is_sharded(value) else value
        is_part = type(own) is Tensor and own.layout == torch.strided
        return value.clone() if is_part and own.untyped_storage().nbytes() > own.nbytes else value

    return {name: alone(value) for name, value in record.items()}
