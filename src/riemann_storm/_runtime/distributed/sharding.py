"""Parameters that are spread over processes, one at a time. A step uses ``sharded_layout.py``."""

import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .. import torch_internals


def is_sharded(tensor: object) -> bool:
    """Whether it is a ``DTensor``, which is slow to import and absent from some builds."""
    return hasattr(tensor, "placements")


def whole(tensor: Any) -> Tensor:
    """The tensor, gathered from all ranks if it is sharded. Every rank must call this."""
    if not is_sharded(tensor):
        return tensor
    # An offloaded shard lies on the CPU, and the mesh's backend may serve only its own device.
    return tensor.to(tensor.device_mesh.device_type).full_tensor().to(tensor.device)


def local(tensor: Any) -> Tensor:
    """The part that this rank holds."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def shard_like(parameter: Any, tensor: Tensor) -> Tensor:
    """This rank's part of a whole tensor, if that has the shape of a sharded ``parameter``."""
    if not is_sharded(parameter) or is_sharded(tensor) or tensor.shape != parameter.shape:
        return tensor
    from torch.distributed.tensor import distribute_tensor

    mesh, placements = parameter.device_mesh, parameter.placements
    sharded = distribute_tensor(tensor.contiguous(), mesh, placements, src_data_rank=None)
    # The copy lets go of the whole tensor's memory.
    return as_shard(parameter, sharded.to_local().to(parameter.device, copy=True))


def as_shard(parameter: Tensor, shard: Tensor) -> Tensor:
    """``shard`` as this rank's part of a tensor like ``parameter``, in the same memory."""
    result = torch.empty_like(parameter, dtype=shard.dtype, memory_format=torch.contiguous_format)
    local(result).set_(shard.untyped_storage(), shard.storage_offset(), shard.shape, shard.stride())
    return result


@torch.no_grad()
def overwrite(values: Mapping[Tensor, Tensor]) -> None:
    """Give parameters new values outside a step, so that the next forward pass sees them."""
    for parameter, value in values.items():
        parameter.copy_(value)
    drop_stale_copies(values)


def drop_stale_copies(parameters: Iterable[Tensor]) -> None:
    """Autocast keeps low-precision copies, and after an evaluation FSDP2 keeps gathered ones."""
    torch.clear_autocast_cache()
    if any(map(is_sharded, parameters)):
        torch_internals.reshard_all()


class Replicas:
    """The other ranks' copies of our parameters, if ``ZeroRedundancyOptimizer`` is building us.

    That wrapper hands them the new values only after its own ``step()``.
    """

    def __init__(self) -> None:
        wrapper = torch_internals.zero_redundancy_caller()
        self._wrapper = None if wrapper is None else weakref.ref(wrapper)

    @property
    def exist(self) -> bool:
        return self._wrapper is not None

    def after_loading(self, action: Callable[[], None]) -> None:
        """The wrapper's ``load_state_dict`` never calls ours, so it must run this instead."""

        def hook(_: Optimizer) -> None:
            action()
            self.update()

        if self._wrapper is not None and (wrapper := self._wrapper()) is not None:
            wrapper.register_load_state_dict_post_hook(hook)

    @torch.no_grad()
    def update(self) -> None:
        """Every rank must call this."""
        if self._wrapper is not None and (wrapper := self._wrapper()) is not None:
            torch_internals.broadcast_from_owners(wrapper)
