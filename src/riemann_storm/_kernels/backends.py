"""How a block runs the torch kernels. ``driver.py`` has the backend for their twins."""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from .._method.layout import Layout
from .._tensors import Scalars

Kernel = Callable[..., Any]


class Eager:
    """torch runs a kernel's operations one by one."""

    name = "torch"

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def run(self, kernel: Kernel, *tensors: Tensor | None, **numbers: Scalars) -> Any:
        """Run a kernel on the block's tensors. Any sums have a last axis for its members."""
        layout, totals = self.layout, None
        for name, values in numbers.items():
            if isinstance(values, Tensor):
                numbers[name] = layout.spread(values)
        for piece in layout.pieces(*tensors):
            # Adding up as we go leaves no small tensors between large ones, to fragment the heap.
            rows = kernel(*piece, **numbers)
            totals = rows if totals is None else _added(totals, rows)
        return self._totals(totals)

    def _totals(self, rows: Any) -> Tensor | None:
        """From sums over rows to sums over members. A checksum is rounded to float32."""
        if rows is None:
            return None
        if isinstance(rows, Tensor):
            return self.layout.total(rows) if rows.is_floating_point() else self._checksums(rows)
        if rows[-1].is_floating_point():
            return self.layout.total(torch.stack(rows))
        return torch.cat(
            [self.layout.total(torch.stack(rows[:-1])), self._checksums(rows[-1])[None]]
        )

    def _checksums(self, rows: Tensor) -> Tensor:
        return self.layout.total(rows).float()

    def run_on_groups(
        self, kernel: Kernel, stack: Tensor, axes: tuple[int, ...], *numbers: float
    ) -> None:
        """Run a kernel on one part's stack, whose groups of entries span these axes."""
        kernel(stack, axes, *numbers)

    def norms(self, tensor: Tensor) -> Tensor:
        """The Frobenius norm of each member."""
        return self.layout.norms(tensor)


def _added(totals: Any, rows: Any) -> Any:
    return tuple(map(torch.add, totals, rows)) if isinstance(rows, tuple) else totals.add_(rows)


class Compiled(Eager):
    """``torch.compile`` fuses each kernel, on an accelerator.

    It sees matrices of any size, and every number as a column. So it compiles again neither for
    another shape nor for another plan.
    """

    name = "torch.compile"

    def run(self, kernel: Kernel, *tensors: Tensor | None, **numbers: Scalars) -> Any:
        first: Any = tensors[0]
        if not (first.numel() and all(t is None or t.is_contiguous() for t in tensors)):
            return super().run(kernel, *tensors, **numbers)
        rows = len(first)
        # A detached tensor is no view, so the compiler does not go by the shape of its base.
        matrices = [t if t is None else t.view(rows, -1).detach() for t in tensors]
        columns = {
            name: self.layout.spread(values).view(rows, 1).detach()
            if isinstance(values, Tensor)
            else first.new_full((rows, 1), values)
            for name, values in numbers.items()
        }
        missing = tuple(t is None for t in tensors)
        case = first.device, first.dtype, rows == 1, rows == first.numel(), missing
        return self._totals(compiled(kernel, case)(*matrices, **columns))


@functools.cache
def compiled(kernel: Any, case: object) -> Kernel:
    """torch allows a function only a few compilations, so each case gets a copy of the code."""
    copy = FunctionType(kernel.__code__.replace(), kernel.__globals__)
    return torch.compile(copy, fullgraph=True, dynamic=True)
