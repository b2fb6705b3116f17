"""A device gives the CPU's results."""

import math
import re

import numpy as np
import pytest
import sparse_pca
import torch
from device_problems import NAMES, build, nearest, network
from helpers import assert_identical, minimise, orthogonality_error, samples
from meters import state_tensors
from saving import through_a_file
from torch import nn

import riemann_storm as rs
from riemann_storm.decomposition import CISE, SparsePCA
from riemann_storm.schedules.mode import Mode

pytestmark = pytest.mark.filterwarnings("ignore:sparsify")  # Few runs are long enough for that.
STEPS = 13  # This passes a ramp's end, and the whitening's first renewal.


def everything_about(problem):
    optimizer = problem.optimizer
    last = problem.weights()
    numbers = [*optimizer.stationarity(), *(row.step for row in optimizer.summary())]
    reports = optimizer.sparsify()
    numbers += [optimizer.penalty_value().item(), *(report.distance for report in reports)]
    zeros = [weights == 0 for weights in problem.weights()]
    return last, problem.weights(), zeros, numbers, [report.complete for report in reports]


def test_compiled_kernels_agree_with_the_cpu_or_say_that_they_cannot_run(device):
    problems = []
    for place, fused in (("cpu", False), (device, True)):
        torch.manual_seed(0)
        problems.append(network(place, penalty=rs.L1(1e-3), fused=fused))
    cpu, ours = problems
    if device.type == "emu":  # torch.compile has no code generator for it.
        with pytest.raises(RuntimeError, match=r"torch\.compile does not work on emu"):
            ours.train(range(1))
        assert not ours.optimizer.state
        return
    found = (problem.train(range(STEPS)).weights() for problem in (ours, cpu))
    torch.testing.assert_close(*found)
    assert {row.kernels for row in ours.optimizer.summary()} == {"torch.compile"}


@pytest.mark.parametrize("name", NAMES)
def test_every_step_and_penalty_agrees_with_the_cpu(name, device):
    """The first steps have no closure, and the others have one."""
    cpu, ours = (
        build(name, place).train(range(STEPS - 4)).train(range(STEPS - 4, STEPS), closure=True)
        for place in ("cpu", device)
    )
    assert {tensor.device for tensor in state_tensors(ours.optimizer)} == {device}
    torch.testing.assert_close(everything_about(ours), everything_about(cpu), rtol=1e-6, atol=1e-7)


def test_the_problems_reach_every_mode_and_penalty():
    optimizers = [build(name, "cpu").train(range(1)).optimizer for name in NAMES]
    rows = [row for optimizer in optimizers for row in optimizer.summary()]
    assert {row.mode for row in rows} >= {mode.value for mode in Mode} | {"paper"}
    used = {name for row in rows for name in re.findall(r"(\w+)\(", row.penalty or "")}
    assert used == {name for name in rs.__all__ if hasattr(rs.penalties, name)}


def test_total_variation_ends_at_the_same_objective(device):
    """This map's Jacobian is sampled with the device's own random numbers."""
    signal = (torch.arange(40) // 10 % 2 + 0.1 * torch.randn(40)).double()

    def objective(signal):
        x = nn.Parameter(signal.clone())
        optimizer = rs.StoRADARM([x], penalty=rs.Composed(rs.L1(0.3), torch.diff))
        minimise(optimizer, lambda: (x - signal).square().sum(), 60)
        optimizer.sparsify()
        return ((x - signal).square().sum() + optimizer.penalty_value()).item()

    assert objective(signal.to(device)) == pytest.approx(objective(signal), rel=0.02)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)
def test_lower_precisions_train_and_prune_as_on_the_cpu(dtype, device):
    def run(place):
        torch.manual_seed(0)
        problem = network(place, dtype, spared=["7.*"], penalty=rs.Sparsity(0.5, steps=12))
        start = problem.loss(0).item()
        assert problem.train(range(20)).optimizer.sparsify()[0].zeros == 0.5
        assert orthogonality_error(problem.model[7].weight.cpu()) < 8 * torch.finfo(dtype).eps
        assert {t.dtype for t in state_tensors(problem.optimizer)} == {torch.float32, torch.bool}
        return start - problem.loss(0).item()

    assert 0.1 < run(device) == pytest.approx(run("cpu"), rel=0.15)


def test_autocast_and_tf32_cost_no_orthogonality(device, request):
    matmul = torch.backends.cuda.matmul
    request.addfinalizer(lambda: setattr(matmul, "fp32_precision", "none"))
    matmul.fp32_precision = "tf32"
    problem = network(device, torch.float32, penalty=rs.L1(1e-3))
    with torch.autocast(device.type, torch.bfloat16):
        problem.train(range(6), closure=True).optimizer.sparsify()
    assert orthogonality_error(problem.model[7].weight.cpu()) < 2e-6


