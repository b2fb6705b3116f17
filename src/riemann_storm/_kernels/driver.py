"""How a block on a CPU runs the fused twins: on which entries, and in which threads."""

import functools
import inspect
import math
import os
from array import array
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import accumulate, chain, pairwise, repeat, starmap
from typing import Any

import torch
from torch import Tensor

from .._method.layout import Layout
from .._tensors import Scalars
from . import plain
from .backends import Eager, Kernel

#: A loop takes at most this many entries, however many threads there are, so that sums do not
#: depend on that. A thread is worth waking for the second number.
_SPAN, _THREAD_SHARE = 2**16, 2**18


class Fused(Eager):
    """The kernel's twin runs, on a CPU. Tensors with other strides take the kernel itself."""

    name = "Numba"

    def __init__(self, layout: Layout, dtype: torch.dtype) -> None:
        super().__init__(layout)
        self.dtype, self.loops = dtype, loops(dtype)
        self._sizes = tuple(part.shape.numel() for part in layout.parts for _ in range(part.size))

    def run(self, kernel: Kernel, *tensors: Tensor | None, **numbers: Scalars) -> Any:
        if (totals := self._run_twin(kernel, tensors, numbers)) is None:
            return super().run(kernel, *tensors, **numbers)
        if totals[0] is None:
            return None
        if type(totals[0]) is not tuple:
            return _vector(_as_floats(totals), self.dtype)
        rows = list(map(_as_floats, zip(*totals, strict=True)))
        return _vector(chain(*rows), self.dtype).view(len(rows), -1)

    def norms(self, tensor: Tensor) -> Tensor:
        if (totals := self._run_twin(plain.squares, (tensor,), {})) is None:
            return super().norms(tensor)
        return _vector(map(math.sqrt, totals), self.dtype)

    def run_on_groups(
        self, kernel: Kernel, stack: Tensor, axes: tuple[int, ...], *numbers: float
    ) -> None:
        sides = sides_of(stack.shape, stack.stride(), axes)
        if sides and type(stack) is Tensor and stack.is_cpu and stack.dtype is self.dtype:
            self.loops[kernel.__name__](*sides, stack.data_ptr(), *numbers)
        else:
            kernel(stack, axes, *numbers)

    def _run_twin(
        self, kernel: Kernel, tensors: Sequence[Any], numbers: dict[str, Any]
    ) -> list[Any] | None:
        """Return its result for each member, or None if it cannot take these tensors."""
        if (addresses := addresses_of(tensors, self.dtype, kernel is plain.mask_)) is None:
            return None
        twin, sizes, size = self.loops[kernel.__name__], self._sizes, tensors[0].numel()
        values = list(map(numbers.__getitem__, _keywords(kernel)))
        if len(sizes) == 1:  # The tensors may be a piece of that member.
            if size <= _SPAN:
                return [twin(0, size, *addresses, *values)]
            sizes = (size,)
        assert size == sum(sizes)
        columns = [own.tolist() if isinstance(own, Tensor) else repeat(own) for own in values]
        rows = list(zip(*(repeat(one, len(sizes)) for one in addresses), *columns, strict=False))
        spans, ends = _spans(sizes)
        calls = [(start, stop, *rows[member]) for member, start, stop in spans]
        threads = min(torch.get_num_threads(), size // _THREAD_SHARE)
        found = _in_threads(twin, calls, threads) if threads > 1 else list(starmap(twin, calls))
        if len(found) == len(sizes) or found[0] is None:
            return found
        return [_total(found[start:stop]) for start, stop in pairwise(ends)]


@functools.cache
def _keywords(kernel: Kernel) -> list[str]:
    return inspect.getfullargspec(kernel).kwonlyargs


def addresses_of(
    tensors: Sequence[Any], dtype: torch.dtype, ends_with_mask: bool = False
) -> list[int | None] | None:
    """Where the tensors start, if all fill their memory in one order. A twin checks nothing."""
    shape, strides = tensors[0].shape, None
    if not tensors[0].is_contiguous():
        if len(shape) != 3 or shape[0] != 1:
            return None
        strides = 1, shape[1]  # A lone matrix may be stored by columns.
    found: list[int | None] = []
    for tensor in tensors:
        if tensor is None:
            found.append(None)
            continue
        wanted = torch.bool if ends_with_mask and tensor is tensors[-1] else dtype
        is_plain = type(tensor) is Tensor and tensor.is_cpu and not tensor.is_neg()
        is_dense = tensor.is_contiguous() if strides is None else tensor.stride()[1:] == strides
        if not (is_plain and is_dense and tensor.dtype is wanted and tensor.shape == shape):
            return None
        found.append(tensor.data_ptr())
    return None if 0 in found else found


@functools.lru_cache(maxsize=1024)
def _spans(sizes: tuple[int, ...]) -> tuple[list[tuple[int, int, int]], list[int]]:
    """Each loop's member and range of entries, and the places at which the member changes."""
    spans = [
        (member, start, min(start + _SPAN, end))
        for member, (first, end) in enumerate(pairwise(accumulate(sizes, initial=0)))
        for start in range(first, end, _SPAN)
    ]
    return spans, list(accumulate((-(-size // _SPAN) for size in sizes), initial=0))


@functools.lru_cache(maxsize=1024)
def sides_of(
    shape: tuple[int, ...], strides: tuple[int, ...], axes: tuple[int, ...]
) -> tuple[int, int, int, int] | None:
    """A stack's memory as an array of ``members x outer x groups x inner``, if it is one."""
    order = sorted((a for a, size in enumerate(shape) if a and size > 1), key=lambda a: -strides[a])
    sizes = [shape[axis] for axis in order]
    is_dense = all(strides[axis] == math.prod(sizes[at + 1 :]) for at, axis in enumerate(order))
    if 0 in shape or not is_dense or (shape[0] > 1 and strides[0] != math.prod(sizes)):
        return None
    kept = [at for at, axis in enumerate(order) if axis not in axes]
    first, end = (kept[0], kept[-1] + 1) if kept else (0, 0)
    if end - first != len(kept):
        return None
    return shape[0], math.prod(sizes[:first]), math.prod(sizes[first:end]), math.prod(sizes[end:])


def _total(results: list[Any]) -> Any:
    return (
        tuple(map(sum, zip(*results, strict=True))) if type(results[0]) is tuple else sum(results)
    )


def _as_floats(totals: Sequence[Any]) -> Sequence[float]:
    """A checksum wraps around like an int32, and is then rounded to float32."""
    if type(totals[0]) is int:
        return array("f", [(total + 2**31) % 2**32 - 2**31 for total in totals]).tolist()
    return totals


def _vector(values: Iterable[float], dtype: torch.dtype) -> Tensor:
    """This is three times as fast as ``torch.tensor``."""
    return torch.frombuffer(array("d" if dtype is torch.float64 else "f", values), dtype=dtype)


def _in_threads(twin: Kernel, calls: list[tuple[Any, ...]], threads: int) -> list[Any]:
    edges = [len(calls) * thread // threads for thread in range(threads + 1)]
    own, *others = (starmap(twin, calls[start:stop]) for start, stop in pairwise(edges))
    futures = [_pool(os.getpid()).submit(_exhaust, share) for share in others]
    try:
        found = list(own)
    finally:  # Even after an interrupt, the tensors must outlive the loops.
        wait(futures)
    return found + [result for future in futures for result in future.result()]


def _exhaust(results: Iterable[Any]) -> list[Any]:
    return list(results)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """It starts threads as they are needed. A forked process has none, and needs a new pool."""
    return ThreadPoolExecutor(os.cpu_count(), "riemann_storm")


@functools.cache
def loops(dtype: torch.dtype) -> dict[str, Kernel]:
    """The compiled twins, by name. This imports Numba."""
    from . import fused, jit, thin

    public = {n: own for n, own in (vars(fused) | vars(thin)).items() if not n.startswith("_")}
    return jit.compile_all({n: own for n, own in public.items() if hasattr(own, "py_func")}, dtype)
