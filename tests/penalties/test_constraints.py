"""Constraints, built in or given as a Prox, against SciPy."""

import numpy as np
import pytest
import torch
from helpers import (
    assert_identical,
    minimise,
    orthogonality_error,
    snapshot,
    stiefel,
    take_step,
    train,
)
from scipy import optimize
from sklearn.datasets import load_digits, load_wine
from torch import nn

from riemann_storm import L1, Box, Composed, LInf, Prox, Simplex, Sparsity, StoRADARM
from riemann_storm.schedules import smoothing

import geoopt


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


@pytest.mark.quality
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


def _by_k_means(data, centres):
    """The textbook method for orthogonal NMF."""
    for _ in range(50):
        scores = data @ centres.T
        factor = nn.functional.normalize(scores * (scores == scores.amax(1, True)), dim=0)
        centres = nn.functional.normalize(factor.T @ data, dim=1)
    return factor


@pytest.mark.parametrize(
    "penalty", [Box(0), Prox(lambda v, t: v.relu()), Composed(Box(0), torch.clone)], ids=repr
)
def test_orthogonal_nmf_fits_as_well_as_the_textbook_method(penalty):
    data = torch.tensor(load_digits().data[:200])

    def residual(factor):
        return 1 - (data.T @ factor).square().sum() / data.square().sum()

    optimizer = StoRADARM([x := stiefel(200, 8)], penalty=penalty)
    minimise(optimizer, lambda: residual(x), 600)
    (report,) = optimizer.sparsify()
    starts = (nn.functional.normalize(data[torch.randperm(200)[:8]], dim=1) for _ in range(5))
    assert residual(x) < 1.05 * sum(residual(_by_k_means(data, own)) for own in starts) / 5
    assert report.complete
    assert isinstance(penalty, Composed) or ((x >= 0).all() and ((x > 0).sum(1) <= 1).all())


@pytest.mark.parametrize("seed", [0, 1])
def test_orthogonal_nmf_with_both_factors(seed):
    data = (table := torch.tensor(load_wine().data)) / table.amax(0)
    x, centres = stiefel(178, 3, seed=seed), nn.Parameter(torch.rand(3, 13).double() * data.mean())
    optimizer = StoRADARM([x, centres], penalty=Box(0))
    minimise(optimizer, lambda: (data - x @ centres).square().sum(), 700)
    assert optimizer.sparsify()[0].complete
    textbook = _by_k_means(data, nn.functional.normalize(data[[0, 80, 170]], dim=1))
    assert (data - x @ centres).norm() < 1.025 * (data - textbook @ textbook.T @ data).norm()


def test_a_prox_that_is_finite_everywhere_gets_no_slack(monkeypatch):
    results = []
    for slack in (smoothing.INITIAL_SLACK, 0.0):
        monkeypatch.setattr(smoothing, "INITIAL_SLACK", slack)
        x = stiefel(10, 2)
        optimizer = StoRADARM([x], penalty=Prox(lambda v, t: v - v.clamp(-t, t)))
        minimise(optimizer, lambda x=x: x.sin().sum(), 20)
        results.append(x.data)
    assert torch.equal(*results)


def test_the_report_says_how_far_a_point_of_a_manifold_is_outside():
    x = stiefel(6, 2)
    optimizer = StoRADARM([x], penalty=Prox(lambda v, t: v.clamp(-0.2, 0.2)))  # too small a box
    minimise(optimizer, x.sum, 50)
    with pytest.warns(UserWarning, match="outside a penalty's set"):
        (report,) = reports = optimizer.sparsify()
    assert report.violation == report.outside == pytest.approx(x.abs().max().item() - 0.2)
    assert not report.complete
    assert orthogonality_error(x) < 1e-12
    assert repr(reports).splitlines()[0].endswith("outside")


def poisson_factors(penalty, seed):
    """Return the loss, which is undefined for negative factors."""
    torch.manual_seed(seed)
    counts = torch.poisson(9 * torch.rand(100, 4) ** 3 @ torch.rand(4, 40) ** 3)
    w, h = nn.Parameter(torch.rand(100, 4)), nn.Parameter(torch.rand(4, 40))
    optimizer = StoRADARM([w, h], penalty=penalty) if penalty else torch.optim.Adam([w, h], 0.03)

    def loss():
        return nn.functional.poisson_nll_loss(w @ h, counts, log_input=False)

    for _ in range(500):
        take_step(optimizer, loss)
        if not penalty:
            w.data.clamp_(min=0), h.data.clamp_(min=0)
        assert min(w.min(), h.min()) >= 0
    if penalty:
        optimizer.sparsify()
    return loss().item()


@pytest.mark.parametrize(("seed", "penalty"), [(0, Box(0)), (1, Prox(lambda v, t: v.relu()))])
def test_a_loss_that_is_undefined_outside_matches_projected_adam(seed, penalty):
    assert poisson_factors(penalty, seed) < poisson_factors(None, seed) + 0.02


