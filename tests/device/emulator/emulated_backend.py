"""An accelerator for machines without one: the devices "emu:0" and "emu:1".

They belong to torch's PrivateUse1 backend. A tensor on one is the host's memory under another
label, and each operation runs the CPU's kernel on that memory, so the numbers are real. What makes
CUDA differ from a CPU is kept: devices cannot be mixed, a transfer is an event that can be counted,
memory has a peak, and some sums come out in no fixed order.

Installing the backend changes torch for the rest of the process. To give it to any program, put
this folder on PYTHONPATH.
"""

import ctypes
import functools
import random
import weakref
from collections import Counter

import torch
from torch.utils import backend_registration, dlpack

NAME = "emu"
#: The number of "reads" by the host, which waits for them, and of "uploads" from it.
transfers = Counter()

aten = torch.ops.aten
# The host needs a number from these: their result, its size, or an error code.
_READING = {
    aten._local_scalar_dense,
    aten.equal,
    aten.nonzero,
    aten.masked_select,
    aten._unique2,
    aten._linalg_check_errors,
    aten._linalg_eigh,
    aten._linalg_svd,
}
_INDEXING = {aten.index, aten._index_put_impl_}
# On CUDA these add in no fixed order, unless torch's deterministic algorithms are on.
_UNORDERED = {aten.cumsum, aten.index_add, aten.index_add_, aten.scatter_add, aten.scatter_add_}
# torch sends these to a backend's own kernel, or takes them apart, instead of using its fallback.
_NOT_FALLING_BACK = "convolution", "convolution_backward", "native_layer_norm", "native_group_norm"

_CPU_KERNELS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_allocated, _peak = Counter(), Counter()
_rounding = random.Random()
_libraries = []  # A registration lasts as long as its library.


# Memory


class _DLTensorHead(ctypes.Structure):
    """The first fields of DLPack's description of a tensor."""

    _fields_ = ("data", ctypes.c_void_p), ("kind", ctypes.c_int32), ("index", ctypes.c_int32)


_DL_EXTENSION_DEVICE = 12
_open_capsule = ctypes.PYFUNCTYPE(ctypes.POINTER(_DLTensorHead), ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _point_at(tensor, storage, like):
    """Make ``tensor`` the part of ``storage`` that ``like`` is of its own."""
    place = like.storage_offset(), like.shape, like.stride()
    return aten.set_.source_Storage_storage_offset.redispatch(_CPU_KERNELS, tensor, storage, *place)


def _flat(memory, dtype):
    return torch.empty(0, dtype=dtype, device="cpu").set_(memory)


def _to_device(host, device):
    """Relabel the memory of a CPU tensor, which from now on counts as the device's."""
    memory, index = host.untyped_storage(), device.index or 0
    capsule = dlpack.to_dlpack(flat := _flat(memory, host.dtype))
    head = _open_capsule(capsule, b"dltensor").contents
    head.kind, head.index = _DL_EXTENSION_DEVICE, index
    tensor = dlpack.from_dlpack(capsule)
    storage = tensor.untyped_storage()
    storage.on_host = flat
    _allocated[index] += memory.nbytes()
    _peak[index] = max(_peak[index], _allocated[index])
    weakref.finalize(storage, _allocated.subtract, {index: memory.nbytes()})
    return _point_at(tensor, storage, host)


def _to_host(tensor):
    """A CPU tensor in the same memory."""
    if tensor.is_cpu:
        return tensor
    flat = tensor.untyped_storage().on_host
    if flat.dtype is not tensor.dtype:
        flat = _flat(flat.untyped_storage(), tensor.dtype)
    host = flat.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
    return host.conj() if tensor.is_conj() else torch._neg_view(host) if tensor.is_neg() else host


# Operations


def _nested(function, value):
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_nested(function, v) for v in value)
    return function(value)


class _Call:
    """One operation's arguments on their way to the host, and its results on their way back."""

    def __init__(self, target):
        self._target = target
        #: By the identity of a CPU tensor that the kernel gets: the argument, and that tensor.
        self._arguments = {}

    def lower(self, value):
        if isinstance(value, torch.device):
            return torch.device("cpu")
        if isinstance(value, torch.Tensor):
            host = _to_host(value)
            self._arguments[id(host)] = value, host
            return host
        return value

    def devices(self):
        """As on CUDA, a single number may stay on the host."""
        return {t.device for t, _ in self._arguments.values() if t.ndim or not t.is_cpu}

    def lift(self, result):
        if not isinstance(result, torch.Tensor):
            return result
        if id(result) not in self._arguments:
            return _to_device(result, self._target or self.devices().pop())
        written, _ = self._arguments[id(result)]
        if written.shape != result.shape:  # The kernel has resized its output.
            _point_at(written, _to_device(result, written.device).untyped_storage(), result)
        return written


