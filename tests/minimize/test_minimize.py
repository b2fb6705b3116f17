"""Knowing when to stop: ``minimize``, and ``stationarity(use_grad=True)``."""

import math

import numpy as np
import pytest
import torch
from helpers import assert_identical, batches, pca_loss, samples, snapshot, stiefel, train
from scipy.optimize import lsq_linear
from sklearn.linear_model import Lasso
from torch import nn

import riemann_storm as rs
from riemann_storm import L1, StoRADARM, minimize

FEATURES, TARGETS = samples(13, 80)[:, 1:], samples(13, 80)[:, 0]
LASSO = torch.tensor(Lasso(0.05, fit_intercept=False, tol=1e-14).fit(FEATURES, TARGETS).coef_)


def squares(w):
    return (FEATURES.to(w) @ w - TARGETS.to(w)).square().mean() / 2


def zeros(dtype=torch.float64):
    return nn.Parameter(torch.zeros(12, dtype=dtype))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_lasso_ends_at_the_solution_of_scikit_learn(dtype):
    w = zeros(dtype)
    result = minimize(lambda: squares(w), [w], penalty=L1(0.05))
    np.testing.assert_allclose(w.data, LASSO, atol=1e-4)
    assert torch.equal(w == 0, LASSO == 0)
    assert result.converged and "tol" in result.reason
    assert result.objective == pytest.approx((squares(w) + 0.05 * w.abs().sum()).item())
    assert len(result.history) == result.steps + 1 < 1000
    assert result.history[0] == pytest.approx(squares(0 * w).item())
    assert result.history[-1] == result.objective
    assert result.stationarity.gradient < 1e-4
    assert result.reports[0].zeros == (LASSO == 0).double().mean()
    assert w.grad is None


def test_the_test_does_not_depend_on_the_scale_or_the_offset():
    steps = set()
    for factor, offset in ((1.0, 0.0), (2.0**-30, 0.0), (2.0**30, 0.0), (1.0, 1e6)):
        w = zeros()

        def loss(w=w, factor=factor, offset=offset):
            return factor * squares(w) + offset

        steps.add(minimize(loss, [w], penalty=L1(0.05 * factor)).steps)
    assert max(steps) <= min(steps) + 10


def test_a_smaller_tol_goes_further_and_rounding_ends_the_run():
    errors = []
    for tol in (1e-3, 1e-9, 0.0):
        w = zeros()
        result = minimize(lambda w=w: squares(w), [w], penalty=L1(0.05), tol=tol)
        errors.append((w - LASSO).norm())
    assert errors[0] > 100 * errors[1] and errors[2] < 1e-10
    assert result.converged


@pytest.mark.parametrize("start", [20.0, 40.0])
def test_a_steep_start_is_not_taken_for_convergence(start):
    w = nn.Parameter(torch.tensor([start, -15.0]).double())
    assert minimize(lambda: (w - 1).cosh().sum(), [w]).objective == pytest.approx(2, abs=1e-4)


@pytest.mark.quality
@pytest.mark.parametrize(
    "penalty",
    [
        rs.Box(0),
        rs.Simplex(),
        [L1(0.02), rs.GroupL1(0.02, 0)],
        rs.Composed(L1(0.05), torch.diff),
        rs.Composed(rs.Box(0), torch.diff),
        rs.Sparsity(0.5, steps=400),
    ],
    ids=repr,
)
def test_every_kind_of_term_converges(penalty):
    w = zeros()
    result = minimize(lambda: squares(w), [w], penalty=penalty)
    assert result.converged and result.reports[0].complete
    assert result.stationarity.gradient < 1e-4
    assert math.isfinite(result.objective)


@pytest.mark.quality
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_share_of_zeros_in_sparse_pca_converges(dtype):
    data, x = samples(30, dtype=dtype), stiefel(30, 3, dtype=dtype)
    result = minimize(lambda: pca_loss(x, data), [x], penalty=rs.Sparsity(0.6, steps=100))
    assert result.converged and (x == 0).sum() == 54
    assert result.stationarity.gradient < 1e-3


def test_a_model_and_a_term_that_is_the_whole_objective():
    model = nn.Linear(12, 1).double()
    minimize(lambda: (model(FEATURES)[:, 0] - TARGETS).square().mean() / 2, model, penalty=L1(0.05))
    np.testing.assert_allclose(model.weight.data[0], LASSO, atol=1e-4)
    median = nn.Parameter(torch.zeros(()).double())
    with torch.no_grad():
        minimize(None, [median], penalty=rs.Composed(L1(), lambda m: TARGETS[1:] - m))
    assert median.item() == pytest.approx(TARGETS[1:].median().item(), abs=1e-5)


def test_running_out_of_steps_is_reported():
    w = zeros()
    with pytest.warns(RuntimeWarning, match="max_steps"):
        result = minimize(lambda: squares(w), [w], max_steps=7)
    assert (result.steps, result.converged) == (7, False)
    assert result.objective == pytest.approx(squares(w).item()) and result.objective < 0.5