def is_on_simplex(w, total=1.0, dim=-1):
    return w.min() >= 0 and (w.double().sum(dim) - total).abs().max() < 3e-7 * total


BOUNDS = torch.linspace(-1, 1, 12)
# Each penalty, and the test of its set, for a parameter of shape 10 x 12.
CONFINING = {
    "box": (Box(-0.3, 0.1), lambda w: w.min() >= -0.3 and w.max() <= 0.1),
    "tensor bounds": (Box(high=BOUNDS), lambda w: (w <= BOUNDS).all()),
    "rows": (Simplex(), is_on_simplex),
    "columns": (Simplex(5.0, dim=0), lambda w: is_on_simplex(w, 5.0, 0)),
    "whole": (Simplex(dim=(0, 1)), lambda w: is_on_simplex(w, dim=(0, 1))),
    "non-negative L1": (Prox(lambda v, t: (v - 0.1 * t).relu()), lambda w: w.min() >= 0),
    "beside L1": ([L1(0.1), Box(0.2)], lambda w: w.min() >= 0.2),
    "beside a map": (
        [Composed(L1(0.1), lambda w: w.sqrt().diff()), Box(0.01)],
        lambda w: w.min() >= 0.01,
    ),
    "capped simplex": ([Box(high=0.2), Simplex()], lambda w: is_on_simplex(w) and w.max() <= 0.2),
    "pruned": ([Sparsity(0.3, steps=20), Simplex()], is_on_simplex),
    "pruned prox": ([Sparsity(0.3, steps=20), Prox(lambda v, t: v.relu())], lambda w: w.min() >= 0),
}


@pytest.mark.parametrize("name", CONFINING)
def test_the_weights_are_inside_after_every_step(name, closure):
    (penalty, contains), target = CONFINING[name], torch.randn(10, 12)
    w = nn.Parameter(5 * torch.randn(10, 12))
    optimizer = StoRADARM([w], penalty=penalty, weight_decay=0.1)
    for step in range(60):
        if step == 30:
            w.data -= 3
        take_step(optimizer, lambda: (w - target - torch.randn(10, 12)).square().sum(), closure)
        assert contains(w), step
    (report,) = optimizer.sparsify()
    assert contains(w)
    assert report.complete


