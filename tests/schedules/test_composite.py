"""The primal-dual step: its freedom from units, and a term that changes."""

import pytest
import torch
from helpers import minimise, stiefel

from riemann_storm import L1, Composed, LInf, Prox, StoRADARM


def solved(objective_scale, map_scale, is_orthogonal):
    torch.manual_seed(0)
    data, target = torch.randn(60, 8).double(), torch.randn(8, 3).double()
    x = stiefel(8, 3) if is_orthogonal else torch.nn.Parameter(torch.zeros(8, 3).double())
    term = Composed(L1(0.05 * objective_scale / map_scale), lambda x: map_scale * data @ x)
    optimizer = StoRADARM([x], penalty=term)
    minimise(optimizer, lambda: objective_scale * (x - target).square().sum(), 40)
    optimizer.sparsify()
    return x.detach()


@pytest.mark.parametrize("is_orthogonal", [False, True])
@pytest.mark.parametrize("scales", [(1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6)])
def test_neither_the_objectives_scale_nor_the_maps_matters(scales, is_orthogonal):
    expected = solved(1, 1, is_orthogonal)
    torch.testing.assert_close(solved(*scales, is_orthogonal), expected, atol=1e-4, rtol=0)


def test_each_rotation_of_a_stack_gets_as_far_whatever_its_scale():
    data = torch.randn(200, 12).double() ** 3 @ stiefel(12, 12, seed=1).detach()
    scales = torch.tensor([1.0, 5.0]).view(2, 1, 1)
    x = stiefel(2, 12, 12)
    optimizer = StoRADARM([x], penalty=Composed(LInf(dim=-1), lambda x: scales * data @ x))
    start = x.detach().clone()
    for _ in range(3):
        optimizer.step()
    small, large = (x - start).flatten(1).norm(dim=1).tolist()
    assert small == pytest.approx(large, rel=0.3)


def test_a_new_prox_does_not_throw_the_weights_with_the_old_dual_variable():
    x, bound = torch.nn.Parameter(torch.zeros(5)), [0.0]
    optimizer = StoRADARM([x], penalty=Prox(lambda v, t: v.clamp(max=bound[0])))
    minimise(optimizer, lambda: (x - 100).square().sum(), 200)
    assert not x.any()
    bound[0] = 1e6
    minimise(optimizer, lambda: (x - 100).square().sum(), 1)
    assert 0 <= x.min() <= x.max() < 1
