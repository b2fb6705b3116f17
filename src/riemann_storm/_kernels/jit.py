"""How Numba compiles and caches the loops of ``fused.py``.

A loop gets each tensor as its address. A NumPy view would take ten times as long to make, and would
stop the user's tensor from ever being resized.
"""

import inspect
import logging
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import torch
from numba import extending, types
from numba.core import event

#: The entries of a tensor in the order of its memory, those of one that may be None, and a mask's.
Entries: TypeAlias = Any
OptionalEntries: TypeAlias = Any
Flags: TypeAlias = Any
#: A number of the tensors' dtype.
Real: TypeAlias = Any

_LOGGER = logging.getLogger("riemann_storm")


class Address(types.CPointer):
    """A pointer that Python passes as an integer."""


extending.register_model(Address)(extending.models.PointerModel)


@extending.unbox(Address)
def _unbox(kind: Address, number: Any, unboxing: Any) -> Any:
    pointer = unboxing.pyapi.long_as_voidptr(number)
    native = unboxing.builder.bitcast(pointer, unboxing.context.get_value_type(kind))
    return extending.NativeValue(native)


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    # Numba's own threads stay unused: starting them resets torch's, and a fork can then abort.
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # Numba has found no folder that it may write to.
        return numba.njit(function, **options)


def exact(function: Callable[..., Any]) -> Any:
    """Mark a loop that rounds each operation as it is written."""
    return _jit(function)


def contracting(function: Callable[..., Any]) -> Any:
    """Mark a loop that may round a product and a sum only once."""
    return _jit(function, fastmath={"contract"})


def summing(function: Callable[..., Any]) -> Any:
    """Mark a loop that may add in another order, so that its sums take vector instructions.

    The loop must not write too. The compiler would then choose the order by the tensors' addresses,
    and a resumed run would differ. ``fastmath=True`` would also assume that there is no NaN.
    """
    return _jit(function, fastmath={"reassoc", "contract"})


class _Announcer(event.Listener):
    """It speaks once, and not at all if everything comes from the cache."""

    has_spoken = False

    def on_start(self, _: event.Event) -> None:
        if not self.has_spoken:
            self.has_spoken = True
            _LOGGER.warning(
                "StoRADARM is compiling its CPU kernels, which takes some seconds. Later runs "
                "load them from Numba's cache. Pass fused=False to do without them."
            )

    def on_end(self, _: event.Event) -> None:
        pass


def compile_all(loops: dict[str, Any], dtype: torch.dtype) -> dict[str, Callable[..., Any]]:
    """Return the loops for one dtype. Their annotations give the types of their arguments."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    real = types.float64 if dtype is torch.float64 else types.float32
    kinds: dict[str, Any] = {"int": types.intp, "Real": real, "Flags": Address(types.uint8)}
    kinds |= {"Entries": Address(real), "OptionalEntries": types.Optional(Address(real))}

    def compiled(loop: Any) -> Callable[..., Any]:
        parameters = inspect.signature(loop.py_func).parameters.values()
        return loop.compile(tuple(kinds[parameter.annotation] for parameter in parameters))

    with event.install_listener("numba:compile", _Announcer()):
        return {name: compiled(loop) for name, loop in loops.items()}
