"""``StoRADARM(fused=...)``: whole runs on both paths, and what happens when Numba cannot serve."""

import copy
import os
import subprocess
import sys

import pytest
import torch
from helpers import assert_identical, minimise, snapshot
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import riemann_storm as rs
from riemann_storm._kernels import choice
from riemann_storm._method import thin_step
from riemann_storm._method.stats import COLUMN

import geoopt

PENALTIES = {
    "none": lambda: None,
    "L1": lambda: rs.L1(0.05),
    "rows": lambda: rs.GroupL1(0.3),
    "columns": lambda: rs.GroupL1(0.3, dim=0),
    "mask": lambda: rs.Sparsity(0.3, steps=6),
}


def pca(penalty, fused, shape=(40, 5), is_column_major=False, dtype=torch.float64, **options):
    torch.manual_seed(0)
    start = torch.linalg.qr(torch.randn(shape, dtype=dtype))[0]
    start = start.mT.contiguous().mT if is_column_major else start.contiguous()
    x = geoopt.ManifoldParameter(start, manifold=geoopt.EuclideanStiefel())
    scales = torch.linspace(2, 0.1, shape[0], dtype=dtype)
    optimizer = rs.StoRADARM([x], penalty=PENALTIES[penalty](), fused=fused, **options)
    return optimizer, lambda: -(torch.randn(30, shape[0], dtype=dtype) * scales @ x).square().mean()


def network(penalty, fused, dtype=torch.float64):
    torch.manual_seed(0)
    layers = [nn.Linear(*sides) for sides in ((12, 300), (300, 260), (260, 20), (20, 16))]
    model = nn.Sequential(*(part for layer in layers for part in (layer, nn.Tanh()))).to(dtype)
    rs.make_orthogonal(layers[2])
    optimizer = rs.StoRADARM(model, penalty=PENALTIES[penalty](), weight_decay=0.1, fused=fused)
    return optimizer, lambda: (model(x := torch.randn(32, 12, dtype=dtype))[:, :12] - x).norm()


def weights(optimizer):
    return [p for group in optimizer.param_groups for p in group["params"]]


def trained(run, steps, closure=False, seed=1):
    torch.manual_seed(seed)
    minimise(*run, steps, closure)
    return run[0]


def take_over(run, source):
    for own, other in zip(weights(run[0]), weights(source), strict=True):
        own.data.copy_(other)
    run[0].load_state_dict(source.state_dict())
    return run


PROBLEMS = pytest.mark.parametrize("problem", [pca, network])


@PROBLEMS
@pytest.mark.parametrize("penalty", PENALTIES)
def test_both_paths_take_the_same_steps(problem, penalty, closure):
    fused, eager = (trained(problem(penalty, fused), 12, closure) for fused in (True, False))
    assert [{row.kernels for row in own.summary()} for own in (fused, eager)] == [
        {"Numba"},
        {"torch"},
    ]
    torch.testing.assert_close(weights(fused), weights(eager), rtol=0, atol=1e-8)


@given(
    penalty=st.sampled_from(list(PENALTIES)[:-1]),
    shape=st.sampled_from([(40, 5), (7, 6), (70, 32), (9, 2)]),
    is_column_major=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    lr=st.sampled_from([1.0, 0.03, 1e-3]),
    average=st.booleans(),
    steps=st.sampled_from([3, 9, 19]),
)
def test_the_twin_of_a_whole_step(steps, **options):
    source, found, taken, take = trained(pca(fused=False, **options), steps), [], [], thin_step.take
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(thin_step, "take", lambda *own: taken.append(take(*own)) or taken[-1])
        for fused in (True, False):
            optimizer = trained(take_over(pca(fused=fused, **options), source), 1)
            (x,) = weights(optimizer)
            state = {k: v for k, v in optimizer.state[x].items() if torch.is_tensor(v)}
            state["step_stats"][COLUMN.weights_checksum] = (
                0  # A checksum changes with the last bit.
            )
            found.append([x, state])
    assert taken == [True, False]
    tolerance = 3000 * torch.finfo(options["dtype"]).eps
    torch.testing.assert_close(*found, rtol=tolerance, atol=tolerance)


