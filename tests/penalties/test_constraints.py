"""Projections given as a Prox, against SciPy."""

import numpy as np
import pytest
import torch
from helpers import minimise, orthogonality_error, stiefel, train
from scipy import optimize
from torch import nn

from riemann_storm import L1, Prox, StoRADARM


def onto_simplex(v, t):
    levels = (v.sort(descending=True).values.cumsum(0) - 1) / torch.arange(1, len(v) + 1)
    return (v - levels.max()).relu()


# Each set as a projection, as SciPy's arguments, and as a test of membership.
SETS = {
    "non-negative": (lambda v, t: v.relu(), {"bounds": [(0, None)] * 12}, lambda w: w.min() >= 0),
    "box": (
        lambda v, t: v.clamp(0.3, 0.6),
        {"bounds": [(0.3, 0.6)] * 12},
        lambda w: 0.3 <= w.min() <= w.max() <= 0.6,
    ),
    "ball": (
        lambda v, t: v / v.norm().clamp_min(1),
        {"constraints": {"type": "ineq", "fun": lambda w: 1 - w @ w}},
        lambda w: w.double().norm() <= 1,
    ),
    "simplex": (
        onto_simplex,
        {"bounds": [(0, 1)] * 12, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}},
        lambda w: w.min() >= 0 and abs(w.sum() - 1) < 2e-7,
    ),
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(("distance", "batch_size"), [(50.0, 300), (50.0, 32), (1.0, 300)])
def test_a_start_outside_the_set_reaches_scipys_answer(name, distance, batch_size):
    projection, arguments, contains = SETS[name]
    inputs = torch.randn(300, 12)
    targets = inputs @ (0.6 * torch.randn(12)) + 0.3 * torch.randn(300)
    a, b = inputs.double().numpy(), targets.double().numpy()
    best = optimize.minimize(
        lambda w: np.mean((a @ w - b) ** 2),
        np.full(12, 0.4),
        method="SLSQP",
        tol=1e-12,
        **arguments,
    )

    optimizer = StoRADARM([w := nn.Parameter(distance * torch.randn(12))], penalty=Prox(projection))
    assert not contains(w)
    rows = (torch.randperm(300)[:batch_size] for _ in range(1200 if batch_size < 300 else 700))
    train(optimizer, lambda i: (inputs[i] @ w - targets[i]).square().mean(), rows)
    (report,) = optimizer.sparsify()
    assert contains(w)
    assert report.violation < 1e-7
    tolerance = 1e-4 if batch_size == 300 else 0.03
    assert (inputs @ w - targets).square().mean().item() == pytest.approx(best.fun, rel=tolerance)


def test_a_far_start_settles_on_a_ball_and_stays():
    """On the way it crosses the inside, where the penalty's gradient is mere rounding."""
    inputs, project = torch.randn(300, 12), SETS["ball"][0]
    targets = inputs @ (0.6 * torch.randn(12)) + 0.3 * torch.randn(300)
    optimizer = StoRADARM([w := nn.Parameter(50 * torch.randn(12))], penalty=Prox(project))
    # The answer is that of a ridge regression, with the strength at which its norm is 1.
    a, b = inputs.double().numpy(), targets.double().numpy()
    ridge = lambda strength: np.linalg.solve(a.T @ a + strength * np.eye(12), a.T @ b)  # noqa: E731
    exact = ridge(optimize.brentq(lambda strength: np.linalg.norm(ridge(strength)) - 1, 0, 1e4))
    for steps in (500, *[5] * 200):
        minimise(optimizer, lambda: (inputs @ w - targets).square().mean(), steps)
        loss = (inputs @ project(w, 0) - targets).square().mean()
        assert loss < 1.03 * np.mean((a @ exact - b) ** 2)


def test_a_box_beside_an_l1_penalty():
    target = torch.tensor([3.0, -0.2, 0.9, -2.0])
    penalty = [L1(0.5), Prox(lambda v, t: v.clamp(-1, 1))]
    optimizer = StoRADARM([w := nn.Parameter(torch.full((4,), 5.0))], penalty=penalty)
    minimise(optimizer, lambda: 0.5 * (w - target).square().sum(), 600)
    optimizer.sparsify()
    assert w.tolist() == [pytest.approx(1), 0, pytest.approx(0.4, abs=1e-5), pytest.approx(-1)]
    assert w.abs().max() <= 1


@pytest.mark.parametrize("loss_sees_the_basis", [True, False])
def test_non_negativity_on_stiefel(loss_sees_the_basis):
    planted = nn.functional.normalize(torch.block_diag(*torch.rand(3, 6, 1) + 0.5), dim=0).double()
    x = stiefel(18, 3)

    def loss():
        return -(x * planted).sum() if loss_sees_the_basis else -(planted.T @ x).square().sum()

    optimizer = StoRADARM([x], penalty=Prox(lambda v, t: v.relu()))
    minimise(optimizer, loss, 1000)
    (report,) = optimizer.sparsify()
    assert report.violation < 1e-6
    assert orthogonality_error(x) < 1e-12
    torch.testing.assert_close(x[:, (planted.T @ x).argmax(1)], planted, rtol=0, atol=0.02)


def test_the_report_says_how_far_a_point_of_a_manifold_is_outside():
    x = stiefel(6, 2)
    optimizer = StoRADARM([x], penalty=Prox(lambda v, t: v.clamp(-0.2, 0.2)))  # too small a box
    minimise(optimizer, x.sum, 50)
    assert optimizer.sparsify()[0].violation == pytest.approx(x.abs().max().item() - 0.2)
