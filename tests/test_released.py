"""What earlier releases saved opens, whole, and goes on training."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    assert_identical,
    batches,
    classifier_loss,
    labelled_batches,
    network,
    network_optimizer,
    orthogonality_error,
    pca_loss,
    samples,
    stiefel,
    train,
)
from sklearn.datasets import load_digits
from test_checkpoints import STREAM, build

from riemann_storm import L1, PaperSchedule, StoRADARM

FOLDER = Path(__file__).parent / "released"


def saved(name):
    if name.endswith(".pt"):
        return torch.load(FOLDER / name, weights_only=True)
    return pickle.loads((FOLDER / name).read_bytes())


def test_every_kind_of_version_1_state_opens_whole():
    stored = saved("checkpoint_v1.pt")
    model, optimizer = build("mixed")
    model.load_state_dict(stored["model"])
    optimizer.load_state_dict(stored["optimizer"])
    now = optimizer.state_dict()["state"]
    for index, entries in stored["optimizer"]["state"].items():
        kept = {k: v for k, v in entries.items() if torch.is_tensor(v) or k in ("step", "energy")}
        assert_identical({key: now[index][key] for key in kept}, kept)
    train(optimizer, classifier_loss(model), STREAM[:3], closure=True)
    assert [entries["step"] for entries in optimizer.state.values()] == [11] * 6


def from_checkpoint():
    stored, model = saved("network_v1.pt"), network()
    model.load_state_dict(stored["model"])
    (optimizer := network_optimizer(model)).load_state_dict(stored["optimizer"])
    return model, optimizer


def from_pickled_model():
    return (model := saved("model_v1.pkl")), network_optimizer(model, lr=0.1)


@pytest.mark.parametrize(
    "load", [from_checkpoint, from_pickled_model, lambda: saved("model_and_optimizer_v1.pkl")]
)
def test_a_network_goes_on_with_no_jump(load, closure):
    model, optimizer = load()
    assert_identical(model.state_dict(), saved("network_v1.pt")["model"])
    optimizer.load_state_dict(copy.deepcopy(optimizer).state_dict())
    loss, everything = classifier_loss(model), labelled_batches(1, 2000)[0]
    start = loss(everything) + optimizer.penalty_value()
    for batch in labelled_batches(700)[400:]:
        train(optimizer, loss, [batch], closure)
        assert loss(everything) + optimizer.penalty_value() < 1.05 * start
    optimizer.sparsify()
    assert loss(everything) + optimizer.penalty_value() < start
    assert orthogonality_error(model[0].weight) < 2e-6


@pytest.mark.parametrize("name", ["auto", "paper"])
def test_sparse_pca_keeps_its_zeros_and_its_course(name):
    stored, data, x = saved("sparse_pca_v1.pt")[name], samples(40), stiefel(40, 3)
    x.data.copy_(stored["x"])
    optimizer = StoRADARM(
        [x], penalty=L1(0.5), schedule=PaperSchedule() if name == "paper" else None
    )
    optimizer.load_state_dict(stored["optimizer"])
    twin = copy.deepcopy(optimizer)
    twin.sparsify()
    assert ((twin.param_groups[0]["params"][0] == 0) != (stored["sparse"] == 0)).sum() <= 2
    train(optimizer, lambda batch: pca_loss(x, batch), batches(data, 727)[707:], closure=True)
    tolerance = 1e-8 if name == "paper" else 0.02
    torch.testing.assert_close(x.data, stored["x_20_steps_later"], rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", ["count", "alpha", "stream", "cise"])
def test_pickled_estimators_answer_as_before_and_go_on(name):
    model, scores, score = saved("estimators_v1.pkl")[name]
    digits = load_digits().data
    np.testing.assert_allclose(model.transform(digits[:5]), scores)
    assert model.score(digits[:300]) == pytest.approx(score)
    assert model.partial_fit(digits[300:350]).n_samples_seen_ == 350
    assert model.score(digits[:300]) > 0.95 * score
    assert model.set_params(warm_start=True).fit(digits[:300]).score(digits[:300]) > 0.98 * score
