"""Which backend a block gets, given the optimizer's ``fused``."""

import functools
import logging
from typing import NamedTuple

import torch

from .._method.layout import Layout
from . import plain
from .backends import Compiled, Eager, compiled
from .driver import Fused, loops

#: With fewer weights than this on the CPU, a run seldom wins back the time that Numba takes to
#: load. Only sizes decide, so that a resumed run takes the same kernels, and rounds alike.
MIN_FUSED_WEIGHTS = 2**12


class Choice(NamedTuple):
    """What decides an optimizer's backends."""

    fused: bool | None
    cpu_weights: int

    def backend(self, layout: Layout, dtype: torch.dtype, device: torch.device) -> Eager:
        """What can fail about a backend fails here, before a step has written anything."""
        is_cpu = device.type == "cpu"
        pays = is_cpu and self.cpu_weights >= MIN_FUSED_WEIGHTS
        if not (pays if self.fused is None else self.fused) or (is_cpu and not layout.is_whole):
            return Eager(layout)
        if (failure := _failure(dtype, device)) is None:
            return Fused(layout, dtype) if is_cpu else Compiled(layout)
        cause = f"{type(failure).__name__}: {failure}".splitlines()[0]
        problem = f"{(Fused if is_cpu else Compiled).name} does not work on {device} ({cause})."
        if self.fused:
            raise RuntimeError(f"{problem} Repair it, or leave fused=True out.") from failure
        _warn_once(f"StoRADARM takes its slower torch kernels, because {problem}")
        return Eager(layout)


@functools.cache
def _failure(dtype: torch.dtype, device: torch.device) -> Exception | None:
    try:
        if device.type == "cpu":
            loops(dtype)
        else:
            compiled(plain.squares, (dtype, device))(torch.ones(2, 3, dtype=dtype, device=device))
    except Exception as error:  # A broken installation can raise anything.
        return error.with_traceback(None)
    return None


_warn_once = functools.cache(logging.getLogger("riemann_storm").warning)
