"""Non-negative loadings, pairwise covariances, and the caller's precision flags."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from fits.few_loadings import greedy
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_digits

from riemann_storm.decomposition import SparsePCA, sparsity_path

DIGITS, CANCER = load_digits().data, np.corrcoef(load_breast_cancer().data.T)
REQUESTS = [{}, {"alpha": 0}, {"alpha": 0.3}, {"alpha": 99}, {"sparsity": 0}, {"sparsity": 0.9}]
REQUESTS += [{"n_nonzero": 1}, {"n_nonzero": 40}, {"n_nonzero": [2, 9, 5]}]


def assert_positive_and_orthonormal(model):
    x = model.components_
    assert not np.signbit(x).any()
    np.testing.assert_allclose(x @ x.T, np.eye(len(x)), atol=1e-12)


@pytest.mark.parametrize("request_", REQUESTS, ids=str)
def test_every_request_is_met_with_no_negative_loading(request_):
    model = SparsePCA(3, positive=True, random_state=0, **request_).fit(DIGITS)
    assert_positive_and_orthonormal(model)
    assert ((model.components_ != 0).sum(1) <= request_.get("n_nonzero", 64)).all()
    assert (model.components_ == 0).mean() >= request_.get("sparsity", 0) - 0.003
    assert model.score(DIGITS) == pytest.approx(model.explained_variance_ratio_.sum())
    assert_positive_and_orthonormal(pickle.loads(pickle.dumps(model)).partial_fit(DIGITS[:99]))


@pytest.mark.parametrize("options", [{"solver": "minibatch"}, {"n_components": None}], ids=str)
def test_sparse_input_minibatches_and_all_components(options):
    data = sparse.csr_array(DIGITS[:, :12])
    assert_positive_and_orthonormal(SparsePCA(positive=True, random_state=0, **options).fit(data))


def test_the_two_signs_of_one_factor_become_two_components():
    random = np.random.default_rng(0)
    data = 0.3 * random.normal(size=(400, 30))
    data[:, :10] += random.normal(size=(400, 1)) * np.repeat([1, -1], 5)
    model = SparsePCA(2, n_nonzero=5, positive=True, random_state=0).fit(data)
    assert {tuple(row.nonzero()[0]) for row in model.components_} == {
        (0, 1, 2, 3, 4),
        (5, 6, 7, 8, 9),
    }


def test_it_finds_the_optimum_of_a_small_problem():
    covariance = np.cov(np.random.default_rng(1).normal(size=(9, 6)).T)

    def best(features):
        values, vectors = np.linalg.eigh(covariance[np.ix_(features, features)])
        return values[-1] if abs(np.sign(vectors[:, -1]).sum()) == len(features) else -np.inf

    owners = (np.array(own) for own in itertools.product(range(3), repeat=6) if {0, 1} <= set(own))
    optimum = max(best(np.flatnonzero(own == 0)) + best(np.flatnonzero(own == 1)) for own in owners)
    model = SparsePCA(2, alpha=0, positive=True, random_state=0).fit_covariance(covariance)
    assert model.explained_variance_.sum() == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("count", [3, 8])
def test_it_keeps_at_least_the_variance_of_a_greedy_search(count):
    rival = greedy(covariance := np.cov(DIGITS[:, DIGITS.any(0)].T), 4, count, least=0)
    model = SparsePCA(4, n_nonzero=count, positive=True, random_state=0).fit(DIGITS)
    assert model.explained_variance_.sum() >= (1 - 1e-9) * (rival * (covariance @ rival)).sum()


@pytest.mark.parametrize("estimate", ["corr", "cov"])
@pytest.mark.parametrize("missing", [0.1, 0.3])
def test_planted_components_are_found_through_gaps(estimate, missing):
    random = np.random.default_rng(0)
    data = random.normal(size=(70, 300))
    data[:, :20] += np.repeat(random.normal(size=(70, 2)) * [2, 1.6], 10, axis=1)
    gappy = pd.DataFrame(data).mask(random.random(data.shape) < missing)
    model = SparsePCA(2, n_nonzero=10, random_state=0)
    with pytest.raises(ValueError, match=r"NaN.*fit_covariance"):
        model.fit(gappy)
    found = model.fit_covariance(getattr(gappy, estimate)()).components_
    assert {tuple(row.nonzero()[0]) for row in found} == {tuple(range(10)), tuple(range(10, 20))}


def symmetric(entries):
    return np.triu(entries, 1) + np.triu(entries, 1).T + np.eye(len(entries))


@pytest.mark.parametrize(
    ("matrix", "rule"),
    [
        (-CANCER, "variance .* is negative"),
        (1 - CANCER, "implies a correlation"),
        (symmetric(np.random.default_rng(0).uniform(-0.2, 0.2, (200, 200))), "rivals its largest"),
        (symmetric(np.random.default_rng(0).random((200, 200))), "typical correlation"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_plainly_no_covariance_is_refused_by_a_named_rule(matrix, rule):
    with pytest.raises(ValueError, match=rule):
        SparsePCA().fit_covariance(matrix)


def test_a_path_takes_a_covariance_and_lists_of_counts():
    path = sparsity_path(CANCER, 2, n_nonzero=[[2, 5], 9, (4, 3)], covariance=True, random_state=0)
    counts = [(model.components_ != 0).sum(1).tolist() for model in path.estimators]
    assert counts == path.levels.tolist() == [[2, 5], [9, 9], [4, 3]]
    x = path.estimators[0].components_
    assert path.variance[0] == pytest.approx((x @ CANCER * x).sum() / 30)
    with pytest.raises(ValueError, match="list of 2 counts"):
        sparsity_path(CANCER, 2, n_nonzero=[[1, 2, 3]], covariance=True)


def test_no_precision_flag_changes_a_fit(request):
    data = np.random.default_rng(0).standard_normal((100, 300)).astype(np.float32)
    model = SparsePCA(8, sparsity=0.7, random_state=0)
    expected = model.fit(data).components_, model.transform(data)
    request.addfinalizer(lambda: setattr(torch.backends.mkldnn.matmul, "fp32_precision", "none"))
    torch.backends.mkldnn.matmul.fp32_precision = "bf16"
    with torch.autocast("cpu", torch.bfloat16):
        np.testing.assert_equal((model.fit(data).components_, model.transform(data)), expected)
