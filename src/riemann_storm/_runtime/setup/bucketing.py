"""Which parameters share a block.

On a CPU, packing saves a fixed cost for each operation and pays for a copy, so it suits small
tensors. On any other device each operation is a launch, and under sharding each block has its
collectives. There a group makes a few large blocks, however many layers it has.
"""

import math
from collections.abc import Container, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._method.layout import Layout, Packed, parts_of
from ..._method.preconditioner import rank_of
from ..._tensors import as_real
from ...geometry import Geometry
from ...penalties import Penalty
from ..distributed.sharded_layout import Sharded, Split, assign, split_of
from ..distributed.sharding import is_sharded
from . import param_state
from .groups import Group
from .param_state import ParamState

# In entries: the largest parameter that a CPU packs, its largest block, and a piece for its cache.
_CPU_PARAMETER, _CPU_BLOCK, _CPU_PIECE = 2**16, 2**20, 2**18
# Elsewhere a group is cut into this many blocks, which bounds the temporaries, if it is that large.
_CUTS, _LEAST_CUT, _LEAST_SHARDED_CUT = 4, 2**22, 2**25
# A packed block's rows must divide all its members. Small ones may have rows of one entry.
_ROW, _SMALL = 64, 2**12


class Form(NamedTuple):
    """The first arguments of ``Member``, which stay the same from step to step."""

    geometry: Geometry
    position: int
    shape: torch.Size
    root_size: float
    rank: int

    @classmethod
    def of(cls, group: Group, position: int) -> "Form":
        geometry = group.geometry(position)
        shape = as_real(group.parameters[position].detach()).shape
        return cls(geometry, position, shape, shape.numel() ** 0.5, rank_of(geometry, shape))


class Bucket:
    """What the host knows of a block while its members stay the same. It holds no tensor."""

    def __init__(self, group: Group, positions: list[int], most: float = math.inf) -> None:
        self.positions, self._most = positions, most
        self.forms = [Form.of(group, position) for position in positions]
        self.parts = parts_of([form.shape for form in self.forms])
        #: If the block works on shards: how they are cut, and each rank's number of each part.
        self.split: Split | None = None
        self.owners: Sequence[Sequence[int]] = ()

    def layout(self, device: torch.device) -> Layout:
        if self.split is not None:
            return Sharded(self.parts, device, self.split, self.owners)
        if len(self.parts) > 1:
            return Packed(self.parts, device)
        return Layout(self.parts, self._most)


class _Key(NamedTuple):
    """What parameters must have in common to share a block."""

    geometry: Geometry
    split: Split | None
    size_class: Hashable
    progress: Hashable
    dtype: torch.dtype
    device: torch.device


def counts_launches(device: torch.device) -> bool:
    """Whether the number of operations matters more than their size."""
    return device.type != "cpu"


