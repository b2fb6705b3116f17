"""What a piece of code costs a device: transfers and memory."""

import gc
import warnings
from typing import NamedTuple

import torch
from torch.profiler import ProfilerActivity, profile


class Traffic(NamedTuple):
    reads: int
    uploads: int


def traffic(device, task):
    """The copies to the host and from it. On CUDA they are those that the driver reports."""
    if device.type == "emu":
        from emulated_backend import transfers

        transfers.clear()
        task()
        return Traffic(transfers["reads"], transfers["uploads"])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Profiler clears events")
        with profile(activities=[ProfilerActivity.CUDA]) as profiler:
            task()
            torch.cuda.synchronize()
    names = [event.name for event in profiler.events()]
    return Traffic(*(sum(f"Memcpy {way}" in name for name in names) for way in ("DtoH", "HtoD")))


class Memory(NamedTuple):
    """Bytes beyond those that were allocated before."""

    peak: int
    kept: int


def memory(device, task):
    gc.collect()
    torch.accelerator.reset_peak_memory_stats(device)
    before = torch.accelerator.memory_allocated(device)
    task()
    peak = torch.accelerator.max_memory_allocated(device)
    return Memory(peak - before, torch.accelerator.memory_allocated(device) - before)


def state_tensors(optimizer):
    values = (value for record in optimizer.state.values() for value in record.values())
    return list(filter(torch.is_tensor, values))
