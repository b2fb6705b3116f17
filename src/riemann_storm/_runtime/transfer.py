"""A step's traffic with the device: one read before it writes, and at most one upload."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._method.average import seal
from .._method.block import Block
from .._method.gauges import Gauge, Reading
from .._method.update import Plan
from .._tensors import norms
from .sharding import whole

_GAUGES = len(Gauge)
# The entries of a reading that come before the gauges.
_FRESH = len(Reading._fields) - _GAUGES


def requests(block: Block) -> list[Tensor]:
    """The vectors that ``read`` needs from a loaded block."""
    x, state = block.x, block.state
    size = norms(x)
    present = size if state.average is None else seal(x, whole(state.average))
    return [norms(block.gradient), size, present, state.gauges.flat, *block.hazards]


def read(
    blocks: Sequence[Block], vectors: Sequence[list[Tensor]], flags: Sequence[Tensor]
) -> tuple[tuple[Block, int] | None, bool]:
    """Give each block its readings, from its ``requests``.

    Returns the first block and member with a value that is not finite, and whether any of
    ``flags`` is set.
    """
    parts = [vector for own in vectors for vector in own] + [flag[None] for flag in flags]
    if not parts:
        return None, False
    if len(blocks) > 1 or flags:  # the model may span devices
        hub = next((part.device for part in parts if not part.is_cpu), parts[0].device)
        parts = [part if part.device == hub else part.to(hub) for part in parts]
    values, start, unsound = torch.cat(parts).tolist(), 0, None
    for block, own in zip(blocks, vectors, strict=True):
        count = len(block.positions)
        gauges = start + _FRESH * count
        hazards = gauges + _GAUGES * count
        end = hazards + (len(own) - _FRESH - 1) * count
        if count == 1:
            block.readings = [Reading._make(values[start:hazards])]
        else:
            columns = [values[gauges + gauge : hazards : _GAUGES] for gauge in range(_GAUGES)]
            now = [values[first : first + count] for first in range(start, gauges, count)]
            block.readings = list(map(Reading._make, zip(*now, *columns, strict=True)))
        if not math.isfinite(sum(values[start:end])):
            for member, reading in enumerate(block.readings):
                total = (
                    reading.gradient + reading.norm + sum(values[hazards + member : end : count])
                )
                if unsound is None and not math.isfinite(total):
                    unsound = block, member
                # A gauge that overflowed in the last step must not hold up all later ones.
                block.readings[member] = Reading._make(
                    v if math.isfinite(v) else 0.0 for v in reading
                )
        start = end
    return unsound, any(values[start:])


def upload(blocks: Sequence[Block], plans: Sequence[list[Plan]]) -> list[Plan]:
    """One plan for each block, from its members' plans.

    A number on which the members agree stays a float, which kernels take as an argument. The
    others travel together, once for each device.
    """
    if len(blocks) == sum(map(len, plans)):
        return [plan for (plan,) in plans]
    merged: list[Any] = []
    cargo: dict[torch.device, list[tuple[Block, list[Any], int]]] = {}
    for block, members in zip(blocks, plans, strict=True):
        if len(members) == 1:
            merged.append(members[0])
            continue
        columns: list[Any] = list(zip(*members, strict=True))
        columns[0] = (max(plan.longest for plan in members),)
        merged.append(columns)
        for index, column in enumerate(columns):
            if column.count(column[0]) == len(column):
                columns[index] = column[0]
            else:
                device = block.state.gauges.gauges.device
                cargo.setdefault(device, []).append((block, columns, index))
    for device, items in cargo.items():
        dtypes = [block.state.gauges.gauges.dtype for block, _, _ in items]
        values = [value for _, columns, index in items for value in columns[index]]
        widest = torch.float64 if torch.float64 in dtypes else torch.float32
        sent = torch.tensor(values, dtype=widest, device=device)
        pieces = sent.split_with_sizes([len(block.positions) for block, _, _ in items])
        for (block, columns, index), piece, dtype in zip(items, pieces, dtypes, strict=True):
            columns[index] = piece.view(-1, *(1,) * len(block.shape)).to(dtype)
    return [plan if isinstance(plan, Plan) else Plan(*plan) for plan in merged]