class Bucketer:
    """Arranges each group's parameters, anew whenever something relevant has changed."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[list[Any], list[Bucket]]] = {}
        #: For each rank, the cost of the matrices that it has been given.
        self._loads: dict[int, list[float]] = {}

    def buckets(
        self,
        group: Group,
        moving: Mapping[int, ParamState],
        closed: Container[Tensor],
        states: param_state.OptimizerState,
    ) -> list[Bucket]:
        """``closed`` are the parameters that have a gradient at their previous point."""
        oldest = max((record["step"] for record in moving.values()), default=0)
        progress = {
            at: _progress(own, oldest, group.parameters[at] in closed) for at, own in moving.items()
        }
        signature: list[Any] = [
            progress,
            group.runs_before_read,
            repr(group.sparsity),
            *map(id, group.terms),
        ]
        signature += [term._form() for term in group.terms if isinstance(term, Penalty)]
        signature += [(id(p), p.dtype, p.device, p.shape) for p in group.parameters]
        signature += group.manifolds
        known, buckets = self._known.get(group.index, (None, []))
        if known != signature:
            group.check_options()
            buckets = self._arranged(group, moving, progress)
            self._known[group.index] = signature, buckets
            packed = {
                at for bucket in buckets if len(bucket.positions) > 1 for at in bucket.positions
            }
            for position, parameter in enumerate(group.parameters):
                if position not in packed and (record := states.get(parameter)):
                    record.update(param_state.detach(record))
        return buckets

    def _arranged(
        self, group: Group, moving: Mapping[int, ParamState], progress: Mapping[int, Hashable]
    ) -> list[Bucket]:
        total = sum(p.numel() for p in group.parameters if p.requires_grad)
        packs = all(term._packs() for term in group.terms) and not (
            group.terms and group.has_foreign
        )
        by_key: dict[_Key, list[int]] = {}
        for position, record in moving.items():
            parameter, geometry = group.parameters[position], group.geometry(position)
            if (shape := record["estimate"].shape) != as_real(parameter.detach()).shape:
                raise ValueError(
                    f"{group.label(position)} had shape {tuple(shape)} in the last step. "
                    "After resizing a parameter, build a new optimizer."
                )
            split = split_of(parameter) if packs and not group.runs_before_read else None
            is_alone = (
                not (packs and geometry.embedded and record["step"]) or parameter.is_complex()
            )
            if is_alone or (is_sharded(parameter) and split is None):
                kind: Hashable = position
            else:
                kind = _size_class(parameter, split, total)
            split = split if geometry.embedded else None
            key = _Key(geometry, split, kind, progress[position], parameter.dtype, parameter.device)
            by_key.setdefault(key, []).append(position)

        buckets, self._loads[group.index] = [], []
        for key, positions in by_key.items():
            most = _limits(group.parameters[positions[0]], total)[1]
            runs: dict[int, list[int]] = {}
            offset = 0
            for position in sorted(positions, key=lambda at: _order(group.parameters[at])):
                runs.setdefault(offset // most, []).append(position)
                offset += group.parameters[position].numel()
            buckets += [self._bucket(group, run, most, key.split) for run in runs.values()]
        return buckets

    def _bucket(self, group: Group, positions: list[int], most: int, split: Split | None) -> Bucket:
        is_cached = not counts_launches(group.parameters[positions[0]].device)
        bucket = Bucket(group, positions, _CPU_PIECE if is_cached else most)
        if split is None:
            return bucket
        forms = (bucket.forms[part.members.start] for part in bucket.parts)
        costs = [(4 if f.geometry.compact else 1) * f.shape.numel() * f.rank for f in forms]
        earlier = [loads for index, loads in self._loads.items() if index < group.index]
        bucket.split = split
        bucket.owners = assign(bucket.parts, costs, split, self._loads[group.index], earlier)
        return bucket


def _progress(record: ParamState, oldest: int, is_closed: bool) -> Hashable:
    """What the members of a block must agree on. It stays the same while all of them move."""
    step, is_plain = record["step"], record.get("second_moment") is None
    ramp = record["ramp_step"] and step - record["ramp_step"]
    flags = (
        is_plain,
        is_plain and not record.get("decay_step"),
        record["has_mask"],
        record["is_mask_fixed"],
    )
    return step and oldest - step + 1, ramp, flags, is_closed, record.get("previous") is None


def _order(parameter: Tensor) -> tuple[int, torch.Size]:
    return parameter.numel(), parameter.shape


def _limits(parameter: Tensor, total: int) -> tuple[int, int]:
    """The entries of the largest parameter that is packed, and those after which a block ends."""
    if is_sharded(parameter):
        return total, max(-(-total // _CUTS), _LEAST_SHARDED_CUT)
    if counts_launches(parameter.device):
        return (most := max(-(-total // _CUTS), _LEAST_CUT)), most
    return _CPU_PARAMETER, _CPU_BLOCK


def _size_class(parameter: Tensor, split: Split | None, total: int) -> Hashable:
    if (size := parameter.numel()) > _limits(parameter, total)[0]:
        return "alone", id(parameter)
    if size < _SMALL:
        return "small"
    slice_size = size if split is None else size // parameter.shape[split.axis]
    return "whole rows" if slice_size % _ROW == 0 else parameter.shape
