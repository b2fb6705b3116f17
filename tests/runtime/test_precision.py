"""Half-precision weights, and torch's settings for reduced precision."""

import subprocess
import sys

import pytest
import torch
from helpers import (
    assert_identical,
    classifier_loss,
    labelled_batches,
    minimise,
    network,
    network_optimizer,
    orthogonality_error,
    snapshot,
    stiefel,
    train,
)
from saving import through_a_file
from torch import nn

from riemann_storm import Sparsity, StoRADARM, make_orthogonal
from riemann_storm._runtime.precision import full_precision

HALVES = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])


@HALVES
def test_moves_below_the_rounding_of_the_weights_add_up(dtype, closure):
    half, full = (nn.Parameter(torch.ones(3, dtype=kind)) for kind in (dtype, torch.float32))
    for x in (half, full):
        minimise(StoRADARM([x], lr=1e-3), x.sum, 300, closure)
    assert 1e-2 < 1 - full[0] < 300 * 2e-4  # each move is under half of float16's spacing
    assert_identical(half.data, full.data.to(dtype))


@HALVES
def test_the_weight_is_the_rounded_master_with_exact_zeros(dtype, closure):
    model, stream = network().to(dtype), labelled_batches(300, dtype=dtype)
    make_orthogonal(model[0])
    optimizer, weight, loss = network_optimizer(model), model[0].weight, classifier_loss(model)
    before = loss(stream[0])
    train(optimizer, loss, stream[:290], closure)
    twin = network().to(dtype)
    twin.load_state_dict(model.state_dict())
    (resumed := network_optimizer(twin)).load_state_dict(through_a_file(optimizer.state_dict()))
    for net, own in ((model, optimizer), (twin, resumed)):
        train(own, classifier_loss(net), stream[290:], closure)
        report = own.sparsify()[0]
    assert_identical(snapshot(resumed), snapshot(optimizer))
    master = optimizer.state[weight]["master"]
    assert_identical(weight.data, master.to(dtype))
    assert orthogonality_error(master) < 2e-6
    assert (weight == 0).float().mean() >= report.zeros - 1e-6 > 0.1
    assert loss(stream[0]) < 0.5 * before


@HALVES
def test_a_share_of_zeros_in_half_precision(dtype):
    layer = make_orthogonal(nn.Linear(40, 5).to(dtype))
    optimizer = StoRADARM([layer.weight], penalty=Sparsity(0.7, steps=30))
    minimise(optimizer, lambda: layer(torch.randn(8, 40).to(dtype)).sin().sum(), 50)
    assert (layer.weight == 0).sum() == 140
    assert orthogonality_error(optimizer.state[layer.weight]["master"]) < 1e-3


def test_weights_that_are_overwritten_override_the_master():
    optimizer = StoRADARM([x := nn.Parameter(torch.ones(3, dtype=torch.bfloat16))], lr=1e-3)
    minimise(optimizer, x.sum, 5)
    x.data[0] = 7
    minimise(optimizer, x.sum, 5)
    assert x.tolist() == [7, 1, 1]


@pytest.mark.parametrize("device_type", ["cpu", "mps"])
def test_autocast_is_suspended(device_type):
    torch.set_autocast_enabled(device_type, True)
    try:
        with full_precision():
            assert not torch.is_autocast_enabled(device_type)
        assert torch.is_autocast_enabled(device_type)
    finally:
        torch.set_autocast_enabled(device_type, False)


# The flags are global, and torch offers no way to reset them all.
FLAGS = """
import torch
from riemann_storm import StoRADARM, make_orthogonal
from riemann_storm._runtime.precision import full_precision

backends = torch.backends
weight = make_orthogonal(torch.nn.Linear(512, 64)).weight
weight.grad = torch.randn_like(weight)

def step():
    StoRADARM([weight]).step()
    assert (weight.double() @ weight.double().T - torch.eye(64)).abs().max() < 2e-6
    with full_precision():
        assert not backends.cuda.matmul.allow_tf32
    return backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision

backends.fp32_precision = "tf32"
assert step() == ("tf32", "tf32")
backends.fp32_precision = "ieee"
assert step() == ("ieee", "ieee")
backends.fp32_precision = "none"
backends.cuda.matmul.allow_tf32 = True
assert step() == ("tf32", "none") and backends.cuda.matmul.allow_tf32
torch.set_float32_matmul_precision("medium")
assert step() == ("tf32", "bf16") and torch.get_float32_matmul_precision() == "medium"
"""


def test_reduced_products_do_not_reach_the_step_and_their_flags_come_back():
    result = subprocess.run([sys.executable, "-c", FLAGS], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_a_step_works_with_tf32_on_and_the_global_flags_frozen(monkeypatch, request):
    request.addfinalizer(lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "none"))
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    frozen = torch.backends.flags_frozen.__globals__
    monkeypatch.setitem(frozen, "__allow_nonbracketed_mutation_flag", False)
    x = stiefel(5, 2)
    minimise(StoRADARM([x]), x.sum, 2)
    assert torch.backends.flags_frozen()
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"
