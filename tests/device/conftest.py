"""These tests run on CUDA, or on the emulated device if its folder is on PYTHONPATH."""

import pytest
import torch

KIND = "emu" if hasattr(torch, "emu") else "cuda" if torch.cuda.is_available() else None
collect_ignore_glob = [] if KIND else ["*"]


@pytest.fixture
def device():
    return torch.device(KIND, 0)


@pytest.fixture(params=["host", "second device"])
def other_device(request):
    if request.param == "host":
        return torch.device("cpu")
    if torch.get_device_module(KIND).device_count() < 2:
        pytest.skip("There is only one device.")
    return torch.device(KIND, 1)
