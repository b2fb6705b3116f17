import pytest
import torch
from helpers import assert_identical, minimise, snapshot, stiefel
from torch import nn

from riemann_storm import L1, Composed, GroupL1, Max, NuclearNorm, Prox, StoRADARM

import geoopt


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"lr": -1}, ValueError, "lr must be finite and non-negative"),
        ({"lr": float("nan")}, ValueError, "lr must be finite"),
        ({"lr": L1(0.1)}, TypeError, "penalty="),
        ({"penalty": lambda v, t: v}, TypeError, r"Prox\(prox\)"),
        ({"penalty": [L1(1), 0.1]}, TypeError, r"L1\(0.1\)"),
        ({"penalty": L1}, TypeError, "instance"),
        ({"penalty": L1(torch.ones(5, 3))}, ValueError, "do not broadcast"),
        ({"penalty": L1(torch.ones(2, 4, 2))}, ValueError, "do not broadcast"),
        ({"penalty": GroupL1(torch.ones(2))}, ValueError, "each group"),
        ({"penalty": GroupL1(1, dim=2)}, ValueError, "Change dim"),
        ({"penalty": GroupL1(1, dim=(1, -1))}, ValueError, "distinct"),
        ({"schedule": "paper"}, TypeError, "PaperSchedule"),
        ({"manifold": geoopt.Stiefel}, TypeError, r"geoopt.Stiefel\(\)"),
        ({"model": "net"}, TypeError, "Module"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        StoRADARM([stiefel(4, 2)], **options)


@pytest.mark.parametrize("strength", [-0.1, float("inf"), torch.tensor([1.0, torch.nan])])
def test_bad_strengths(strength):
    with pytest.raises(ValueError, match="non-negative"):
        L1(strength)
    penalty = GroupL1(0.5)
    with pytest.raises(ValueError, match="non-negative"):
        penalty.strength = strength
    assert penalty.strength == 0.5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Max(torch.ones(3)), "one number"),
        (lambda: L1("0.1"), "real number"),
        (lambda: Prox(0.1), "functions"),
        (lambda: Composed(torch.abs, torch.sin), "one penalty"),
        (lambda: Composed(L1(1), torch.eye(2)), "function second"),
        (lambda: StoRADARM([nn.Parameter(torch.ones(3))], penalty=NuclearNorm(1)), "matrix"),
        (lambda: StoRADARM([{"params": [stiefel(3, 2)], "maximize": True}]), "negate"),
        (lambda: StoRADARM([stiefel(3, 2)], weight_decay=-0.1), "weight_decay must be"),
        (lambda: StoRADARM([stiefel(4, 2, dtype=torch.complex64)], penalty=Max()), "real"),
        (
            lambda: StoRADARM([nn.Parameter(torch.eye(2, 4))], manifold=geoopt.Stiefel()),
            "make_orth",
        ),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize("manifold", [geoopt.Stiefel(), geoopt.Sphere(), geoopt.PoincareBall()])
@pytest.mark.parametrize("fill", [2.0, torch.nan])
def test_a_start_off_the_manifold_is_named(manifold, fill):
    x = geoopt.ManifoldParameter(torch.full((4, 2), fill), manifold=manifold)
    with pytest.raises(ValueError, match=r"basis.*distance of.*projx"):
        StoRADARM([("basis", x)])


@pytest.mark.parametrize("steps", [0, 3])
def test_weights_replaced_after_construction_are_checked_too(steps):
    x = stiefel(4, 2)
    optimizer = StoRADARM([x])
    minimise(optimizer, x.sum, steps)
    nn.init.normal_(x)
    with pytest.raises(ValueError, match="off its manifold"):
        minimise(optimizer, x.sum, 1)


def test_a_refused_group_is_not_added():
    optimizer = StoRADARM([stiefel(4, 2)])
    with pytest.raises(ValueError, match="lr"):
        optimizer.add_param_group({"params": [stiefel(4, 2)], "lr": -1})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"penalty": Prox(lambda v, t: v[0])}, "same shape"),
        ({"penalty": Prox(lambda v, t: v.numpy())}, "Return a tensor"),
        ({"penalty": Prox(lambda v, t: v.float())}, "dtype of v"),
        ({"penalty": Composed(L1(1), lambda x: x.detach())}, "No gradient flows"),
        ({"penalty": Composed(L1(1), lambda x: (x, x))}, "one real floating-point tensor"),
        ({"penalty": Composed(L1(1), lambda x: x[0])}, "keep the shape fixed"),
        ({"penalty": torch.abs}, "not a penalty"),
        ({"lr": -1.0}, "non-negative"),
    ],
)
def test_a_fault_in_a_later_group_changes_nothing(change, message, closure):
    a, b = stiefel(4, 2), stiefel(5, 2)
    optimizer = StoRADARM([{"params": [a]}, {"params": [b]}], penalty=L1(0.1))
    minimise(optimizer, lambda: a.sum() + b.sum(), 3, closure)
    before = snapshot(optimizer)
    optimizer.param_groups[1].update(change)
    with pytest.raises((TypeError, ValueError), match=message):
        minimise(optimizer, lambda: a.sum() + b.sum(), 1, closure)
    assert_identical(snapshot(optimizer), before)


def test_a_strength_that_goes_bad_in_a_later_group_changes_nothing():
    a, b, penalty = stiefel(4, 2), stiefel(5, 2), L1(torch.ones(2))
    optimizer = StoRADARM([{"params": [a]}, {"params": [b], "penalty": penalty}])
    minimise(optimizer, lambda: a.sum() + b.sum(), 3)
    before = snapshot(optimizer)
    penalty.strength[0] = torch.nan
    with pytest.warns(RuntimeWarning, match="skipped"):
        optimizer.step()
    penalty.strength = torch.ones(2)
    minimise(optimizer, lambda: a.sum() + b.sum(), 2)
    assert before[1][0]["step"] + 2 == optimizer.state[a]["step"]
    before, penalty.strength = snapshot(optimizer), torch.ones(3)
    with pytest.raises(ValueError, match="do not broadcast"):
        optimizer.step()
    assert_identical(snapshot(optimizer), before)


def test_options_may_change_before_the_first_step_and_inference_mode_leaves_no_trace():
    x = nn.Parameter(torch.ones(4))
    with torch.inference_mode():
        optimizer = StoRADARM([x], penalty=L1(0.1))
        optimizer.load_state_dict(optimizer.state_dict())
        optimizer.param_groups[0]["penalty"] = Composed(L1(0.1), torch.sum)
        optimizer.step()
    optimizer.step()
    assert (x < 1).all()