def _run(operation, *args, **kwargs):
    """The kernel of every operation."""
    family = operation.overloadpacket
    if operation is aten.set_.source_Storage:
        return _point_at(*args, like=_flat(args[1].on_host.untyped_storage(), args[0].dtype))
    if operation.is_view or family is aten.set_:  # These touch no memory.
        return operation.redispatch(_CPU_KERNELS, *args, **kwargs)
    if family is aten._copy_from:
        return _copy(*args)
    if family in _INDEXING:
        args = args[0], [_as_index(index, args[0].device) for index in args[1]], *args[2:]

    call = _Call(kwargs.get("device"))
    host_args = _nested(call.lower, args)
    host_kwargs = {name: _nested(call.lower, value) for name, value in kwargs.items()}
    if len(devices := call.devices()) > 1:
        raise RuntimeError(f"Expected all tensors on the same device, but {family} got {devices}.")
    transfers["reads"] += family in _READING
    result = _kernel_for(operation, args)(*host_args, **host_kwargs)
    if family in _UNORDERED and not torch.are_deterministic_algorithms_enabled():
        _round_at_random_(result)
    return _nested(call.lift, result)


def _kernel_for(operation, args):
    """torch unwraps a Python number that stood for a tensor, and another overload takes that."""
    is_unwrapped = any(isinstance(args[at], int | float) for at in _tensor_places(operation))
    return operation.overloadpacket if is_unwrapped else operation


@functools.cache
def _tensor_places(operation):
    arguments = enumerate(operation._schema.arguments)
    return [at for at, own in arguments if str(own.type) == "Tensor" and not own.kwarg_only]


def _copy(source, target, non_blocking=False):
    transfers["reads"] += target.is_cpu
    transfers["uploads"] += source.is_cpu
    _to_host(target).copy_(_to_host(source))
    return target


def _as_index(index, device):
    """An index may come from the host. A mask's number of entries must go to the host."""
    if index is None or (index.is_cpu and device.type == "cpu"):
        return index
    transfers["reads"] += index.dtype is torch.bool and not index.is_cpu
    return index.to(device) if index.is_cpu else index


def _autocast(operation, *args, **kwargs):
    dtype = torch.get_autocast_dtype(NAME)
    with torch.autocast(NAME, enabled=False):
        return operation(*(a.to(dtype) if torch.is_tensor(a) else a for a in args), **kwargs)


def _round_at_random_(sums):
    if sums.is_floating_point():
        generator = torch.default_generator.clone_state().manual_seed(_rounding.getrandbits(32))
        last_bits = torch.randint(-1, 2, sums.shape, generator=generator, device="cpu")
        sums.addcmul_(sums, last_bits, value=torch.finfo(sums.dtype).eps)


# What torch asks of a backend


class _DeviceModule(backend_registration._DummyBackendModule):
    """``torch.emu``. Random numbers come from the host's generator."""

    def device_count(self):
        return 2

    def synchronize(self, device=None):
        """Every operation has finished when it returns."""

    def set_device(self, device):
        """The current device is always the first."""

    def get_device_name(self, device=None):
        return "emulated accelerator"

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


class _Generator(torch.Generator):
    """A CPU generator that reports the device for which it was asked."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls, "cpu")

    def __init__(self, device="cpu"):
        self._label = torch.device(device)

    @property
    def device(self):
        return self._label


def _location_of(storage):
    return str(storage.device) if storage.device.type == NAME else None


def _loaded(storage, location):
    """``torch.load`` would ask for an allocator, which a backend in Python cannot have."""
    if location.startswith(NAME):
        return _flat(storage, torch.uint8).to(location).untyped_storage()
    return None


def _index_of(device):
    return device if isinstance(device, int) else torch.device(device or NAME).index or 0


def _reset_peak(device=None):
    _peak[_index_of(device)] = _allocated[_index_of(device)]


def install():
    backend_registration._setup_privateuseone_for_python_backend(NAME, _DeviceModule())
    everything, own = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    _libraries.extend([everything, own])
    everything.fallback(_run, "PrivateUse1")
    for name in _NOT_FALLING_BACK:
        own.impl(name, functools.partial(_run, getattr(aten, name).default), "PrivateUse1")
    for key in ("Conjugate", "Negative"):  # torch would resolve these by a copy, without end.
        own.impl("_copy_from", torch.library.fallthrough_kernel, key)
    everything.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    for product in ("linear", "conv1d", "bmm", "baddbmm"):
        own.impl(
            product, functools.partial(_autocast, getattr(aten, product)), "AutocastPrivateUse1"
        )
    for key in ("PrivateUse1", "AutogradPrivateUse1"):  # Module.to() then keeps its parameters.
        own.impl("_has_compatible_shallow_copy_type", lambda *_: True, key)

    # Autograd's engine has no thread for the second device, so it must stay on the caller's.
    on_this_thread = torch.autograd.set_multithreading_enabled(False)
    torch.autograd._engine_run_backward = on_this_thread(torch.autograd._engine_run_backward)
    torch.serialization.register_package(0, _location_of, _loaded)
    torch.Generator = _Generator
    accelerator = torch.accelerator
    accelerator.memory_allocated = lambda device=None: _allocated[_index_of(device)]
    accelerator.max_memory_allocated = lambda device=None: _peak[_index_of(device)]
    accelerator.reset_peak_memory_stats = _reset_peak
    accelerator.empty_cache = lambda: None
