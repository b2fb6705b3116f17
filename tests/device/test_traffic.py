"""A step reads from the device once, and uploads at most once."""

import pytest
import sparse_pca
import torch
from device_problems import NAMES, build, free, nearest, network, stiefel
from meters import traffic
from torch.overrides import TorchFunctionMode

import riemann_storm as rs

# docs/reference.md names these as exceptions.
WAITING = "nuclear norm", "two constraints", "sparse gradient"


@pytest.mark.parametrize("name", [name for name in NAMES if name not in WAITING])
def test_one_read_and_one_upload_at_most(name, device):
    problem = build(name, device).train(range(2))
    found = traffic(device, lambda: problem.train(range(2, 5)).train(range(5, 7), closure=True))
    assert found.reads == 5
    # The upload has the numbers on which the members of a block differ.
    assert found.uploads <= (5 if len(problem.weights()) > 2 else 0)


def test_two_devices_share_the_read(device, other_device):
    problem = network(device, last_device=other_device).train(range(2))
    found = traffic(device, problem.optimizer.step)
    assert found == (1, 1 if other_device.type == "cpu" else 2)


@pytest.mark.parametrize("make", [rs.L1, lambda bound: rs.Box(-1.0, bound)], ids=["L1", "Box"])
def test_a_tensor_from_the_host_travels_again_only_after_an_edit(make, device):
    def run(place):
        torch.manual_seed(0)
        problem = nearest(place, free(6, 4), penalty=make(values := torch.ones(4)))
        problem.train(range(3))
        values.numpy()[:2] = 0.01  # torch does not record such an edit.
        return problem

    cpu, ours = run("cpu").train(range(3)), run(device)
    assert traffic(device, lambda: ours.train(range(3))).uploads == 1
    torch.testing.assert_close(ours.weights(), cpu.weights())


class LargestQR(TorchFunctionMode):
    matrices = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (torch.linalg.qr, torch.linalg.householder_product):
            self.matrices = max(self.matrices, args[0].shape[:-2].numel())
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("shape", [(2000, 3, 3), (300, 8, 8), (40, 20, 5)], ids=str)
def test_a_long_move_of_many_matrices_is_not_factorised_one_by_one(shape, device):
    """CUDA forms each Q factor of a batch by a call of its own."""
    problem = nearest(device, stiefel(*shape), lr=30, penalty=rs.Composed(rs.L1(), torch.sin))
    with LargestQR() as largest:
        problem.train(range(3))
    assert largest.matrices == 0


def test_no_data_passes_through_the_host_in_the_examples_loop(device):
    data, x = torch.randn(50, 30, device=device), stiefel(30, 3, dtype=torch.float32)
    x.data = x.data.to(device)
    optimizer = rs.StoRADARM([x], penalty=rs.L1(0.1))
    sparse_pca.train(optimizer, x, data, steps=2, batch_size=8)
    assert traffic(device, lambda: sparse_pca.train(optimizer, x, data, 5, 8)) == (5, 0)
