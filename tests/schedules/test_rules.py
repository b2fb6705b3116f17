"""The default schedule's rules, one at a time, and the modes that call them."""

import copy
import dataclasses
import math
import pkgutil

import pytest
import torch
from helpers import minimise, stiefel
from hypothesis import given
from hypothesis import strategies as st
from nets import ablation
from torch import nn

from riemann_storm import L1, Composed, StoRADARM
from riemann_storm.schedules import auto, moving_averages, rate
from riemann_storm.schedules.mode import Mode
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
def test_each_mode_is_picked_and_its_planner_only_returns_the_state(mode, monkeypatch):
    make, loss, penalty = PROBLEMS[mode]
    planner, positions = auto._PLANNERS[mode], []

    def watched(member, *rest):
        before = copy.copy(vars(member.schedule_state))
        plan, changes = planner(member, *rest)
        assert all(vars(member.schedule_state)[key] is value for key, value in before.items())
        assert changes.keys() <= {field.name for field in dataclasses.fields(AutoState)}
        positions.append(member.position)
        return plan, changes

    monkeypatch.setitem(auto._PLANNERS, mode, watched)
    optimizer = StoRADARM(parameters := make(), penalty=penalty)
    minimise(optimizer, lambda: sum(map(loss, parameters)), 12)
    assert positions == [0] * 12


def test_the_first_update_of_a_vector_is_the_documented_rate():
    start = 3 * torch.randn(1000).double()
    optimizer = StoRADARM([x := nn.Parameter(start.clone())], lr=0.5)
    minimise(optimizer, lambda: sees_the_basis(x), 1)
    warmup = optimizer.state[x]["warmup_factor"]
    assert warmup == pytest.approx(0.02, rel=0.15)
    expected = 0.5 * 0.12 * start.square().mean().sqrt() / math.sqrt(1 + 1 / 50) * warmup
    torch.testing.assert_close(x.data, start - expected * start.cos().sign())


@given(step=st.floats(0, 1e4), share=st.floats(0, 1))
def test_a_scheduler_replaces_the_decay_instead_of_adding_to_it(step, share):
    own = rate.decay_divisor(step) / rate.decay_divisor(step + 1)
    lr = 1 - share * (1 - own)
    after = rate.next_decay_step(step, lr=lr, last_lr=1.0, grad_persistence=0.0)
    total = lr * rate.decay_divisor(step) / rate.decay_divisor(after)
    assert 1 - total == pytest.approx(1 - own, rel=0.02)


def test_an_outlier_is_clipped_and_a_first_one_is_forgotten():
    def scales(norms):
        ema, found = moving_averages.MovingAverages(0, *[0.0] * 7), []
        for norm in norms:
            ema, scale = moving_averages.with_gradient(ema, norm)
            found.append(scale)
        return found, ema.grad_norm_ema

    assert scales([2, 2, 2, 80]) == ([1, 1, 1, 0.1], pytest.approx(math.sqrt((3 * 4 + 64) / 4)))
    assert scales([80, 2, 2]) == ([1, 1, 1], 2)


@pytest.mark.parametrize("name", ablation.RULES)
def test_the_ablation_changes_a_constant_that_exists(name):
    for constant, value in ablation.RULES[name].off.items():
        assert pkgutil.resolve_name(f"riemann_storm.schedules.{constant}") != value


def test_the_warm_up_is_read_when_a_run_starts(monkeypatch):
    monkeypatch.setattr(rate, "INITIAL_WARMUP_FACTOR", 1.0)
    assert AutoState().warmup_factor == 1