@pytest.mark.parametrize("max_steps", [3, 10_000])
@pytest.mark.filterwarnings("ignore:minimize")
def test_it_never_ends_above_a_feasible_start(max_steps):
    data, results = samples(30), []
    for seed in range(3):
        x = stiefel(30, 6, seed=seed)
        results.append((minimize(lambda x=x: pca_loss(x, data), [x], penalty=L1(0.3)), x))
    first, x = min(results, key=lambda pair: pair[0].objective)
    again = minimize(lambda: pca_loss(x, data), [x], penalty=L1(0.3), max_steps=max_steps)
    assert (pca_loss(x, data) + 0.3 * x.abs().sum()).item() == pytest.approx(again.objective)
    assert again.objective <= first.objective
    assert again.converged == (max_steps > 3) != ("start was better" in again.reason)


def test_a_good_start_that_the_search_loses_is_refined():
    """A narrow well beside the start is deeper than the wide one that long steps find."""
    well, x = stiefel(8, 1, seed=1).data, stiefel(8, 1, seed=1)
    x.data.copy_(x.manifold.projx(well + 1e-3 * torch.randn(8, 1)))
    x.data.mul_(x.data.mul(well).sum().sign())

    def loss():
        return (x * well).sum() - 5 * (-(x - well).square().sum() / 1e-4).exp()

    result = minimize(loss, [x], lr=30.0)
    assert max(result.history) > -1
    assert result.converged and result.objective == pytest.approx(-4)


def test_a_start_outside_a_constraint_is_not_kept():
    w = nn.Parameter(torch.linalg.lstsq(FEATURES, TARGETS).solution)
    result = minimize(lambda: squares(w), [w], penalty=rs.Box(0))
    assert result.converged and result.objective > result.history[0] and w.min() == 0


def test_a_loss_that_stops_being_finite_leaves_finite_weights():
    w = nn.Parameter(torch.ones(3))
    with pytest.warns(RuntimeWarning, match="stopped being finite"):
        result = minimize(lambda: w.log().sum(), [w])
    assert not result.converged and w.min() > 0 and result.objective <= 0


def test_the_callback_sees_each_step_and_can_stop_the_run(capsys):
    w, seen = zeros(), []

    def callback(step, objective):
        seen.append((step, objective))
        return step == 12

    result = minimize(lambda: squares(w), [w], callback=callback)
    assert seen[:-1] == list(enumerate(result.history))[1:-1]
    assert (result.steps, result.converged) == (12, False) and "callback" in result.reason
    assert not capsys.readouterr().err
    steps = minimize(lambda: squares(w), [w], verbose=True).steps
    assert f"{steps}/{steps}" in capsys.readouterr().err


OTHER = torch.ones((), requires_grad=True)
BAD = {
    "not finite at the start": [
        {"loss": lambda w: w.sum() + math.inf},
        {"loss": lambda w: w.sum() * math.nan},
        {"loss": lambda w: w.sqrt().sum()},
    ],
    "tensor with one entry": [{"loss": lambda w: 1.0 * w}, {"loss": lambda w: w.sum().item()}],
    "none of the parameters": [{"loss": lambda w: 2 * OTHER}],
    "tol must": [{"tol": -1}, {"tol": math.nan}],
    "max_steps must": [{"max_steps": 0}, {"max_steps": 1e3}],
    "callback must": [{"callback": 1}],
    "squared norm": [{"weight_decay": 0.1}],
    "has no value": [{"penalty": rs.Prox(lambda v, t: v)}],
    "no argument 'betas'": [{"betas": (0.9, 0.99)}],
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_problem_is_refused_and_the_weights_stay(message):
    for options in map(dict, BAD[message]):
        w, loss = zeros(), options.pop("loss", squares)
        with pytest.raises((ValueError, TypeError), match=message):
            minimize(lambda w=w, loss=loss: loss(w), [w], **options)
        assert not w.any()


def test_the_residual_of_a_lasso_is_its_least_subgradient_even_before_a_step():
    w = nn.Parameter(LASSO * 1.5)
    optimizer = StoRADARM([w], penalty=L1(0.05))
    with pytest.raises(RuntimeError, match="Call backward"):
        optimizer.stationarity(use_grad=True)
    squares(w).backward()
    least = torch.where(w == 0, (w.grad.abs() - 0.05).relu(), w.grad + 0.05 * w.sign())
    assert optimizer.stationarity(use_grad=True).gradient == pytest.approx(least.norm().item())
    assert not optimizer.state


@pytest.mark.parametrize("strength", [0.0, 0.3])
def test_the_finished_weights_are_measured_without_the_noise_of_minibatches(strength):
    """The truth is the least norm over all subgradients, by bounded least squares."""
    data, x = samples(20), stiefel(20, 3)
    optimizer = StoRADARM([x], penalty=L1(strength) if strength else None)
    train(optimizer, lambda batch: pca_loss(x, batch), batches(data, 900))
    before = snapshot(optimizer)
    with optimizer.preview():
        optimizer.zero_grad()
        pca_loss(x, data).backward()
        found, point = optimizer.stationarity(use_grad=True), x.data.clone()
    assert_identical(snapshot(optimizer), before)

    def tangent(v):
        return (v - point @ (point.T @ v + v.mT @ point) / 2).flatten(-2).numpy()

    residual = tangent(x.grad + strength * point.sign())
    if strength:
        free = tangent(torch.eye(60).double().view(60, 20, 3)[point.flatten() == 0])
        residual = lsq_linear(free.T, -residual, (-strength, strength)).fun
    assert found.gradient == pytest.approx(np.linalg.norm(residual), rel=0.1)
    assert optimizer.stationarity().gradient > 2 * found.gradient
