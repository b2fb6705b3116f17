"""A sharded block: entrywise work stays on the shards, and each matrix visits one rank."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed

from ..._method.layout import Packed, Part


class Split(NamedTuple):
    """One axis of a parameter is cut along one axis of a device mesh."""

    mesh: Any
    mesh_axis: int
    axis: int

    @property
    def ranks(self) -> int:
        return self.mesh.size(self.mesh_axis)

    def shard_shape(self, shape: torch.Size, rank: int) -> torch.Size:
        """As ``torch.chunk`` cuts, so the last shards can be short or empty."""
        most = -(-shape[self.axis] // self.ranks)
        length = min(max(shape[self.axis] - rank * most, 0), most)
        return torch.Size([*shape[: self.axis], length, *shape[self.axis + 1 :]])


def split_of(parameter: Any) -> Split | None:
    """None unless the parameter is sharded in this way, as under FSDP2, perhaps with replicas."""
    placements = getattr(parameter, "placements", ())
    cuts = [(axis, cut) for axis, cut in enumerate(placements) if not cut.is_replicate()]
    if len(cuts) != 1 or type(cuts[0][1]).__name__ != "Shard":
        return None
    return Split(parameter.device_mesh, cuts[0][0], cuts[0][1].dim % parameter.ndim)


def assign(
    parts: Sequence[Part], costs: Sequence[float], split: Split, earlier: list[Sequence[float]]
) -> tuple[list[list[int]], list[float]]:
    """Return how many members of each part each rank takes, and what that costs each rank.

    The dearest go first, to the idlest rank. ``earlier`` are the costs of other blocks.
    """
    loads = [0.0] * split.ranks
    others = [sum(own[rank] for own in earlier if rank < len(own)) for rank in range(split.ranks)]
    counts = [[0] * split.ranks for _ in parts]
    for index in sorted(range(len(parts)), key=costs.__getitem__, reverse=True):
        for _ in range(parts[index].size):
            rank = min(range(split.ranks), key=lambda rank: loads[rank] + others[rank])
            loads[rank] += costs[index]
            counts[index][rank] += 1
    return counts, loads


class Sharded(Packed):
    """The block's tensors hold this rank's shards. Every rank must make the same calls."""

    is_whole = False

    def __init__(
        self,
        parts: Sequence[Part],
        device: torch.device,
        split: Split,
        owners: Sequence[Sequence[int]],
    ) -> None:
        self._split, self._rank = split, split.mesh.get_local_rank(split.mesh_axis)
        self._group = split.mesh.get_group(split.mesh_axis)
        # For each part, the run of its members that each rank takes.
        self._runs = [
            [slice(end - count, end) for count, end in zip(own, accumulate(own), strict=True)]
            for own in owners
        ]
        pairs = zip(parts, self._runs, strict=True)
        super().__init__([part._replace(own=runs[self._rank]) for part, runs in pairs], device)

    def _stored_shape(self, part: Part) -> torch.Size:
        return self._split.shard_shape(part.shape, self._rank)

    def _summed(self, tensor: Tensor) -> Tensor:
        # Offloaded shards lie on the CPU, and the mesh's backend may serve only its own device.
        sent = tensor.to(self._split.mesh.device_type)
        distributed.all_reduce(sent, group=self._group)
        return sent.to(tensor.device)

    def total(self, rows: Tensor) -> Tensor:
        return self._summed(super().total(rows))

    def share(self, results: Iterable[Tensor | None]) -> None:
        pairs = [pair for pair in zip(self.parts, results, strict=True) if pair[1] is not None]
        for part, result in pairs:
            result[: part.own.start] = result[part.own.stop :] = 0  # type: ignore[index]
        targets: list[Any] = [result for _, result in pairs]
        _fill(targets, self._summed(torch.cat([target.flatten() for target in targets])))

    def stacks(self, *tensors: Tensor) -> Iterator[tuple[Any, ...]]:
        first, axis, ranks = tensors[0], self._split.axis + 1, range(self._split.ranks)
        shards = [self.stored(tensor) for tensor in tensors]
        wholes = [
            [tensor.new_empty(part.own.stop - part.own.start, *part.shape) for part in self.parts]
            for tensor in tensors
        ]

        def at_home(index: int, rank: int) -> list[Tensor]:
            """Our shards of the members that ``rank`` takes."""
            return [own[runs[rank]] for own, runs in zip(shards[index], self._runs, strict=True)]

        def visiting(index: int, rank: int) -> list[Tensor]:
            """The places of that rank's shards in the members that we take."""
            lengths = (
                [self._split.shard_shape(p.shape, r)[axis - 1] for r in ranks] for p in self.parts
            )
            return [w.split(own, axis)[rank] for w, own in zip(wholes[index], lengths, strict=True)]

        every = range(len(tensors))
        self._send(
            [[piece.to(first.dtype) for i in every for piece in at_home(i, r)] for r in ranks],
            [[place for i in every for place in visiting(i, r)] for r in ranks],
        )
        for part, *own in zip(self.parts, *wholes, strict=True):
            if part.own.stop > part.own.start:
                yield part, *own
        self._send([visiting(0, r) for r in ranks], [at_home(0, r) for r in ranks])

    def _send(self, pieces: list[list[Tensor]], places: list[list[Tensor]]) -> None:
        """One collective, which gives each rank its pieces, and fills our places from each."""
        sent = torch.cat([piece.flatten() for own in pieces for piece in own])
        sent = sent.to(self._split.mesh.device_type)
        giving, taking = (
            [sum(map(Tensor.numel, own)) for own in side] for side in (pieces, places)
        )
        received = sent.new_empty(sum(taking))
        distributed.all_to_all_single(received, sent, taking, giving, self._group)
        _fill([place for own in places for place in own], received)


def _fill(targets: list[Tensor], values: Tensor) -> None:
    runs = values.to(targets[0].device).split([target.numel() for target in targets])
    for target, run in zip(targets, runs, strict=True):
        target.copy_(run.view(target.shape))
