"""A step's traffic with the device: one read before it writes, and at most one upload."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ..._kernels import plain
from ..._method.average import weights_checksum
from ..._method.block import Block, Member
from ..._method.plan import VECTOR_FIELDS, Plan
from ..._method.stats import FRESH, SAVED, StepStats
from ...geometry import GeooptGeometry

_MEASURES_SLOPE = Plan._fields.index("measures_slope")


def requests(block: Block) -> list[Tensor]:
    """The vectors that ``read`` needs from a loaded block."""
    state, geometry, x = block.state, block.geometry, block.x
    fresh = block.kernels.run(plain.measure, x, block.gradient, state.average)
    if isinstance(geometry, GeooptGeometry):  # Its units can overflow where the gradient does not.
        fresh[0] = geometry.gradient_norm(x, block.gradient).square()
    if not (block.start is None or block.start is x or state.average is None):
        fresh[2] = weights_checksum(block, block.start, state.average)
    return [fresh.flatten(), state.step_stats.flatten(), *block.must_be_finite]


def read(
    blocks: Sequence[Block], vectors: Sequence[list[Tensor]], flags: Sequence[Tensor]
) -> tuple[tuple[Block, Member] | None, bool]:
    """Give each member its statistics, from its block's ``requests``.

    Returns the first member with a value that is not finite, and whether any of ``flags`` is set.
    """
    values = _values([*chain.from_iterable(vectors), *(flag[None] for flag in flags)])
    start, unsound = 0, None
    for block, own in zip(blocks, vectors, strict=True):
        count = len(block.members)
        step_stats = start + FRESH * count
        must_be_finite = step_stats + SAVED * count
        end = must_be_finite + (len(own) - 2) * count
        squares = slice(start, start + 2 * count)
        values[squares] = map(math.sqrt, values[squares])
        for index, member in enumerate(block.members):
            saved = values[step_stats + index * SAVED : step_stats + (index + 1) * SAVED]
            member.stats = tuple.__new__(
                StepStats, values[start + index : step_stats : count] + saved
            )
        if not math.isfinite(sum(values[start:end])):
            for index, member in enumerate(block.members):
                needed = [*member.stats[:2], *values[must_be_finite + index : end : count]]
                if unsound is None and not math.isfinite(sum(needed)):
                    unsound = block, member
                # A statistic that overflowed in the last step must not hold up all later ones.
                member.stats = StepStats._make(v if math.isfinite(v) else 0.0 for v in member.stats)
        start = end
    return unsound, any(values[start:])


def _values(vectors: list[Tensor]) -> list[float]:
    """All their entries. Those on the host stay there, and those on other devices meet on one."""
    if len({vector.device for vector in vectors}) <= 1:
        return torch.cat(vectors).tolist() if vectors else []
    far = [vector for vector in vectors if not vector.is_cpu]
    fetched = iter(torch.cat([v.to(far[0].device) for v in far]).cpu().split(list(map(len, far))))
    return torch.cat([vector if vector.is_cpu else next(fetched) for vector in vectors]).tolist()


def upload(blocks: Sequence[Block]) -> None:
    """Give each block one plan, from its members' plans.

    A number on which the members agree stays a float, which kernels take as an argument. The
    others travel together, once for each device.
    """
    plans: list[Any] = [block.members[0].plan for block in blocks]
    # Each item has a field's values, their dtype, and the plan and the field that await them.
    cargo: dict[torch.device, list[tuple[tuple[float, ...], torch.dtype, list[Any], int]]] = {}
    for index, block in enumerate(blocks):
        if len(block.members) > 1:
            like, merged = block.state.step_stats, list(plans[index])
            plans[index] = merged
            columns = list(zip(*[member.plan for member in block.members], strict=True))
            merged[_MEASURES_SLOPE] = any(columns[_MEASURES_SLOPE])
            for field in VECTOR_FIELDS:
                if (column := columns[field]).count(column[0]) < len(column):
                    cargo.setdefault(like.device, []).append((column, like.dtype, merged, field))
    for device, items in cargo.items():
        values, dtypes, *_ = zip(*items, strict=True)
        widest = torch.float64 if torch.float64 in dtypes else torch.float32
        sent = torch.tensor(list(chain.from_iterable(values)), dtype=widest, device=device)
        pieces = sent.split_with_sizes(list(map(len, values)))
        for (_, dtype, merged, field), piece in zip(items, pieces, strict=True):
            merged[field] = piece if dtype is widest else piece.to(dtype)
    for block, plan in zip(blocks, plans, strict=True):
        block.plan = plan if type(plan) is Plan else Plan(*plan)
