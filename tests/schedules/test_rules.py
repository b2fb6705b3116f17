"""The default schedule's rules, one at a time, and the modes that call them."""

import copy
import math

import pytest
import torch
from helpers import assert_identical, minimise, snapshot, stiefel
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from riemann_storm import L1, AutoSchedule, Composed, StoRADARM
from riemann_storm.schedules import decay, history
from riemann_storm.schedules.mode import Mode
from riemann_storm.schedules.preconditioned import rate
from riemann_storm.schedules.state import AutoState

import geoopt


def free(*shape):
    return nn.Parameter(torch.randn(shape))


def sees_the_basis(x):
    return x.sin().sum()


def sees_the_span(x):
    return (torch.arange(len(x))[:, None] * x).square().sum()


def in_a_ball():
    return geoopt.ManifoldParameter(torch.randn(5, 3) / 10, manifold=geoopt.PoincareBall())


# The parameters, of which the first has the mode; their loss; and the penalty.
PROBLEMS = {
    Mode.NETWORK_LAYER: (lambda: [free(10, 12)], sees_the_basis, L1(0.1)),
    Mode.SMALL_NETWORK_PARAMETER: (lambda: [free(10), free(10, 12)], sees_the_basis, None),
    Mode.REGRESSION: (lambda: [free(9, 12)], sees_the_basis, L1(0.1)),
    Mode.COMPOSITE: (lambda: [free(10, 12)], sees_the_basis, Composed(L1(0.1), torch.diff)),
    Mode.SUBSPACE_SEARCH: (lambda: [stiefel(12, 10)], sees_the_span, L1(0.1)),
    Mode.SUBSPACE_DESCENT: (lambda: [stiefel(12, 10)], sees_the_span, None),
    Mode.FOREIGN_METRIC: (lambda: [in_a_ball()], sees_the_basis, L1(0.1)),
}


@pytest.mark.parametrize("mode", Mode, ids=str)
def test_each_mode_is_guessed_and_naming_it_changes_nothing(mode):
    make, loss, penalty = PROBLEMS[mode]
    results = []
    for name in (None, mode.value):
        torch.manual_seed(0)
        first, *others = parameters = make()
        groups = [{"params": [first], "schedule": AutoSchedule(name)}, {"params": others}]
        optimizer = StoRADARM(groups, penalty=penalty)
        minimise(optimizer, lambda own=parameters: sum(map(loss, own)), 12)
        assert optimizer.summary()[0].mode == mode.value
        results.append(first.data)
    assert_identical(*results)


OVERRULED = ["network layer", "small network parameter", "regression", "new head"]


@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize("name", [*OVERRULED, "subspace search"])
def test_a_mode_overrules_a_first_gradient_that_looks_like_pca(name, is_late):
    """The loss sees the basis, but its first gradient is normal to the manifold."""
    optimizer = StoRADARM([x := stiefel(12, 10)], schedule=AutoSchedule(None if is_late else name))
    target = (stiefel(12, 10, seed=1).data + x.data) / 2
    minimise(optimizer, lambda: x.square().sum(), 1)
    assert optimizer.summary()[0].mode == ("subspace descent" if is_late else name)
    optimizer.param_groups[0]["schedule"] = AutoSchedule(mode=name)
    minimise(optimizer, lambda: (x - target).square().sum(), 600)
    assert optimizer.summary()[0].mode == name
    assert (optimizer.state[x]["second_moment"] is not None) == (name in OVERRULED)
    optimizer.sparsify()
    best = 10 + target.square().sum() - 2 * torch.linalg.svdvals(target).sum()
    assert (x - target).square().sum() < 1.001 * best


