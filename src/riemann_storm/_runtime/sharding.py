"""Parameters that FSDP2 has sharded. The update sees one whole tensor at a time."""

from typing import Any

from torch import Tensor


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a ``DTensor``, which is slow to import and absent from some builds."""
    return hasattr(tensor, "placements")


def whole(tensor: Any) -> Tensor:
    """The tensor, gathered from all ranks if it is sharded. Every rank must call this."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def local(tensor: Any) -> Tensor:
    """The part that this rank holds."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def shard_like(parameter: Any, tensor: Tensor) -> Tensor:
    """This rank's part of a whole tensor, if that has the shape of a sharded ``parameter``."""
    if not is_sharded(parameter) or is_sharded(tensor) or tensor.shape != parameter.shape:
        return tensor
    from torch.distributed.tensor import distribute_tensor

    mesh, placements = parameter.device_mesh, parameter.placements
    # The copy lets go of the whole tensor's memory.
    return distribute_tensor(tensor.contiguous(), mesh, placements, src_data_rank=None).clone()