@PROBLEMS
@pytest.mark.parametrize("penalty", ["L1", "rows", "mask"])
def test_resuming_is_exact_and_a_checkpoint_passes_between_the_paths(problem, penalty):
    def build(fused):
        return problem(penalty, fused, dtype=torch.float32)

    for fused in (True, False):
        source = trained(run := build(fused), 14)
        same, other = (take_over(build(own), source) for own in (fused, not fused))
        for own in (run, same, other):
            trained(own, 3, seed=2)
        assert_identical(snapshot(same[0]), snapshot(source))
        torch.testing.assert_close(weights(other[0]), weights(source), rtol=0, atol=1e-3)
        # The other path reads the checksum alike, and so keeps the average.
        assert all(record["average_count"] > 3 for record in other[0].state.values())


@PROBLEMS
def test_a_step_that_is_not_finite_is_skipped_and_an_edit_is_noticed(problem):
    optimizer = trained(run := problem("L1", True), 8)
    first, before = weights(optimizer)[0], snapshot(optimizer)
    first.grad[-1, -1] = torch.nan
    with pytest.warns(RuntimeWarning, match="skipped a step"):
        optimizer.step()
    assert_identical(snapshot(optimizer), before)
    first.data[[0, 1]] = first.data[[1, 0]]
    assert trained(run, 1).state[first]["average_count"] == 1


def test_a_backward_pass_through_the_old_weights_fails_and_tensors_can_still_be_resized():
    (x,) = weights(optimizer := trained(pca("L1", True), 4))
    loss = x.square().sum()
    optimizer.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()
    tensors = [x, x.grad, *filter(torch.is_tensor, optimizer.state[x].values())]
    assert all(tensor.untyped_storage().resizable() for tensor in tensors)


def test_sizes_alone_choose_and_the_user_can_overrule_that():
    small, large = (trained(problem("L1", None), 2) for problem in (pca, network))
    assert (small.summary()[0].kernels, large.summary()[0].kernels) == ("torch", "Numba")
    large.fused = False
    large.step()
    assert large.summary()[0].kernels == "torch"
    assert copy.deepcopy(large).fused is None
    with pytest.raises(TypeError, match="fused must be True, False or None"):
        large.fused = "yes"
    with pytest.warns(UserWarning, match="ignores the key 'fused'.*to StoRADARM itself"):
        rs.StoRADARM([{"params": weights(small), "fused": True}])


def test_without_numba_training_goes_on_unless_it_was_demanded(monkeypatch, caplog):
    def broken(_):
        raise ImportError("Numba needs another NumPy")

    monkeypatch.setattr(choice, "loops", broken)
    monkeypatch.setattr(choice, "_failure", choice._failure.__wrapped__)
    chosen, eager = (trained(network("L1", fused), 3) for fused in (None, False))
    assert_identical(snapshot(chosen), snapshot(eager))
    assert caplog.text.count("Numba needs another NumPy") == 1
    eager.fused, before = True, snapshot(eager)
    with pytest.raises(RuntimeError, match=r"Numba needs another NumPy.*leave fused=True out"):
        eager.step()
    assert_identical(snapshot(eager), before)


PROGRAM = """
import os, sys, torch, riemann_storm as rs

def train(*shape):
    optimizer = rs.StoRADARM([x := torch.nn.Parameter(torch.ones(shape))])
    for _ in range(3):
        x.grad = x.detach() - 2
        optimizer.step()
    assert (x > 1).all()
    return optimizer.summary()[0].kernels

torch.set_num_threads(2)
assert train(10) == "torch" and "numba" not in sys.modules
assert train(2**20) == "Numba" and torch.get_num_threads() == 2
"""


@pytest.mark.quality
def test_numba_loads_late_needs_no_cache_and_says_that_it_compiles():
    # This locator serves only notebooks, so Numba finds no place for its cache.
    settings = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=settings, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert done.stderr.decode().count("is compiling its CPU kernels") == 1