@pytest.mark.parametrize(
    ("name", "make", "penalty", "reason"),
    [
        ("composite", lambda: free(4), L1(1), "no Composed term"),
        ("regression", in_a_ball, None, "has a metric of its own"),
        ("foreign metric", lambda: free(4), None, "no metric of its own"),
        ("subspace search", lambda: free(4, 2), L1(1), "needs a Stiefel or Sphere"),
        ("subspace search", lambda: stiefel(4, 2), Composed(L1(1), torch.diff), "a Composed term"),
        ("subspace descent", lambda: stiefel(4, 2), L1(1), "takes no penalty"),
        ("subspace", lambda: stiefel(4, 2), None, "one of .*'subspace search'"),
    ],
)
def test_a_mode_that_cannot_serve_a_parameter_says_why(name, make, penalty, reason):
    with pytest.raises(ValueError, match=reason):
        StoRADARM([make()], penalty=penalty, schedule=AutoSchedule(mode=name))


def test_a_mode_is_saved_only_when_it_is_set():
    x = free(10, 12)
    guessing, told = (StoRADARM([x], schedule=AutoSchedule(name)) for name in (None, "regression"))
    saved = guessing.state_dict()
    assert saved["param_groups"][0]["schedule"].keys() == {"kind"}
    told.load_state_dict(saved)
    guessing.load_state_dict(told.state_dict())
    assert guessing.param_groups[0]["schedule"].mode == "regression"


def test_the_first_update_of_a_vector_is_the_documented_rate():
    start = 3 * torch.randn(1000).double()
    optimizer = StoRADARM([x := nn.Parameter(start.clone())], lr=0.5)
    minimise(optimizer, lambda: sees_the_basis(x), 1)
    warmup = optimizer.state[x]["warmup_factor"]
    assert warmup == pytest.approx(0.02, rel=0.15)
    expected = 0.5 * 0.12 * start.square().mean().sqrt() / math.sqrt(1 + 1 / 50) * warmup
    torch.testing.assert_close(x.data, start - expected * start.cos().sign())


def test_a_networks_steady_rate_lasts_between_statistics_but_follows_lr_at_once():
    weights = [free(10, 12) for _ in range(3)]
    optimizer, limits = StoRADARM(weights), []

    def step(own):
        torch.manual_seed(len(limits))
        for parameter in own.param_groups[0]["params"]:
            parameter.grad = torch.randn_like(parameter)
        own.step()

    for _ in range(91):
        step(optimizer)
        limits.append(optimizer.state[weights[0]]["max_update_norm"])
    assert limits[86] == limits[87] == limits[88] != limits[89] == limits[90]
    slower, same = copy.deepcopy(optimizer), copy.deepcopy(optimizer)
    slower.param_groups[0]["lr"] = 0.5
    for own in (optimizer, slower, same):
        step(own)
    assert slower.summary()[0].step == pytest.approx(optimizer.summary()[0].step / 2, rel=0.01)
    assert_identical(snapshot(same), snapshot(optimizer))


@given(step=st.floats(0, 1e4), share=st.floats(0, 1))
def test_a_scheduler_replaces_the_decay_instead_of_adding_to_it(step, share):
    own = decay.decay_divisor(step) / decay.decay_divisor(step + 1)
    lr = 1 - share * (1 - own)
    after = decay.next_decay_step(step, lr=lr, last_lr=1.0, grad_persistence=0.0)
    total = lr * decay.decay_divisor(step) / decay.decay_divisor(after)
    assert 1 - total == pytest.approx(1 - own, rel=0.02)


def test_an_outlier_is_clipped_and_a_first_one_is_forgotten():
    def scales(norms):
        ema = history.History()
        return [history.add_gradient(ema, norm) for norm in norms], ema.grad_norm_ema

    assert scales([2, 2, 2, 80]) == ([1, 1, 1, 0.1], pytest.approx(math.sqrt((3 * 4 + 64) / 4)))
    assert scales([80, 2, 2]) == ([1, 1, 1], 2)


def test_the_warm_up_is_read_when_a_run_starts(monkeypatch):
    monkeypatch.setattr(rate, "INITIAL_WARMUP_FACTOR", 1.0)
    assert AutoState().warmup_factor == 1
