"""Manifolds with a metric of their own."""

import pytest
import torch
from helpers import minimise
from scipy.sparse.csgraph import shortest_path

from riemann_storm import StoRADARM

import geoopt


@pytest.mark.parametrize("unit", [1e-10, 1.0, 1e10])
def test_the_geometric_mean_of_covariances_is_found_in_any_unit(unit):
    """For two matrices it is the midpoint of the geodesic."""
    factors, manifold = torch.randn(2, 4, 9).double(), geoopt.SymmetricPositiveDefinite()
    ends = unit * factors @ factors.mT
    whitening = torch.linalg.cholesky(ends).inverse()
    x = geoopt.ManifoldParameter(ends.mean(0), manifold=manifold)
    optimizer = StoRADARM([x])
    minimise(
        optimizer,
        lambda: torch.linalg.eigvalsh(whitening @ x @ whitening.mT).log().square().sum(),
        150,
    )
    midpoint = manifold.expmap(ends[0], manifold.logmap(*ends) / 2)
    assert manifold.dist(midpoint, x) < 1e-3


def tree_distances():
    """The pairs of a binary tree of 31 nodes, and the steps between them."""
    edges, (first, second) = torch.zeros(31, 31), torch.triu_indices(31, 31, 1)
    edges[range(1, 31), torch.arange(30) // 2] = 1
    return first, second, torch.tensor(shortest_path(edges.numpy(), directed=False))[first, second]


@pytest.mark.parametrize("space", [geoopt.Lorentz(), geoopt.PoincareBall()], ids=str)
def test_a_tree_unfolds_in_hyperbolic_space(space):
    """The gradient cosine must be the metric's. In coordinates it stays low, and the error at 2."""
    first, second, wanted = tree_distances()
    start = torch.nn.functional.pad(0.05 * torch.randn(31, 4), (1, 0))
    x = geoopt.ManifoldParameter(space.expmap0(start), manifold=space)

    def error():
        return (space.dist(x[first], x[second]) - wanted).square().mean()

    minimise(StoRADARM([x]), error, 400)
    assert error() < 0.05


@pytest.mark.parametrize("space", [geoopt.Lorentz(), geoopt.PoincareBall()], ids=str)
def test_a_step_size_that_has_grown_too_far_does_not_throw_the_solution_away(space):
    noise = torch.nn.functional.pad(0.3 * torch.randn(2, 50, 3).double(), (1, 0))
    target, start = space.double().expmap0(noise)
    x, weights = geoopt.ManifoldParameter(start, manifold=space), 100 ** -torch.rand(50, 4)
    optimizer, errors = StoRADARM([x]), []
    for _ in range(700):
        x.grad = weights * (x.data - target)
        optimizer.step()
        errors.append((x - target).abs().max().item())
    assert max(errors[300:]) < 0.01


def test_a_learned_curvature_waits_for_points_that_start_small():
    first, second, wanted = tree_distances()
    ball = geoopt.PoincareBall(torch.tensor(1.0).double(), learnable=True)
    vectors = torch.nn.Parameter(0.03 * torch.randn(31, 4).double())

    def error():
        points = ball.expmap0(vectors)
        return (ball.dist(points[first], points[second]) - wanted).square().mean()

    minimise(StoRADARM([vectors, ball.isp_c]), error, 200)
    assert error() < 0.05
