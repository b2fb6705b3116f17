"""What the other tests rely on. On CUDA, these show that the emulated device is like it."""

import pytest
import torch
from meters import memory, traffic


def test_devices_cannot_be_mixed(device, other_device):
    x = torch.ones(3, device=device)
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3, device=other_device)
    with pytest.raises(TypeError, match="numpy"):
        x.numpy()
    assert (x + torch.tensor(1.0)).tolist() == [2, 2, 2]  # One number may stay on the host.


def test_the_meter_counts_reads_and_uploads(device):
    x = torch.ones(3, device=device)

    def task():
        (x + x).sum(), x.sum().item(), x.tolist(), x.nonzero(), torch.ones(3).to(device)

    assert traffic(device, task) == (3, 1)


def test_the_meter_sees_a_temporary(device):
    assert memory(device, lambda: torch.empty(1024, device=device)) == (4096, 0)