@pytest.mark.quality
@pytest.mark.parametrize("penalty", [Simplex(), Prox(onto_simplex)], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_a_portfolio_finishes_at_the_optimum_with_its_zeros(penalty, seed):
    torch.manual_seed(seed)
    market = torch.randn(750, 1) * (0.5 + torch.rand(50))
    covariance = (market + torch.randn(750, 50) * (0.5 + 2 * torch.rand(50))).T.cov()
    root = torch.linalg.cholesky(covariance.double())
    best = torch.tensor(optimize.nnls(root.T, torch.linalg.solve(root, torch.ones(50).double()))[0])
    optimizer = StoRADARM([w := nn.Parameter(torch.ones(50) / 50)], penalty=penalty)
    minimise(optimizer, lambda: w @ covariance @ w, 1000)
    optimizer.sparsify()
    torch.testing.assert_close(w.data, (best / best.sum()).float(), rtol=0, atol=1e-5)
    assert torch.equal(w == 0, best == 0)


@pytest.mark.quality
def test_a_capped_simplex_reaches_scipys_answer():
    target = torch.randn(12).double()
    arguments = SETS["simplex"][1] | {"bounds": [(0, 0.3)] * 12, "method": "SLSQP", "tol": 1e-14}
    best = optimize.minimize(lambda w: ((w - target.numpy()) ** 2).sum(), np.zeros(12), **arguments)
    optimizer = StoRADARM([w := nn.Parameter(0 * target)], penalty=[Simplex(), Box(high=0.3)])
    minimise(optimizer, lambda: (w - target).square().sum(), 300)
    optimizer.sparsify()
    np.testing.assert_allclose(w.data, best.x, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("manifold", [geoopt.Stiefel(), geoopt.Sphere()], ids=str)
def test_a_box_and_a_manifold_both_hold_after_sparsify(manifold, dtype):
    x = geoopt.ManifoldParameter(manifold.projx(torch.randn(20, 8, dtype=dtype)), manifold=manifold)
    bound, target = 0.5 if isinstance(manifold, geoopt.Sphere) else 0.4, torch.randn(20, 8) ** 3
    optimizer = StoRADARM([x], penalty=Box(-bound, bound))
    minimise(optimizer, lambda: -(x * (target + torch.randn(20, 8))).sum(), 400)
    assert x.abs().max() > bound + 1e-4
    (report,) = optimizer.sparsify()
    assert report.complete
    assert max(report.violation, x.abs().max() - bound) < 20 * torch.finfo(dtype).eps


def test_constraints_with_no_common_point_are_reported():
    optimizer = StoRADARM([w := nn.Parameter(torch.zeros(4))], penalty=[Simplex(), Box(high=0.2)])
    minimise(optimizer, w.sum, 3)
    with pytest.warns(UserWarning, match="common point"):
        (report,) = optimizer.sparsify()
    assert not report.complete
    assert report.outside == pytest.approx(0.05)


def test_a_constraint_on_a_map_gives_isotonic_regression():
    signal = torch.linspace(0, 2, 40).double() + 0.4 * torch.randn(40)
    optimizer = StoRADARM([w := nn.Parameter(signal.clone())], penalty=Composed(Box(0), torch.diff))
    minimise(optimizer, lambda: (w - signal).square().sum(), 400)
    optimizer.sparsify()
    np.testing.assert_allclose(w.data, optimize.isotonic_regression(signal).x, atol=1e-4)


@pytest.mark.parametrize("failing_call", [1, 2])
def test_a_prox_that_raises_at_any_call_leaves_everything_as_it_was(failing_call):
    calls = []

    def prox(v, t):
        calls.append(t)
        if len(calls) == failing_call and is_armed:
            raise ArithmeticError
        return v.relu()

    w, other, is_armed = nn.Parameter(torch.randn(12, 12)), nn.Parameter(torch.randn(3)), False
    optimizer = StoRADARM([{"params": [other]}, {"params": [w], "penalty": Prox(prox)}])
    minimise(optimizer, lambda: w.sin().sum() + other.sum(), 9)
    before, is_armed = snapshot(optimizer), True
    calls.clear()
    with pytest.raises(ArithmeticError):
        optimizer.step()
    assert_identical(snapshot(optimizer), before)


def test_a_prox_that_is_not_finite_after_the_update_keeps_the_weights_and_warns():
    w = nn.Parameter(torch.ones(3))
    optimizer = StoRADARM([w], penalty=Prox(lambda v, t: v.where(v <= 1, torch.nan)))
    minimise(optimizer, lambda: -w.sum(), 1)
    with pytest.warns(RuntimeWarning, match="prox returned NaN"):
        optimizer.step()
    assert w.tolist() == [1, 1, 1]


def test_the_value_of_a_constraint_is_its_indicator():
    assert Box(0, 1).value(torch.tensor([0.0, 1.0])) == Simplex().value(torch.ones(3, 7) / 7) == 0
    assert Box(0).value(torch.tensor([1, -1e-3])) == Simplex().value(torch.ones(2)) == torch.inf


BAD = {
    "is empty": lambda: Box(1, 0),
    "must not be NaN": lambda: Box(torch.tensor([0, torch.nan])),
    "must not be NaN or -inf": lambda: Box(high=-torch.inf),
    "must be a number": lambda: Box([0, 1]),
    "Both must broadcast": lambda: Box(torch.zeros(2), torch.ones(3)),
    "does not broadcast": lambda: Box(torch.zeros(3)),
    "positive number": lambda: Simplex(0),
    r"Simplex\(dim=\(2,\)\) needs": lambda: Simplex(dim=2),
    r"LInf\(dim=\(0, 0\)\) needs": lambda: LInf(dim=(0, 0)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_arguments_are_refused(message):
    with pytest.raises((TypeError, ValueError), match=message):
        StoRADARM([nn.Parameter(torch.zeros(4, 5))], penalty=BAD[message]())


def likelihood_on(constraint):
    counts = torch.rand(200) + 0.05
    optimizer = StoRADARM([p := nn.Parameter(torch.full((200,), 1 / 200))], penalty=constraint)
    return optimizer, p, counts / counts.sum()


def test_a_simplex_with_a_floor_keeps_a_logarithm_finite():
    optimizer, p, frequencies = likelihood_on(Simplex(low=1e-6))
    minimise(optimizer, lambda: -(frequencies * p.log()).sum(), 1000)
    assert optimizer.sparsify()[0].complete
    assert (p - frequencies).abs().sum() < 1e-3


@pytest.mark.parametrize("constraint", [Simplex(), Box(0)], ids=str)
def test_a_logarithm_that_meets_a_zero_is_named_in_the_warning(constraint):
    optimizer, p, frequencies = likelihood_on(constraint)
    frequencies[0] = 1e-9
    with pytest.warns(RuntimeWarning, match=r"logarithm .* Simplex\(low=1e-6\) or Box"):
        minimise(optimizer, lambda: p.sum() - (frequencies * p.log()).sum(), 30)


def test_a_floor_is_checked_and_absent_from_old_pickles():
    with pytest.raises(ValueError, match=r"is empty .* at most 0\.25"):
        StoRADARM([nn.Parameter(torch.ones(3, 4))], penalty=Simplex(low=0.3))
    with pytest.raises(ValueError, match="finite number"):
        Simplex(low=float("nan"))
    del (old := Simplex())._low
    assert old.low == 0 == old.value(torch.tensor([1.0, 0.0]))
