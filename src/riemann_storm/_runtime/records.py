"""The state's one owner is ``optimizer.state``, which has a flat record for each parameter.

A record holds the fields of ``_method/state.py`` by name, with None for a tensor that is not there,
and any keys that the user adds. Nothing else keeps a tensor from one step to the next.
"""

from collections.abc import MutableMapping
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from .._method.state import Dual, Pace
from .._tensors import as_real, is_column_major
from ..penalties import Penalty
from ..schedules import PaperSchedule
from .groups import Group
from .migration import up_to_date
from .precision import HALF, working_dtype
from .sharding import is_sharded, local, shard_like

Record = dict[str, Any]
Table = MutableMapping[Any, Record]

# All that has to do with held zeros, as it is without any.
_UNHELD = {name: value for name, value in vars(Pace()).items() if name not in ("step", "span")}
_UNHELD |= dict.fromkeys(["zeros", "reaction", "repair"])


def pace_of(record: Record, group: Group) -> Any:
    """The record's own numbers, as attributes."""
    pace = object.__new__(group.schedule._pace)
    pace.__dict__ = record
    return pace


def current(group: Group, position: int, table: Table) -> Record:
    """The parameter's record if that suits today's options, and otherwise a copy that does."""
    parameter = group.parameters[position]
    record = table.get(parameter) or {}
    is_paper, is_half = isinstance(group.schedule, PaperSchedule), parameter.dtype in HALF
    if (
        "pattern" in record  # which earlier releases lacked
        and record["step"]
        and (record.get("beta1") is not None) == is_paper
        and (record.get("average") is not None) == group.averages
        and (record.get("master") is not None) == is_half
        and (record.get("zeros") is not None) == (group.sparsity is not None or record["kept"])
        and f"dual{len(group.terms)}" not in record
    ):
        return record
    record = up_to_date(record, group, position)
    if not record.get("step") or (record.get("beta1") is not None) != is_paper:
        record = _restarted(record, group, position)
    return _fitted(dict.fromkeys(group.slots) | record, group, position)


def commit(parameter: Tensor, record: Record, table: Table) -> None:
    """Make a copy from ``current`` the parameter's record."""
    if (live := table.setdefault(parameter, record)) is not record:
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


def _restarted(record: Record, group: Group, position: int) -> Record:
    """The record before a first step. Held zeros, and the user's keys, outlast any schedule."""
    fresh = dict.fromkeys(group.slots) | vars(group.schedule._pace())
    fresh |= group.first_tensors(position, estimate := zeros(group, position))
    plain = (index for index, term in enumerate(group.terms) if isinstance(term, Penalty))
    fresh |= {f"dual{index}": torch.zeros_like(estimate) for index in plain}
    lasting = {name: record[name] for name in _UNHELD if name in record}
    return record | fresh | lasting | {"estimate": estimate}


def _fitted(record: Record, group: Group, position: int) -> Record:
    """Add or drop the parts that depend on options and dtypes, which may change at any time."""
    if group.sparsity is not None and record["zeros"] is None:
        hold(record, group, position)
    elif group.sparsity is None and not record["kept"]:
        record.update(_UNHELD)
    if not group.averages:
        record["average"] = None
    elif record["average"] is None:  # its first point has the weight 1
        record.update(average=zeros(group, position), span=0.0)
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


def hold(record: Record, group: Group, position: int, mask: Tensor | None = None) -> None:
    """Give the record new tensors for holding the zeros of a mask, or none as yet."""
    record["zeros"] = zeros(group, position, torch.bool)
    if mask is not None:
        local(record["zeros"]).copy_(local(shard_like(group.parameters[position], mask)))
    if group.geometry(position).compact:
        record.update(reaction=zeros(group, position), repair=zeros(group, position))


def detach(record: Record) -> Record:
    """The record with no view of a larger tensor, which would keep all of that alive."""

    def alone(value: Any) -> Any:
        own = value.to_local() if is_sharded(value) else value
        is_part = type(own) is Tensor and own.layout == torch.strided
        return value.clone() if is_part and own.untyped_storage().nbytes() > own.nbytes else value

    return {name: alone(value) for name, value in record.items()}
