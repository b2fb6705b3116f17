"""A sample of ``benchmarks/run.py conformance``, and a check of its optima by other solvers."""

import numpy as np
import pytest
import torch
from conformance import problems, suite, terms
from helpers import minimise
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import nnls
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import Lasso
from sklearn.preprocessing import scale

from riemann_storm import Box, StoRADARM

import geoopt


@pytest.mark.parametrize("seed", [1, 14, 24, 37], ids=lambda seed: problems.draw(seed).name)
def test_a_textbook_problem_is_solved_and_stays_solved(seed):
    assert suite.check(seed, steps=2200).faults == {}


@pytest.mark.parametrize("seed", [210, 211, 213, 216], ids=lambda seed: problems.draw(seed).name)
def test_a_complex_or_generalised_problem_is_solved(seed):
    run = suite.Run(problem := problems.draw(seed), seed)
    run.train(problem.before, 700)
    assert run.miss(problem.before) is None
    assert not run.finished()[problem.before.firm_zeros(problem.is_noisy)].any()


def test_noise_does_not_stall_a_composite_problem():
    """Its rate used to fall to nothing, which left this total variation 9% too high for good."""
    run = suite.Run(problem := problems.draw(68), 68)
    run.train(problem.before, 1000)
    assert run.miss(problem.before) is None


def test_a_change_of_the_data_is_followed_under_noise():
    run = suite.Run(problem := problems.draw(28), 28)
    run.train(problem.before, 3000)
    run.train(problem.after, 700)
    assert run.miss(problem.after) is None


def test_the_suite_can_fail(monkeypatch):
    monkeypatch.setattr(suite, "FIRST_STEPS", 2)
    assert suite.check(1, steps=3).faults.keys() == {"solved", "stays", "zeros", "follows"}


def test_the_optima_are_those_of_scikit_learn_and_scipy():
    generator = np.random.default_rng(0)
    a, b = generator.standard_normal((50, 8)), generator.standard_normal((50, 1))
    lasso = Lasso(0.05, fit_intercept=False, tol=1e-14).fit(a, b).coef_
    for term, expected in ((terms.l1(0.05), lasso), (terms.box(0.0), nnls(a, b[:, 0])[0])):
        problem = problems.Regression(a, b, False, lambda _, term=term: [term])
        np.testing.assert_allclose(problem.best[:, 0], expected, atol=1e-8)
        np.testing.assert_array_equal(problem.firm_zeros(is_noisy=False)[:, 0], expected == 0)


def test_non_negative_least_squares_on_collinear_measurements():
    data = torch.tensor(scale(load_breast_cancer().data)).float()
    features, y = data[:, 1:], data[:, 0]
    optimizer = StoRADARM([w := torch.nn.Parameter(torch.zeros(29))], penalty=Box(0))
    minimise(optimizer, lambda: (features @ w - y).square().mean(), 1500)
    optimizer.sparsify()
    assert (features @ w - y).norm() < 1.0005 * nnls(features.numpy(), y.numpy())[1]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_registration_in_millimetres(seed):
    """The translation starts at 0, and must find that its units are a thousand times larger."""
    torch.manual_seed(seed)
    scan = 1000 * (torch.randn(200, 3) * torch.tensor([1, 0.6, 0.3]) + torch.tensor([0, 0, 3]))
    turn = torch.matrix_exp(0.14 * (skew := torch.randn(3, 3).triu(1)) - 0.14 * skew.T)
    moved = scan @ turn + 300 * torch.randn(3) + 10 * torch.randn(200, 3)
    a, b = (points.double().numpy() - points.numpy().mean(0) for points in (scan, moved))
    least = ((a @ orthogonal_procrustes(a, b)[0] - b) ** 2).mean()

    rotation = geoopt.ManifoldParameter(torch.eye(3), manifold=geoopt.Stiefel())
    optimizer = StoRADARM([rotation, shift := torch.nn.Parameter(torch.zeros(3))])
    minimise(optimizer, lambda: (scan @ rotation + shift - moved).square().mean(), 800)
    optimizer.sparsify()
    assert (scan @ rotation + shift - moved).square().mean() < 1.1 * least
