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

from .._method.layout import Layout, Packed, parts_of
from .._method.preconditioner import rank_of
from .._tensors import as_real
from ..geometry import Geometry
from ..penalties import Penalty
from . import records
from .exchange import Sharded, Split, assign, split_of
from .groups import Group
from .records import Record
from .sharding import is_sharded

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


class Batch:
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


class _Pile(NamedTuple):
    """What parameters must have in common to share a block."""

    geometry: Geometry
    split: Split | None
    size_class: Hashable
    age: Hashable
    dtype: torch.dtype
    device: torch.device


def counts_launches(device: torch.device) -> bool:
    """Whether the number of operations matters more than their size."""
    return device.type != "cpu"


class Batcher:
    """Arranges each group's parameters, anew whenever something relevant has changed."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[list[Any], list[Batch]]] = {}
        #: For each rank, the cost of the matrices that it has been given.
        self._loads: dict[int, list[float]] = {}

    def batches(
        self,
        group: Group,
        moving: Mapping[int, Record],
        closed: Container[Tensor],
        table: records.Table,
    ) -> list[Batch]:
        """``closed`` are the parameters that have a gradient at their previous point."""
        oldest = max((record["step"] for record in moving.values()), default=0)
        ages = {at: _age(own, oldest, group.parameters[at] in closed) for at, own in moving.items()}
        signature: list[Any] = [
            ages,
            group.looks_ahead,
            repr(group.sparsity),
            *map(id, group.terms),
        ]
        signature += [term._form() for term in group.terms if isinstance(term, Penalty)]
        signature += [(id(p), p.dtype, p.device, p.shape) for p in group.parameters]
        signature += group.manifolds
        known, batches = self._known.get(group.index, (None, []))
        if known != signature:
            group.check_options()
            batches = self._arranged(group, moving, ages)
            self._known[group.index] = signature, batches
            packed = {at for batch in batches if len(batch.positions) > 1 for at in batch.positions}
            for position, parameter in enumerate(group.parameters):
                if position not in packed and (record := table.get(parameter)):
                    record.update(records.detach(record))
        return batches

    def _arranged(
        self, group: Group, moving: Mapping[int, Record], ages: Mapping[int, Hashable]
    ) -> list[Batch]:
        total = sum(p.numel() for p in group.parameters if p.requires_grad)
        packs = all(term._packs() for term in group.terms) and not (
            group.terms and group.has_foreign
        )
        piles: dict[_Pile, list[int]] = {}
        for position, record in moving.items():
            parameter, geometry = group.parameters[position], group.geometry(position)
            if (shape := record["estimate"].shape) != as_real(parameter.detach()).shape:
                raise ValueError(
                    f"{group.label(position)} had shape {tuple(shape)} in the last step. "
                    "After resizing a parameter, build a new optimizer."
                )
            split = split_of(parameter) if packs and not group.looks_ahead else None
            is_alone = (
                not (packs and geometry.embedded and record["step"]) or parameter.is_complex()
            )
            if is_alone or (is_sharded(parameter) and split is None):
                kind: Hashable = position
            else:
                kind = _size_class(parameter, split, total)
            split = split if geometry.embedded else None
            key = _Pile(geometry, split, kind, ages[position], parameter.dtype, parameter.device)
            piles.setdefault(key, []).append(position)

        batches, self._loads[group.index] = [], []
        for key, pile in piles.items():
            most = _limits(group.parameters[pile[0]], total)[1]
            runs: dict[int, list[int]] = {}
            offset = 0
            for position in sorted(pile, key=lambda at: _order(group.parameters[at])):
                runs.setdefault(offset // most, []).append(position)
                offset += group.parameters[position].numel()
            batches += [self._batch(group, run, most, key.split) for run in runs.values()]
        return batches

    def _batch(self, group: Group, positions: list[int], most: int, split: Split | None) -> Batch:
        is_cached = not counts_launches(group.parameters[positions[0]].device)
        batch = Batch(group, positions, _CPU_PIECE if is_cached else most)
        if split is None:
            return batch
        forms = (batch.forms[part.members.start] for part in batch.parts)
        costs = [(4 if f.geometry.compact else 1) * f.shape.numel() * f.rank for f in forms]
        earlier = [loads for index, loads in self._loads.items() if index < group.index]
        batch.split = split
        batch.owners = assign(batch.parts, costs, split, self._loads[group.index], earlier)
        return batch


def _age(record: Record, oldest: int, is_closed: bool) -> Hashable:
    """What the members of a block must agree on. It stays the same while all of them move."""
    step, is_plain = record["step"], record.get("squares") is None
    ramp = record["ramp"] and step - record["ramp"]
    flags = is_plain, is_plain and not record.get("age"), record["is_active"], record["kept"]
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
