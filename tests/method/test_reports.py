"""A report is about the weights as they are, whatever the optimizer has or has not done to them."""

import math

import pytest
import torch
from helpers import minimise
from torch import nn

from riemann_storm import L1, Box, Prox, Simplex, Sparsity, StoRADARM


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
