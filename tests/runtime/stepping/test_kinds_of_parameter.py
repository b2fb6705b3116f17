"""Sparse gradients, complex parameters, and stacks of orthogonal matrices."""

import copy

import pytest
import torch
from helpers import assert_identical, minimise, orthogonality_error, snapshot
from saving import through_a_file
from torch import nn
from torch.nn.utils.parametrizations import orthogonal

from riemann_storm import L1, StoRADARM, make_orthogonal

import geoopt


def test_a_sparse_gradient_takes_the_step_of_its_dense_twin(closure):
    results = []
    for sparse in (False, True):
        torch.manual_seed(0)
        tables = nn.ModuleList(nn.Embedding(n, 4, sparse=sparse).double() for n in (30, 20))
        optimizer = StoRADARM(tables.parameters(), penalty=L1(0.01))

        def loss(tables=tables):
            return sum(table(torch.randint(20, (9,))).sin().sum() for table in tables)

        minimise(optimizer, loss, 20, closure)
        assert tables[0].weight.grad.is_sparse == sparse
        results.append(snapshot(optimizer)[0])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("shape", [(), (5,), (12, 11)])
def test_complex_least_squares_is_solved_and_resumes(shape, closure):
    target = torch.randn(shape, dtype=torch.complex128)
    x, twin = (nn.Parameter(torch.ones_like(target)) for _ in range(2))
    optimizer, resumed = StoRADARM([x]), StoRADARM([twin])
    minimise(optimizer, lambda: ((1 + 2j) * x.conj() - target).abs().square().sum(), 20, closure)
    twin.data.copy_(x)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    for own, z in ((optimizer, x), (resumed, twin)):
        minimise(own, lambda z=z: ((1 + 2j) * z.conj() - target).abs().square().sum(), 320, closure)
        own.sparsify()
    assert_identical(twin.data, x.data)
    torch.testing.assert_close(x.data, (target / (1 + 2j)).conj(), rtol=0, atol=1e-5)


@pytest.mark.parametrize("manifold", [geoopt.UpperHalf(), geoopt.BoundedDomain()], ids=str)
def test_a_complex_manifold_reaches_a_target(manifold):
    def point():
        noise = 0.1 * torch.randn(2, 3, 3, dtype=torch.complex128)
        return noise + noise.mT + 1j * torch.eye(3) * isinstance(manifold, geoopt.UpperHalf)

    target, x = point(), geoopt.ManifoldParameter(point(), manifold=manifold)
    minimise(optimizer := StoRADARM([x]), lambda: (x - target).abs().square().sum(), 250)
    optimizer.sparsify()
    assert manifold.check_point_on_manifold(x)
    torch.testing.assert_close(x.data, target, rtol=0, atol=2e-3)


@pytest.mark.parametrize("shape", [(3, 8, 4), (2, 3, 7)])
def test_a_parametrised_stack_keeps_its_value_and_solves_procrustes(shape):
    layer = nn.Module()
    layer.weight = nn.Parameter(torch.randn(shape, dtype=torch.float64))
    before, target = orthogonal(layer).weight.detach().clone(), torch.randn(shape).double()
    layer = copy.deepcopy(make_orthogonal(layer))
    torch.testing.assert_close(layer.weight.data, before)
    minimise(
        optimizer := StoRADARM(layer.parameters()), lambda: -(layer.weight * target).sum(), 400
    )
    optimizer.sparsify()
    left, _, right = torch.linalg.svd(target, full_matrices=False)
    torch.testing.assert_close(layer.weight.data, left @ right, rtol=0, atol=1e-5)
    assert orthogonality_error(layer.weight) < 1e-12
