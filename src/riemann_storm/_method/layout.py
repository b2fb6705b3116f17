"""Where a block's members lie in its tensors.

Entrywise work takes such a tensor as it is, in one operation for all members. Anything that needs
to know where a member ends, or to see it as a matrix, asks the layout.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from itertools import accumulate, groupby, repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._determinism import deterministic
from .._tensors import Scalars, norms

# Broadcasting along rows shorter than this is slower than giving each entry its own number.
_SHORTEST_ROW = 16
_ALL = slice(None)


class Part(NamedTuple):
    """A run of members with one shape."""

    shape: torch.Size
    members: slice
    #: Those of them whose matrices this process works on.
    own: slice = _ALL

    @property
    def size(self) -> int:
        return self.members.stop - self.members.start

    @property
    def own_members(self) -> slice:
        """The places of the ``own`` ones among all of the block's members."""
        if self.own == _ALL:
            return self.members
        return slice(self.members.start + self.own.start, self.members.start + self.own.stop)


def parts_of(shapes: Iterable[torch.Size]) -> tuple[Part, ...]:
    parts, start = [], 0
    for shape, run in groupby(shapes):
        parts.append(Part(shape, slice(start, start := start + len(list(run)))))
    return tuple(parts)


class Layout:
    """Members of one shape, stacked along a new first axis."""

    is_stack = True
    #: Whether the tensors hold all of each member, as opposed to one rank's shard.
    is_whole = True

    def __init__(self, parts: Sequence[Part], most: float = math.inf, axis: int = 1) -> None:
        """``pieces`` cuts a tensor of more than ``most`` entries along this axis."""
        self.parts = parts
        #: The shape of the block's tensors.
        self.shape: tuple[int, ...] = (parts[0].size, *parts[0].shape)
        self._most, self._axis = most if axis < len(self.shape) else math.inf, axis

    def total(self, rows: Tensor) -> Tensor:
        """Add up, for each member, the numbers that the last axis has for its rows."""
        return rows

    def norms(self, tensor: Tensor) -> Tensor:
        return norms(tensor)

    def spread(self, values: Scalars) -> Any:
        """One number for each member, in a form that broadcasts against the block's tensors."""
        if not isinstance(values, Tensor) or self.shape[0] == 1 < len(self.shape):
            return values
        return values.view(-1, *(1,) * (len(self.shape) - 1))

    def stored(self, tensor: Tensor) -> list[Tensor]:
        """Views of what the tensor holds of each part."""
        return [tensor]

    def members(self, tensor: Tensor) -> list[Tensor]:
        """Views of what the tensor holds of each member."""
        return [member for stack in self.stored(tensor) for member in stack.unbind()]

    def stacks(self, *tensors: Tensor) -> Iterable[tuple[Any, ...]]:
        """Each part, followed by its stack from each tensor. Only the first may be written."""
        return [(self.parts[0], *tensors)]

    def share(self, results: Iterable[Tensor | None]) -> None:
        """Complete each part's result, of which this process has worked out its ``own`` rows."""

    def pieces(self, *tensors: Any) -> Iterable[Sequence[Any]]:
        """The block's tensors, a few rows at a time if they are large. None stays None.

        Several operations on one piece find it in the CPU's cache, and need only small temporaries.
        """
        if (count := round(tensors[0].numel() / self._most)) <= 1:
            return [tensors]
        cut = (repeat(t) if t is None else t.chunk(count, self._axis) for t in tensors)
        return zip(*cut, strict=False)


class Packed(Layout):
    """Members of several shapes, end to end, cut into rows of a length that divides them all."""

    is_stack = False

    def __init__(self, parts: Sequence[Part], device: torch.device) -> None:
        super().__init__(parts)
        #: The entries of one member of each part, and of all of them.
        self.sizes = [self._stored_shape(part).numel() for part in parts]
        spans = [part.size * size for part, size in zip(parts, self.sizes, strict=True)]
        *starts, end = accumulate(spans, initial=0)
        shapes = [(part.size, *self._stored_shape(part)) for part in parts]
        #: The shape, strides and offset of each part's stack.
        self._places = list(zip(shapes, map(_strides, shapes), starts, strict=True))
        width = math.gcd(*self.sizes)
        width = width if width >= _SHORTEST_ROW else 1
        self.shape = (end // width, width)
        # Each member's number of rows. Filling them in avoids a transfer from the host.
        rows = [
            size // width
            for part, size in zip(parts, self.sizes, strict=True)
            for _ in range(part.size)
        ]
        runs = [torch.full([len(list(run))], n, device=device) for n, run in groupby(rows)]
        lengths = torch.cat(runs)
        #: Takes a count, and returns those numbers of rows that many times over.
        self._lengths, self._count = functools.cache(lengths.repeat), len(rows)
        self._zeros = functools.cache(functools.partial(torch.zeros, device=device))
        #: Each row's member.
        self._owners = torch.repeat_interleave(lengths, output_size=self.shape[0])

    def _stored_shape(self, part: Part) -> torch.Size:
        return part.shape

    def total(self, rows: Tensor) -> Tensor:
        is_rounded = rows.is_floating_point()
        if not (is_rounded and (rows.is_cpu or rows.is_cuda)):  # segment_reduce serves only those.
            zeros = self._zeros((*rows.shape[:-1], self._count), dtype=rows.dtype)
            with deterministic() if is_rounded else nullcontext():
                return zeros.index_add(-1, self._owners, rows)
        if rows.ndim == 1:
            return _segment_sums(rows, self._lengths(1))
        # Only a flat input is fast.
        return _segment_sums(rows.flatten(), self._lengths(rows.shape[0])).view(-1, self._count)

    def norms(self, tensor: Tensor) -> Tensor:
        rows = tensor.view(-1) if self.shape[1] == 1 else norms(tensor)
        return self.total(rows * rows).sqrt_()

    def spread(self, values: Scalars) -> Any:
        if not isinstance(values, Tensor):
            return values
        return values.index_select(0, self._owners).unsqueeze(1)

    def stored(self, tensor: Tensor) -> list[Tensor]:
        assert tensor.is_contiguous()
        first = tensor.storage_offset()
        return [
            tensor.as_strided(shape, strides, first + at) for shape, strides, at in self._places
        ]

    def stacks(self, *tensors: Tensor) -> Iterator[tuple[Any, ...]]:
        return zip(self.parts, *map(self.stored, tensors), strict=True)


def _strides(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def _segment_sums(rows: Tensor, lengths: Tensor) -> Tensor:
    """The sums over runs of these lengths."""
    return torch.segment_reduce(rows, "sum", lengths=lengths, unsafe=True, initial=0)
