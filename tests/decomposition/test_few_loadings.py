"""Few loadings in a component, and the estimators' further ways to ask."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from fits.few_loadings import greedy
from helpers import Watch
from scipy.optimize import minimize
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale
from test_estimators import DIGITS, SMALL, assert_same_components, fit

from riemann_storm.decomposition import CISE, SparsePCA, data, sparsity_path

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
CANCER, DIABETES = scale(load_breast_cancer().data), scale(load_diabetes().data)


def largest_variance(matrix, features):
    return np.linalg.eigvalsh(np.atleast_2d(np.cov(matrix[:, features].T)))[-1]


@pytest.mark.parametrize(("rank", "published"), [(3, 0.430), (5, 0.612)])
def test_five_loadings_reach_the_published_shares(rank, published):
    assert fit(CANCER, rank, n_nonzero=5).explained_variance_ratio_.sum() >= published


@pytest.mark.parametrize("count", [3, 6, 12])
def test_it_is_no_worse_than_a_greedy_search(count):
    x = greedy(covariance := np.cov(DIGITS[:, DIGITS.std(0) > 0].T), 4, count)
    ours = fit(DIGITS, 4, n_nonzero=count).explained_variance_.sum()
    assert ours >= (1 - 1e-9) * np.trace(x.T @ covariance @ x)


def test_it_is_no_worse_than_any_two_disjoint_triples():
    triples = {t: largest_variance(DIABETES, list(t)) for t in itertools.combinations(range(10), 3)}
    best = max(triples[a] + triples[b] for a in triples for b in triples if not {*a} & {*b})
    assert fit(DIABETES, 2, n_nonzero=3).explained_variance_.sum() >= (1 - 1e-9) * best


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (SparsePCA, {"n_nonzero": 10}),
        (SparsePCA, {"sparsity": 1 - 10 / 3000}),
        (CISE, {"n_features_to_select": 10}),
    ],
)
def test_a_weak_spike_in_wide_data_with_nothing_of_size_d_by_d(kind, options):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(200, 3000))
    matrix[:, :10] += 0.6 * random.normal(size=(200, 1))
    with Watch() as watch:
        model = fit(matrix, 1, kind, **options)
    assert model.explained_variance_[0] >= (1 - 1e-9) * largest_variance(matrix, range(10))
    assert watch.largest <= matrix.size


def test_a_spike_in_data_too_large_to_search_whole():
    random = np.random.default_rng(0)
    matrix = random.standard_normal((300, 15000), dtype=np.float32)
    matrix[:, 50:58] += random.standard_normal((300, 1), dtype=np.float32)
    assert fit(matrix, 1, n_nonzero=8).components_[0].nonzero()[0].tolist() == list(range(50, 58))


def test_a_tight_group_beats_a_broad_factor():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(1000, 64))
    matrix[:, :60] = 0.6 * random.normal(size=(1000, 1)) + 0.8 * matrix[:, :60]
    matrix[:, 60:] = 0.97 * random.normal(size=(1000, 1)) + 0.24 * matrix[:, 60:]
    for model in (fit(matrix, 2, n_nonzero=4), fit(matrix, 1, CISE, n_features_to_select=4)):
        assert model.components_[0].nonzero()[0].tolist() == [60, 61, 62, 63]


@pytest.mark.parametrize("unit", [30, 1e4])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (SparsePCA, {"n_nonzero": 8}),
        (SparsePCA, {"sparsity": 0.75}),
        (CISE, {"n_features_to_select": 17}),
    ],
)
def test_one_column_in_large_units_does_not_hide_the_others(unit, kind, options):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(500, 60))
    matrix[:, 1:17] += random.normal(size=(500, 2)).repeat(8, 1) * np.repeat([1.0, 0.7], 8)
    planted = [largest_variance(matrix, range(first, first + 8)) for first in (1, 9)]
    matrix[:, 0] *= unit
    assert fit(matrix, 3, kind, **options).explained_variance_[1:].sum() > 0.99 * sum(planted)


@pytest.mark.quality
@pytest.mark.parametrize(
    "model",
    [
        SparsePCA(2, n_nonzero=5),
        SparsePCA(2, alpha=0.3),
        SparsePCA(2, sparsity=0.8),
        CISE(1, n_features_to_select=5),
    ],
    ids=repr,
)
def test_a_stream_whose_pattern_changes(model):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(3000, 50))
    matrix[:1600, :5] += random.normal(size=(1600, 1))
    matrix[1600:, 20:25] += 4 * random.normal(size=(1400, 1))
    for part in np.split(matrix, 15):
        model.set_params(random_state=0).partial_fit(part)
    assert model.score(matrix) > 0.99 * model.fit(matrix).score(matrix)


@pytest.mark.parametrize("counts", [[3, 5, 5], [8, 2, 8, 4], np.array([1, 30])], ids=str)
def test_a_count_for_each_component_in_order(counts):
    model = fit(CANCER, len(counts), n_nonzero=counts)
    found = (model.components_ != 0).sum(1)
    assert (found <= counts).all()
    assert (found >= np.minimum(counts, 29)).all()
    np.testing.assert_allclose(model.explained_variance_, model.transform(CANCER).var(0, ddof=1))
    with pytest.raises(ValueError, match="one count"):
        fit(CANCER, 7, n_nonzero=counts)


@pytest.mark.parametrize(
    ("kind", "options"), [(SparsePCA, {"n_nonzero": 4}), (SparsePCA, {"alpha": 0.3}), (CISE, {})]
)
def test_a_covariance_gives_the_fit_of_its_data(kind, options):
    frame = pd.DataFrame(CANCER * np.linspace(1, 2, 30)).add_prefix("f")
    by_rows = fit(frame, 3, kind, **options)
    model = kind(3, random_state=0, **options).fit_covariance(frame.cov())
    assert_same_components(model.components_, by_rows.components_)
    np.testing.assert_allclose(model.explained_variance_, by_rows.explained_variance_, 1e-6)
    np.testing.assert_allclose(model.transform(frame), by_rows.transform(frame), atol=1e-4)
    assert list(model.feature_names_in_) == list(frame.columns)
    with pytest.raises(ValueError, match="new estimator"):
        model.partial_fit(frame)


def test_what_is_no_covariance_is_refused():
    good = np.corrcoef(CANCER.T)
    model = SparsePCA(2).fit_covariance(good.round(2))  # rounding makes it slightly indefinite
    before, frame = model.components_, pd.DataFrame(good).add_prefix("f").add_prefix("f", axis=0)
    bad = {
        "square": good[:5],
        "not symmetric": np.tril(good),
        "semidefinite": good - 0.6 * np.eye(30),
    }
    for message, matrix in (bad | {"another order": frame[::-1], "NaN": good * np.nan}).items():
        with pytest.raises(ValueError, match=message):
            model.fit_covariance(matrix)
    assert model.components_ is before


@pytest.mark.parametrize("kind", [SparsePCA, CISE])
@pytest.mark.parametrize("matrix", [DIABETES, CANCER[:6]], ids=["tall", "wide"])
def test_no_number_of_components_takes_as_many_as_pca(kind, matrix):
    assert fit(matrix, None, kind).n_components_ == PCA().fit(matrix).n_components_
    assert fit(matrix, None, kind, alpha=0).score(matrix) == pytest.approx(1)


def test_the_path_matches_single_fits_in_the_order_given():
    path = sparsity_path(CANCER, 2, n_nonzero=[5, 30, 2], random_state=0)
    single = [fit(CANCER, 2, n_nonzero=count).score(CANCER) for count in (5, 30, 2)]
    np.testing.assert_allclose(path.variance, single, rtol=1e-3)
    np.testing.assert_allclose(path.zeros, [25 / 30, 0, 28 / 30])
    assert [model.n_nonzero for model in path.estimators] == path.levels.tolist() == [5, 30, 2]
    assert (np.diff(sparsity_path(DIABETES, 2, random_state=0).variance) > -1e-4).all()
    assert (np.diff(sparsity_path(CANCER, 2, alpha=[0.1, 1.0], random_state=0).zeros) > 0).all()
    with pytest.raises(ValueError, match="only one"):
        sparsity_path(CANCER, 2, alpha=[1], sparsity=[0.5])


def test_float32_data_gives_float32_results():
    model = fit(narrow := SMALL.astype(np.float32))
    results = [model.components_, model.mean_, model.explained_variance_, model.transform(narrow)]
    assert {r.dtype.name for r in (*results, model.inverse_transform(results[-1]))} == {"float32"}


def test_large_float32_data_is_multiplied_as_it_lies(monkeypatch):
    monkeypatch.setattr(data, "_LEAST_AS_STORED", 0)
    matrix = (CANCER + 3).astype(np.float32)
    rows = data.CentredRows.of(matrix, moments := data.Moments.of(matrix))
    monkeypatch.setattr(data, "pieces", None)
    x = torch.randn(30, 4, dtype=torch.float64)
    expected = np.cov(matrix.T) @ x.numpy() * (len(matrix) - 1) / moments.unit**2
    np.testing.assert_allclose(rows.scatter_times(x), expected, atol=1e-5 * abs(expected).max())


def test_odd_sparse_tensors_and_masked_arrays():
    clean = fit(SMALL).components_
    for matrix in (
        torch.tensor(SMALL).half().to_sparse(),
        torch.tensor(SMALL).to_sparse(1),
        np.ma.array(SMALL),
    ):
        assert_same_components(fit(matrix).components_, clean)
    with pytest.raises(ValueError, match="masked"):
        fit(np.ma.masked_equal(SMALL, 3))


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_count_keeps_to_max_iter_and_ignores_the_default_device():
    data = np.random.default_rng(0).normal(size=(60, 12))
    with torch.device("meta"):
        assert 0 < SparsePCA(2, n_nonzero=3, max_iter=20).fit(data).n_iter_ <= 20


@pytest.mark.parametrize("seed", [101, 102, 104, 109])
def test_planted_loadings_that_overlap_keep_as_much_as_their_supports_allow(seed):
    random, planted = np.random.default_rng(seed), np.zeros((3, 30))
    for index, row in enumerate(planted):
        row[4 * index : 4 * index + 10] = random.uniform(0.3, 1, 10) * random.choice([-1, 1], 10)
    planted /= np.linalg.norm(planted, axis=1, keepdims=True)
    data = random.normal(size=(50, 3)) * [4, 2, 1] @ planted
    shares = np.cov(data.T) / np.cov(data.T).trace()

    def loadings(values):
        np.place(full := np.zeros_like(planted), planted != 0, values)
        return full

    def errors(values):
        return (loadings(values) @ loadings(values).T - np.eye(3))[np.triu_indices(3)]

    feasible = minimize(
        lambda values: -np.trace(loadings(values) @ shares @ loadings(values).T),
        planted[planted != 0],
        constraints={"type": "eq", "fun": errors},
    )
    assert abs(errors(feasible.x)).max() < 1e-5
    assert SparsePCA(3, n_nonzero=10, random_state=0).fit(data).score(data) > -feasible.fun - 0.005
