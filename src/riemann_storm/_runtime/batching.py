"""Which parameters share a block.

On a CPU, packing saves a fixed cost for each operation and pays for a copy, so it suits small
tensors. On any other device each operation is a launch, and under sharding each block has its
collectives. There a group makes a few large blocks, however many layers it has.
"""

import math
from collections.abc import Container, Hashable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._method.layout import Layout, Packed, Part, parts_of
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


class Batch(NamedTuple):
    """What the host knows of a block while its members stay the same. It holds no tensor."""

    #: For each member, the first arguments of ``Member``.
    forms: list[tuple[Geometry, int, torch.Size, float, int]]
    parts: tuple[Part, ...]
    most: float = math.inf
    #: If the block works on shards: how they are cut, and each rank's number of each part.
    split: Split | None = None
    owners: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def of(cls, group: Group, positions: list[int], most: float = math.inf) -> "Batch":
        geometry, forms = group.geometry(positions[0]), []
        for position in positions:
            shape = as_real(group.parameters[position].detach()).shape
            forms.append(
                (geometry, position, shape, shape.numel() ** 0.5, rank_of(geometry, shape))
            )
        return cls(forms, parts_of(tuple(form[2] for form in forms)), most)

    def layout(self, device: torch.device) -> Layout:
        if self.split is not None:
            return Sharded(self.parts, device, self.split, self.owners)
        return Layout(self.parts, self.most) if len(self.parts) == 1 else Packed(self.parts, device)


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
            packed = {form[1] for batch in batches if len(batch.forms) > 1 for form in batch.forms}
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
        piles: dict[Hashable, list[int]] = {}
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
            key = (geometry, split if geometry.embedded else None, kind, ages[position])
            piles.setdefault((*key, parameter.dtype, parameter.device), []).append(position)

        batches, self._loads[group.index] = [], []
        for (_, split, *_), pile in piles.items():  # type: ignore[misc]
            most = _limits(group.parameters[pile[0]], total)[1]
            runs: dict[int, list[int]] = {}
            offset = 0
            for position in sorted(pile, key=lambda at: _order(group.parameters[at])):
                runs.setdefault(offset // most, []).append(position)
                offset += group.parameters[position].numel()
            batches += [self._batch(group, run, most, split) for run in runs.values()]
        return batches

    def _batch(self, group: Group, positions: list[int], most: int, split: Split | None) -> Batch:
        is_cached = not counts_launches(group.parameters[positions[0]].device)
        batch = Batch.of(group, positions, _CPU_PIECE if is_cached else most)
        if split is None:
            return batch
        ranks = [batch.forms[part.members.start][4] for part in batch.parts]
        weight = 4 if batch.forms[0][0].compact else 1
        costs = [
            weight * p.shape.numel() * rank for p, rank in zip(batch.parts, ranks, strict=True)
        ]
        earlier = [loads for index, loads in self._loads.items() if index < group.index]
        owners = assign(batch.parts, costs, split, self._loads[group.index], earlier)
        return batch._replace(split=split, owners=owners)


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