def test_a_step_that_is_not_finite_changes_nothing(device):
    problem = build("network with L1", device).train(range(3))
    before = problem.weights(), problem.optimizer.state_dict()["state"]
    problem.model[7].weight.grad[0, 0] = math.nan
    with pytest.warns(RuntimeWarning, match="skipped a step"):
        problem.optimizer.step()
    assert_identical((problem.weights(), problem.optimizer.state_dict()["state"]), before)


def test_a_closure_draws_the_same_dropout_at_both_points(device):
    problem, masks = nearest(device, nn.Parameter(torch.ones(3))), []

    def closure():
        masks.append(nn.functional.dropout(torch.ones(99, device=device)).cpu())
        problem.loss(0).backward()

    for _ in range(2):
        problem.optimizer.step(closure)
    first, at_previous, at_current = masks
    assert at_previous.equal(at_current) and not first.equal(at_current)


@pytest.mark.parametrize("penalty", [rs.L1(1e-3), rs.Sparsity(0.1, steps=2, joint=True)], ids=str)
def test_a_model_on_two_devices(penalty, device, other_device):
    def run(first, last):
        torch.manual_seed(0)
        problem = network(first, last_device=last, penalty=penalty)
        return problem.train(range(5), closure=True)

    ours = run(device, other_device)
    for parameter, record in ours.optimizer.state.items():
        assert {t.device for t in filter(torch.is_tensor, record.values())} == {parameter.device}
    torch.testing.assert_close(everything_about(ours), everything_about(run("cpu", "cpu")))


@pytest.mark.parametrize("name", ["subspace search", "network with L1", "pruned to 2:4", "simplex"])
def test_resuming_is_exact_and_can_change_the_device(name, device):
    first = build(name, device).train(range(4), closure=True)
    with first.optimizer.preview():
        saved = through_a_file([first.model.state_dict(), first.optimizer.state_dict()])
    assert all(t.is_cpu for t in filter(torch.is_tensor, saved[1]["state"][0].values()))

    def resumed(place):
        problem = build(name, place)
        problem.model.load_state_dict(saved[0])
        problem.optimizer.load_state_dict(saved[1])
        return problem.train(range(4, 8), closure=True).weights()

    uninterrupted = first.train(range(4, 8), closure=True).weights()
    assert_identical(resumed(device), uninterrupted)
    torch.testing.assert_close(resumed("cpu"), uninterrupted)


def test_the_state_follows_a_model_to_the_device(device):
    moved, there = (build("network with L1", place) for place in ("cpu", device))
    for problem in (moved, there):
        problem.train(range(3))
    moved.model.to(device)
    there.train([3])
    for parameter, twin in zip(moved.model.parameters(), there.model.parameters(), strict=True):
        parameter.grad = twin.grad
    moved.optimizer.step()
    assert {tensor.device for tensor in state_tensors(moved.optimizer)} == {device}
    torch.testing.assert_close(moved.weights(), there.weights())


@pytest.mark.parametrize(
    "make",
    [
        lambda **options: SparsePCA(2, n_nonzero=4, **options),
        lambda **options: SparsePCA(2, alpha=0.3, **options),
        lambda **options: CISE(2, n_features_to_select=5, **options),
    ],
    ids=["count", "alpha", "CISE"],
)
def test_the_estimators_agree_with_the_cpu(make, device):
    data = samples(12).numpy()
    cpu, ours = (make(device=place, random_state=0).fit(data) for place in ("cpu", device))
    np.testing.assert_array_equal(ours.components_ == 0, cpu.components_ == 0)
    np.testing.assert_allclose(ours.components_, cpu.components_, atol=1e-3)


def test_the_example_finds_the_cpus_result_in_its_photos(device, tmp_path, capsys):
    def figures(place):
        options = ["--device", str(place), "--steps", "600", "--output", f"{tmp_path}/picture.png"]
        sparse_pca.main(options)
        lines = re.findall(r"^([a-z ]+?)  +([\d.e+-]+)", capsys.readouterr().out, re.MULTILINE)
        return {label: float(number) for label, number in lines}

    cpu, ours = figures("cpu"), figures(device)
    # CUDA draws other batches, which lead to another local minimum.
    assert ours["objective"] == pytest.approx(cpu["objective"], rel=0.01)
    assert ours["exact zeros"] == pytest.approx(cpu["exact zeros"], abs=4)
    assert ours["orthogonality error"] < 2e-6
    assert ours["steps a second"] > 0
