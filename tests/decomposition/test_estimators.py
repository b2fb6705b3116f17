import copy
import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from pca.reference_problems import pitprops_correlation
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA, MiniBatchSparsePCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from riemann_storm.decomposition import CISE, SparsePCA, data

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
DIGITS, CLASSES = load_digits(return_X_y=True)
SMALL = DIGITS[:300]


def fit(matrix, rank=4, kind=SparsePCA, **options):
    model = kind(rank, random_state=0, **options).fit(matrix)
    assert_orthonormal(model)
    return model


def assert_orthonormal(model):
    gram = model.components_ @ model.components_.T
    tolerance = 1e-12 if gram.dtype == np.float64 else 3e-7
    np.testing.assert_allclose(gram, np.eye(len(gram)), rtol=0, atol=tolerance)


def assert_same_components(a, b):
    np.testing.assert_array_equal(a == 0, b == 0)
    np.testing.assert_allclose(a, b, rtol=0, atol=1e-6)


@pytest.mark.quality
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", [SparsePCA, CISE])
def test_scikit_learn_conformance(kind):
    results = check_estimator(kind())
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("kind", [SparsePCA, CISE])
def test_no_penalty_is_pca(kind):
    ours, theirs = fit(DIGITS, 5, kind, alpha=0), PCA(5, svd_solver="full").fit(DIGITS)
    for name in ("components_", "mean_", "explained_variance_", "explained_variance_ratio_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8)
    np.testing.assert_allclose(ours.adjusted_variance_, ours.explained_variance_)
    scores = ours.transform(DIGITS)
    np.testing.assert_allclose(scores, theirs.transform(DIGITS), atol=1e-6)
    restored = ours.inverse_transform(scores)
    np.testing.assert_allclose(restored, theirs.inverse_transform(scores), atol=1e-6)


def test_alpha_reaches_the_pitprops_values():
    values, vectors = np.linalg.eigh(correlation := pitprops_correlation().numpy())
    root = vectors * np.sqrt(values) @ vectors.T
    rows = np.vstack([root, -root])  # centred, with this correlation
    # The reference values are for the whole loss, so their strengths are halved.
    x = fit(rows, 2, alpha=0.25, tol=1e-9).components_.T
    assert 13 - np.trace(x.T @ correlation @ x) + 0.5 * abs(x).sum() == pytest.approx(9.103546)
    model = fit(rows, 2, CISE, alpha=0.5 / np.sqrt(2 + np.log(13)), tol=1e-9)
    x = model.components_.T
    value = 13 - np.trace(x.T @ correlation @ x) + np.linalg.norm(x, axis=1).sum()
    assert value == pytest.approx(10.948686)
    assert np.flatnonzero(~model.get_support()).tolist() == [4, 10, 12]


@pytest.mark.parametrize("solver", ["exact", "minibatch"])
@pytest.mark.parametrize("sparsity", [0.1, 0.5, 0.9, 0.98])
def test_a_requested_share_is_met_and_reported_truly(sparsity, solver):
    model = fit(DIGITS, 6, sparsity=sparsity, solver=solver)
    w, scores = model.components_, model.transform(DIGITS)
    assert (w == 0).mean() == pytest.approx(sparsity, abs=0.01)
    assert (w.max(1) >= -w.min(1) - 1e-6).all()
    assert (np.diff(model.explained_variance_) <= 0).all()
    np.testing.assert_allclose(model.explained_variance_, scores.var(0, ddof=1))
    adjusted = np.diag(np.linalg.qr(scores, mode="r")) ** 2 / (len(scores) - 1)
    np.testing.assert_allclose(model.adjusted_variance_, adjusted)
    lost = np.square(DIGITS - model.inverse_transform(scores)).sum() / DIGITS.var(0).sum() / 1797
    assert model.score(DIGITS) == pytest.approx(1 - lost)
    assert model.explained_variance_ratio_.sum() == pytest.approx(1 - lost)
    assert model.solver_ == solver


@pytest.mark.parametrize("count", [1, 2, 5, 20])
def test_a_count_for_each_component(count):
    assert (fit(DIGITS, 6, n_nonzero=count).components_ != 0).sum(1).tolist() == [count] * 6


@pytest.mark.quality
def test_many_components_on_few_features():
    model = fit(DIGITS, 24, n_nonzero=12)
    assert (model.components_ != 0).sum(1).max() == 12
    assert model.score(DIGITS) > 0.85


def test_cise_finds_the_best_subset():
    matrix = DIGITS[:, 18:30]
    covariance = np.cov(matrix.T)

    def kept(subset):
        return np.linalg.eigvalsh(covariance[np.ix_(subset, subset)])[-2:].sum()

    model = fit(matrix, 2, CISE, n_features_to_select=5)
    best = max(itertools.combinations(range(12), 5), key=kept)
    assert model.get_support(indices=True).tolist() == list(best)
    assert model.explained_variance_.sum() == pytest.approx(kept(best), rel=1e-4)


def test_it_keeps_more_variance_than_scikit_learn():
    theirs = MiniBatchSparsePCA(8, alpha=30, random_state=0).fit(DIGITS).components_
    centred = DIGITS - DIGITS.mean(0)
    kept = np.square(centred @ np.linalg.qr(theirs.T).Q).sum() / np.square(centred).sum()
    assert fit(DIGITS, 8, sparsity=(theirs == 0).mean()).score(DIGITS) > kept


def read_only_map(path):
    np.save(path / "x.npy", SMALL)
    return np.load(path / "x.npy", mmap_mode="r")


def with_duplicate_entries(_):
    half = sparse.csr_array(SMALL / 2)
    doubled = (half.data.repeat(2), half.indices.repeat(2), 2 * half.indptr)
    return sparse.csr_array(doubled, shape=SMALL.shape)


FORMS = {
    "uint8": lambda _: SMALL.astype(np.uint8),
    "float16": lambda _: SMALL.astype(np.float16),
    "big-endian": lambda _: SMALL.astype(">f8"),
    "fortran": lambda _: np.asfortranarray(SMALL),
    "reversed": lambda _: SMALL[::-1],
    "lists": lambda _: SMALL.tolist(),
    "frame": lambda _: pd.DataFrame(SMALL).astype({0: int, 5: "Float32"}),
    "tensor": lambda _: torch.tensor(SMALL, dtype=torch.bfloat16, requires_grad=True),
    "sparse tensor": lambda _: torch.tensor(SMALL).to_sparse(),
    "csr": lambda _: sparse.csr_matrix(SMALL.astype(np.int8)),
    "csc": lambda _: sparse.csc_array(SMALL),
    "duplicate entries": with_duplicate_entries,
    "memory map": read_only_map,
    "tiny": lambda _: SMALL * 1e-200,
    "huge": lambda _: SMALL * 1e200,
    "large mean": lambda _: (SMALL + 1e6).astype(np.float32),
    "sparse with a large mean": lambda _: sparse.csr_array(SMALL + 1e4),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("request_", [{"sparsity": 0.7}, {"alpha": 0.3}], ids=str)
def test_every_form_of_input_gives_the_clean_result(form, request_, tmp_path, monkeypatch):
    clean, matrix = fit(SMALL, **request_), FORMS[form](tmp_path)
    original = copy.deepcopy(matrix)
    for name in ("_DENSE_PIECE", "_SPARSE_PIECE"):
        monkeypatch.setattr(data, name, 7000)  # several pieces
    model = fit(matrix, **request_)
    assert_same_components(model.components_, clean.components_)
    np.testing.assert_allclose(
        model.explained_variance_ratio_, clean.explained_variance_ratio_, 1e-6
    )
    assert model.score(matrix) == pytest.approx(clean.score(SMALL))
    if sparse.issparse(matrix):
        np.testing.assert_array_equal(matrix.data, original.data)
        np.testing.assert_allclose(model.transform(matrix), clean.transform(SMALL), atol=1e-4)
    elif isinstance(matrix, np.ndarray):
        np.testing.assert_array_equal(matrix, original)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_constant_columns_change_nothing(form):
    padded = fit(form(np.column_stack([np.full((300, 2), 0.1), SMALL])), alpha=0.3).components_
    assert not padded[:, :2].any()
    assert_same_components(padded[:, 2:], fit(SMALL, alpha=0.3).components_)


@pytest.mark.parametrize("kind", [SparsePCA, CISE])
@pytest.mark.parametrize("options", [{}, {"alpha": 0}, {"alpha": 0.1}, {"alpha": 100}], ids=str)
@pytest.mark.parametrize(
    "matrix",
    [DIGITS[:20], DIGITS[:3], np.tile(SMALL[:, 18:21], 6), SMALL[:, :4] * [0, 0, 1, 1]],
    ids=["wide", "three rows", "duplicated", "two varying"],
)
def test_degenerate_data(matrix, options, kind):
    model = fit(matrix, 4, kind, **options)
    best = np.linalg.eigvalsh(np.cov(matrix.T))[-4:].sum()
    assert 0 < model.explained_variance_.sum() < best * (1 + 1e-9)
    assert (model.adjusted_variance_ <= model.explained_variance_ + 1e-9).all()
    if options.get("alpha") == 0:
        assert model.explained_variance_.sum() == pytest.approx(best)


def test_a_sparse_matrix_too_large_to_densify():
    random = np.random.default_rng(0)
    matrix = sparse.random_array((200_000, 20_000), density=1e-5, rng=random, format="lil")
    matrix[:1000, 7:10] = random.normal(size=(1000, 1)) * [3, 4, 5]
    support = fit(matrix.tocsr(), 1, n_nonzero=3).components_[0].nonzero()[0]
    assert support.tolist() == [7, 8, 9]


@pytest.mark.quality
@pytest.mark.parametrize("kind", [SparsePCA, CISE])
def test_partial_fit_approaches_fit(kind):
    model, order = kind(5, random_state=0), np.argsort(CLASSES, kind="stable")
    for part in [*np.array_split(DIGITS[order][:-1], 12), DIGITS[order][-1:]]:
        assert_orthonormal(model.partial_fit(part))
    np.testing.assert_allclose(model.mean_, DIGITS.mean(0), atol=1e-12)
    assert model.n_samples_seen_ == len(DIGITS)
    assert model.score(DIGITS) > 0.93 * fit(DIGITS, 5, kind).score(DIGITS)
    assert model.explained_variance_ratio_.sum() == pytest.approx(model.score(DIGITS), rel=0.1)


def test_warm_start_and_random_state():
    model = fit(DIGITS, sparsity=0.8, warm_start=True)
    np.testing.assert_array_equal(model.components_, fit(DIGITS, sparsity=0.8).components_)
    steps, score = model.n_iter_, model.score(DIGITS)
    assert model.fit(DIGITS).n_iter_ < steps
    assert model.score(DIGITS) > 0.995 * score
    assert (model.set_params(sparsity=0.5).fit(DIGITS).components_ == 0).mean() == 0.5
    assert model.set_params(n_components=2).fit(DIGITS).components_.shape == (2, 64)


def test_pipelines_searches_names_and_the_progress_bar(capsys):
    pipeline = make_pipeline(SparsePCA(8, random_state=0), RidgeClassifier())
    search = GridSearchCV(pipeline, {"sparsepca__n_nonzero": [1, 15]}, cv=2).fit(DIGITS, CLASSES)
    assert search.best_params_ == {"sparsepca__n_nonzero": 15}
    assert capsys.readouterr().err == ""
    scores = CISE(2, verbose=True).set_output(transform="pandas").fit_transform(SMALL)
    assert list(scores.columns) == ["cise0", "cise1"]
    assert "CISE" in capsys.readouterr().err


def test_stopping_early_warns_and_still_meets_the_request():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = fit(DIGITS, sparsity=0.75, max_iter=10)
    assert (model.components_ == 0).mean() >= 0.75


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (SparsePCA(65), "Lower n_components"),
        (SparsePCA(0), "n_components"),
        (SparsePCA(alpha=1, sparsity=0.5), "only one"),
        (SparsePCA(alpha=-1), "alpha"),
        (SparsePCA(alpha=np.nan), "alpha"),
        (SparsePCA(sparsity=0.999), "at most 0.984"),
        (SparsePCA(n_nonzero=65), "n_nonzero"),
        (SparsePCA(solver="fast"), "minibatch"),
        (SparsePCA(device="gpu"), "device='cpu'"),
        (CISE(3, n_features_to_select=2), "between n_components=3"),
    ],
    ids=repr,
)
def test_requests_that_cannot_be_met(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(SMALL)


def test_bad_data_leaves_the_last_fit_in_place():
    model = fit(SMALL)
    scores = model.transform(SMALL)
    for bad, message in [(np.full((5, 9), np.nan), "NaN"), (np.ones((5, 9)), "constant")]:
        with pytest.raises(ValueError, match=message):
            model.fit(bad)
    np.testing.assert_array_equal(model.transform(SMALL), scores)
