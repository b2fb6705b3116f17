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


def test_a_learned_curvature_waits_for_points_that_start_small():
    """A binary tree of 31 nodes is embedded in a Poincare ball."""
    edges, (first, second) = torch.zeros(31, 31), torch.triu_indices(31, 31, 1)
    edges[range(1, 31), torch.arange(30) // 2] = 1
    wanted = torch.tensor(shortest_path(edges.numpy(), directed=False))[first, second]
    ball = geoopt.PoincareBall(torch.tensor(1.0).double(), learnable=True)
    vectors = torch.nn.Parameter(0.03 * torch.randn(31, 4).double())

    def error():
        points = ball.expmap0(vectors)
        return (ball.dist(points[first], points[second]) - wanted).square().mean()

    minimise(StoRADARM([vectors, ball.isp_c]), error, 200)
    assert error() < 0.05
