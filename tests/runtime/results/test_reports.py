"""A report is about the weights as they are, whatever the optimizer has or has not done to them."""

import math

import pytest
import torch
from helpers import minimise, stiefel
from torch import nn

from riemann_storm import L1, Box, Composed, PaperSchedule, Prox, Simplex, Sparsity, StoRADARM

import geoopt


@pytest.mark.parametrize("why", ["unused", "frozen", "only pruned"])
@pytest.mark.parametrize("constraint", [Box(0), Prox(lambda v, t: v.relu())], ids=["Box", "Prox"])
def test_a_parameter_that_has_not_moved_is_reported_outside_its_set(constraint, why):
    used = nn.Parameter(torch.ones(4))
    idle = nn.Parameter(-torch.arange(1.0, 5.0), requires_grad=why != "frozen")
    penalty = [constraint, *[Sparsity(0.25, steps=2)] * (why == "only pruned")]
    minimise(optimizer := StoRADARM([used, idle], penalty=penalty), lambda: used.sum(), 3)
    with pytest.warns(UserWarning, match="up to 4 outside"):
        first, second = optimizer.sparsify()
    assert first.complete and not second.complete
    assert second.outside == second.violation == -idle.min() == 4


@pytest.mark.parametrize("steps", [0, 3])
@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("penalty", [None, L1(0.1), Box(0), Simplex()], ids=str)
def test_weights_that_are_not_finite_are_never_complete(penalty, value, steps):
    optimizer = StoRADARM([x := nn.Parameter(torch.rand(5))], penalty=penalty)
    minimise(optimizer, lambda: x.square().sum(), steps)
    x.data[0] = value
    with pytest.warns(RuntimeWarning, match="NaN or infinity in parameter 0"):
        (report,) = optimizer.sparsify()
    assert not report.complete and math.isnan(report.violation)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("constraint", [Box(-0.1, 0.1), Simplex(), Simplex(low=0.03)], ids=str)
def test_a_set_allows_for_half_precision_and_for_no_more(constraint, dtype):
    target, x = torch.randn(3, 7), nn.Parameter(torch.full((3, 7), 1 / 7, dtype=dtype))
    optimizer = StoRADARM([x], penalty=constraint)
    for _ in range(20):
        minimise(optimizer, lambda: (x - target).square().sum(), 1)
        assert optimizer.penalty_value() == 0
    assert optimizer.sparsify()[0].complete and optimizer.penalty_value() == 0
    x.data *= 1.1
    assert optimizer.penalty_value() == math.inf


@pytest.mark.quality
@pytest.mark.parametrize("units", [1e-3, 1e3])
def test_a_composed_constraint_is_complete_only_once_it_is_met(units):
    target = torch.tensor([3.0, 1.0, 2.0, 0.0, 4.0])
    x = nn.Parameter(target.clone())
    optimizer = StoRADARM([x], penalty=Composed(Box(0), lambda w: units * w.diff()))
    minimise(optimizer, lambda: (x - target).square().sum(), 2)
    with optimizer.preview() as (report,):
        assert not report.complete
        assert report.outside == pytest.approx(-units * x.diff().min().item())
    minimise(optimizer, lambda: (x - target).square().sum(), 300)
    assert optimizer.sparsify()[0].complete
    assert x.tolist() == pytest.approx([1.5, 1.5, 1.5, 1.5, 4], abs=1e-2)


def free():
    return nn.Parameter(torch.randn(14, 12, dtype=torch.float64))


MOVES = {
    "free": (free, {}),
    "L1": (free, {"penalty": L1(0.1)}),
    "Box": (free, {"penalty": Box(-0.1, 0.1)}),
    "Simplex": (free, {"penalty": Simplex()}),
    "weight decay": (free, {"weight_decay": 100.0}),
    "pruning": (free, {"penalty": Sparsity(0.5, steps=20)}),
    "inner iterations": (free, {"penalty": Composed(L1(30), lambda w: w.diff(2, 0))}),
    "Stiefel": (lambda: stiefel(14, 12), {}),
    "pruned Stiefel": (lambda: stiefel(14, 4), {"penalty": Sparsity(0.4, steps=20)}),
    "sphere": (
        lambda: nn.Parameter(stiefel(14, 12).data.mT.contiguous()),
        {"manifold": geoopt.Sphere()},
    ),
    "paper": (lambda: stiefel(14, 12), {"schedule": PaperSchedule()}),
    "paper with decay": (free, {"schedule": PaperSchedule(), "weight_decay": 0.5}),
}


@pytest.mark.parametrize("name", MOVES)
def test_the_summary_shows_the_move_that_was_made(name):
    build, options = MOVES[name]
    optimizer = StoRADARM(pair := [build(), build()], **options)
    targets = [torch.randn_like(x) for x in pair]
    for _ in range(40):
        before = [x.detach().clone() for x in pair]
        minimise(optimizer, lambda: sum(map(nn.functional.mse_loss, pair, targets)), 1)
        moves = [((x - old).norm() / x.norm()).item() for x, old in zip(pair, before, strict=True)]
        assert [row.step for row in optimizer.summary()] == pytest.approx(moves, rel=1e-6)


@pytest.mark.filterwarnings("ignore:StoRADARM skipped a step")
@pytest.mark.parametrize("why", ["no gradient", "lr=0", "skipped"])
def test_the_summary_shows_no_move_where_there_was_none(why):
    optimizer = StoRADARM([x := free(), other := free()])
    minimise(optimizer, lambda: (x + other).square().sum(), 3)
    assert optimizer.summary()[0].step > 0
    optimizer.param_groups[0]["lr"] = float(why != "lr=0")
    x.grad = {"no gradient": None, "lr=0": x.grad, "skipped": x.grad * math.nan}[why]
    optimizer.step()
    assert optimizer.summary()[0].step == 0
