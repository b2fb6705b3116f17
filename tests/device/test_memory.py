"""The memory that the optimizer takes on a device, in units of the weights."""

import pytest
import torch
from meters import memory, state_tensors
from torch import nn

import riemann_storm as rs
from riemann_storm._runtime.setup import bucketing

LAYERS, SIDE = 16, 256
WEIGHTS = 4 * LAYERS * SIDE**2
# The estimate, the second moment and the average, and half of that size for the whitening.
STATE = 3.5


@pytest.fixture(autouse=True)
def like_a_large_model(device, monkeypatch):
    """Cut a small model into as many blocks, and let CUDA's libraries take their workspace."""
    monkeypatch.setattr(bucketing, "_LEAST_CUT", 1)
    monkeypatch.setattr("riemann_storm._runtime.stepping.step._MOST_KEPT", 0)
    trained(rs.StoRADARM(Layers(device, count=1)), steps=1)


class Layers(nn.Sequential):
    def __init__(self, device, count=LAYERS):
        super().__init__(*(nn.Linear(SIDE, SIDE, bias=False, device=device) for _ in range(count)))
        for parameter in self.parameters():
            parameter.grad = torch.randn_like(parameter)

    def forward(self, inputs):
        return {"loss": super().forward(inputs).square().mean()}


def trained(optimizer, steps=4):
    for _ in range(steps):
        optimizer.step()
    return optimizer


@pytest.mark.parametrize(
    ("options", "state"),
    [({}, STATE), ({"average": False}, STATE - 1), ({"penalty": rs.L1(1e-3)}, STATE + 1)],
    ids=["plain", "no average", "L1"],
)
def test_a_step_needs_spare_memory_for_one_block(options, state, device):
    optimizer = rs.StoRADARM(Layers(device), **options)
    peak, kept = memory(device, lambda: trained(optimizer))
    assert kept / WEIGHTS == pytest.approx(state, abs=0.05)
    assert peak / WEIGHTS < state + 9 / 4  # A block is a quarter, and has some eight temporaries.


def test_saving_takes_none_and_a_preview_one_copy(device):
    optimizer = trained(rs.StoRADARM(Layers(device)), steps=6)

    def preview():
        with optimizer.preview():
            pass

    assert memory(device, optimizer.state_dict) == (0, 0)
    peak, kept = memory(device, preview)
    assert kept == 0 and 1 <= peak / WEIGHTS < 1.3


def test_accelerate_prepares_a_new_optimizer_with_no_memory(device, monkeypatch):
    accelerate = pytest.importorskip("accelerate")
    monkeypatch.setattr(accelerate.state.PartialState, "default_device", device)
    optimizer = rs.StoRADARM(Layers(device))
    try:
        assert (accelerator := accelerate.Accelerator()).device == device
        assert memory(device, lambda: accelerator.prepare(optimizer)) == (0, 0)
    finally:
        accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    assert not state_tensors(optimizer)


@pytest.mark.filterwarnings("ignore:StoRADARMTrainer ignores")
@pytest.mark.parametrize("world_size", [1, 2])
def test_a_trainer_resumes_with_one_copy_of_the_state(world_size, device, tmp_path, monkeypatch):
    """With several processes, Trainer reads the checkpoint straight onto the device."""
    transformers, accelerate = map(pytest.importorskip, ("transformers", "accelerate"))
    from riemann_storm.integrations.transformers import StoRADARMTrainer

    arguments = transformers.TrainingArguments
    monkeypatch.setattr(accelerate.state.PartialState, "default_device", device)
    monkeypatch.setattr(arguments, "device", property(lambda own: own._setup_devices and device))
    monkeypatch.setattr(arguments, "n_gpu", 1)

    def trainer():
        quiet = {"report_to": [], "disable_tqdm": True, "dataloader_pin_memory": False}
        data = torch.utils.data.StackDataset(inputs=torch.randn(16, SIDE))
        options = arguments(tmp_path, max_steps=2, save_steps=2, **quiet)
        return StoRADARMTrainer(Layers(device), options, train_dataset=data)

    try:
        trainer().train()
        (resumed := trainer()).model.zero_grad()
        monkeypatch.setattr(arguments, "world_size", world_size)
        monkeypatch.setattr(rs.StoRADARM, "sparsify", lambda _: None)
        monkeypatch.setattr(resumed, "_load_from_checkpoint", lambda *_: None)
        peak, kept = memory(device, lambda: resumed.train(str(tmp_path / "checkpoint-2")))
    finally:
        accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    assert STATE <= kept / WEIGHTS <= peak / WEIGHTS < STATE + 0.5
