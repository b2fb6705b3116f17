"""Which parameters share a block.

On a CPU, packing saves a fixed cost for each operation and pays for a copy, so it suits small
tensors. On any other device each operation is a launch, and under sharding each block has its
collectives. There a group makes a few large blocks, however many layers it has.
"""

from collections.abc import Container, Hashable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _tensors
from ..._kernels.choice import Choice
from ..._method.layout import Layout, Packed, parts_of
from ..._method.preconditioner import row_axis
from ..._tensors import as_real
from ...geometry import Geometry
from ..distributed.sharded_layout import Sharded, Split, assign, split_of
from ..distributed.sharding import is_sharded
from ..precision import working_dtype
from .bucket import Bucket, member_at
from .groups import Group
from .param_state import ParamState

# In entries: the largest parameter that a CPU packs, its largest block, and a piece for its cache.
_CPU_PARAMETER, _CPU_BLOCK, _CPU_PIECE = 2**16, 2**20, 2**18
# Elsewhere a group is cut into this many blocks, which bounds the temporaries, if it is that large.
_CUTS, _LEAST_CUT, _LEAST_SHARDED_CUT = 4, 2**22, 2**25
# A packed block's rows must divide all its members. Small ones may have rows of one entry.
_ROW, _SMALL = 64, 2**12


class _Key(NamedTuple):
    """What parameters must have in common to share a block."""

    geometry: Geometry
    split: Split | None
    size_class: Hashable
    progress: Hashable
    dtype: torch.dtype
    device: torch.device


def progress_of(
    group: Group, moving: Mapping[int, ParamState], closed: Container[Tensor]
) -> dict[int, Hashable]:
    """Return what the members of a block must agree on. It stays the same while all of them move.

    ``closed`` are the parameters that have a gradient at their previous point.
    """
    oldest = max([record["step"] for record in moving.values()], default=0)
    parameters = group.parameters
    return {
        at: _progress(record, oldest, bool(closed) and parameters[at] in closed)
        for at, record in moving.items()
    }


def _progress(record: ParamState, oldest: int, is_closed: bool) -> Hashable:
    step, is_plain = record["step"], record.get("second_moment") is None
    ramp = record["ramp_step"] and step - record["ramp_step"]
    flags = (
        is_plain,
        is_plain and not record.get("decay_step"),
        record["has_mask"],
        record["is_mask_fixed"],
    )
    return step and oldest - step + 1, ramp, flags, is_closed, record.get("previous") is None


def arrange(
    group: Group,
    moving: Mapping[int, ParamState],
    progress: Mapping[int, Hashable],
    earlier: list[Bucket],
    choice: Choice,
) -> list[Bucket]:
    """Sort the moving parameters into buckets. The ``earlier`` ones are those of other groups."""
    total = sum(p.numel() for p in group.parameters if p.requires_grad)
    packs = all(term._packs() for term in group.terms) and not (group.terms and group.has_foreign)
    by_key: dict[_Key, list[int]] = {}
    for position, record in moving.items():
        parameter, geometry = group.parameters[position], group.geometry(position)
        if (shape := record["estimate"].shape) != as_real(parameter.detach()).shape:
            raise ValueError(
                f"{group.label(position)} had shape {tuple(shape)} in the last step. "
                "After resizing a parameter, build a new optimizer."
            )
        split = split_of(parameter) if packs and not group.ahead else None
        is_alone = not (packs and geometry.embedded and record["step"]) or parameter.is_complex()
        if is_alone or (is_sharded(parameter) and split is None):
            kind: Hashable = position
        else:
            kind = _size_class(parameter, split, total)
        split = split if geometry.embedded else None
        key = _Key(geometry, split, kind, progress[position], parameter.dtype, parameter.device)
        by_key.setdefault(key, []).append(position)

    buckets: list[Bucket] = []
    for key, positions in by_key.items():
        most = _limits(group.parameters[positions[0]], total)[1]
        runs: dict[int, list[int]] = {}
        offset = 0
        for position in sorted(positions, key=lambda at: _order(group.parameters[at])):
            runs.setdefault(offset // most, []).append(position)
            offset += group.parameters[position].numel()
        for run in runs.values():
            buckets.append(_bucket(group, run, most, key, earlier + buckets, choice))
    return buckets


def _bucket(
    group: Group, positions: list[int], most: int, key: _Key, earlier: list[Bucket], choice: Choice
) -> Bucket:
    members = [member_at(group, position) for position in positions]
    parts = parts_of([member.shape for member in members])
    loads: list[float] = []
    if key.split is not None:
        firsts = (members[part.members.start] for part in parts)
        costs = [(4 if f.geometry.compact else 1) * f.shape.numel() * f.rank for f in firsts]
        owners, loads = assign(parts, costs, key.split, [bucket.loads for bucket in earlier])
        layout: Layout = Sharded(parts, key.device, key.split, owners)
    elif len(parts) > 1:
        layout = Packed(parts, key.device)
    else:
        is_lone_on_cpu = len(members) == 1 and not _tensors.counts_launches(key.device)
        axis = row_axis(members[0].shape) if members[0].rank > 1 else 1
        layout = Layout(parts, _CPU_PIECE if is_lone_on_cpu else most, axis)
    return Bucket(
        group, members, choice.backend(layout, working_dtype(key.dtype), key.device), loads
    )


def _order(parameter: Tensor) -> tuple[int, torch.Size]:
    return parameter.numel(), parameter.shape


def _limits(parameter: Tensor, total: int) -> tuple[int, int]:
    """The entries of the largest parameter that is packed, and those after which a block ends."""
    if is_sharded(parameter):
        return total, max(-(-total // _CUTS), _LEAST_SHARDED_CUT)
    if _tensors.counts_launches(parameter.device):
        return (most := max(-(-total // _CUTS), _LEAST_CUT)), most
    return _CPU_PARAMETER, _CPU_BLOCK


def _size_class(parameter: Tensor, split: Split | None, total: int) -> Hashable:
    if (size := parameter.numel()) > _limits(parameter, total)[0]:
        return "alone", id(parameter)
    if size < _SMALL:
        return "small"
    slice_size = size if split is None else size // parameter.shape[split.axis]
    return "whole rows" if slice_size % _ROW == 0 else parameter.shape
