"""What earlier releases saved opens, whole, and goes on training."""

import copy
import math
import pickle
import re
import sys
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    assert_identical,
    batches,
    classifier_loss,
    labelled_batches,
    minimise,
    network,
    network_optimizer,
    orthogonality_error,
    pca_loss,
    pruned_in_half_precision,
    samples,
    snapshot,
    stiefel,
    train,
)
from saved_runs import LATER, NAMES, new_run
from saving import STREAM, build, load_objects, load_state_dicts
from sklearn.datasets import load_digits
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save

from riemann_storm import L1, PaperSchedule, StoRADARM
from riemann_storm._runtime.saving import migration

FOLDER = Path(__file__).parents[2] / "released"


def saved(name):
    if name.endswith(".pt"):
        return torch.load(FOLDER / name, weights_only=True)
    return pickle.loads((FOLDER / name).read_bytes())


def assert_opened_whole(optimizer, stored):
    """Every entry is there as it was saved, less those that the migration has to adjust."""
    now, version = (
        optimizer.state_dict()["state"],
        stored["param_groups"][0].get("format_version", 1),
    )
    for (index, old), opened in zip(stored["state"].items(), now.values(), strict=True):
        if version == 4:
            assert_identical(opened, old)
            continue
        entries = migration.renamed(old)
        assert len(entries) == len(old)
        # The state of the power iteration has become a term's own smoothing, and that of the
        # warm-up of pretrained weights is now part of their factor.
        gone = r"balance|(probe|gain)\d+|caution|peak_lr"
        dropped = {key for key in entries if re.fullmatch(gone, key)}
        if version > 1:
            stats = entries["step_stats"].tolist()
            del stats[version + 1]  # It measured the balance.
            assert set(stats) <= set(opened["step_stats"].tolist()), index
        if version == 3:
            added = migration.ADDED | {key for key in opened if re.fullmatch(r"smoothing\d+", key)}
            names = (entries.keys() | opened.keys()) - dropped - added - {"step_stats"}
        elif version == 2:
            adjusted = {"step_stats", "warmup_factor", "decay_step", "whitening_blocks", "absent"}
            names = entries.keys() - dropped - adjusted - set(entries["absent"])
            if "whitening_blocks" in entries.keys() - set(entries["absent"]):
                side_by_side = torch.cat(list(opened["whitening_blocks"]), 1)
                assert_identical(side_by_side, entries["whitening_blocks"])
        else:
            numbers = ("step", "sum_of_squares")
            names = {k for k, v in entries.items() if torch.is_tensor(v) or k in numbers} - dropped
        assert_identical({k: opened[k] for k in names}, {k: entries[k] for k in names})


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_kind_of_state_opens_whole(version):
    stored = saved(f"checkpoint_v{version}.pt")
    model, optimizer = build("mixed")
    model.load_state_dict(stored["model"])
    optimizer.load_state_dict(stored["optimizer"])
    assert_opened_whole(optimizer, stored["optimizer"])
    train(optimizer, classifier_loss(model), STREAM[:3], closure=True)
    assert [entries["step"] for entries in optimizer.state.values()] == [11] * 6


def test_a_ramp_with_kept_zeros_in_bfloat16_goes_on():
    stored, (model, optimizer) = saved("ramp_v2.pt"), pruned_in_half_precision()
    model.load_state_dict(stored["model"])
    optimizer.load_state_dict(stored["optimizer"])
    assert_opened_whole(optimizer, stored["optimizer"])
    loss, stream = classifier_loss(model), labelled_batches(320, dtype=torch.bfloat16)
    everything = labelled_batches(1, 2000, torch.bfloat16)[0]
    start, zeros = loss(everything), [layer.weight == 0 for layer in model[:3:2]]
    train(optimizer, loss, stream[150:])
    assert optimizer.sparsify()[0].zeros == 0.5
    assert not any(layer.weight[own].any() for layer, own in zip(model[:3:2], zeros, strict=True))
    assert loss(everything) < start


def from_checkpoint(version, stored=None):
    stored, model = stored or saved(f"network_v{version}.pt"), network()
    model.load_state_dict(stored["model"])
    (optimizer := network_optimizer(model)).load_state_dict(stored["optimizer"])
    return model, optimizer


def from_distributed(name):
    """By the steps that docs/checkpoints.md gives."""
    with tempfile.TemporaryDirectory() as folder:
        dcp_to_torch_save(FOLDER / name, path := Path(folder) / "whole.pt")
        stored = torch.load(path, weights_only=True)
    model, optimizer = from_checkpoint(name[-1], {"model": stored["m"], "optimizer": stored["o"]})
    assert_opened_whole(optimizer, saved(f"network_v{name[-1]}.pt")["optimizer"])
    return model, optimizer


def from_pickled_model():
    return (model := saved("model_v1.pkl")), network_optimizer(model, lr=0.1)


LOADS = {
    "checkpoint 1": lambda: from_checkpoint(1),
    "pickled model 1": from_pickled_model,
    "pickled optimizer 1": lambda: saved("model_and_optimizer_v1.pkl"),
    "checkpoint 2": lambda: from_checkpoint(2),
    "pickled optimizer 2": lambda: saved("model_and_optimizer_v2.pkl"),
    "distributed 2": lambda: from_distributed("distributed_v2"),
    "distributed objects 2": lambda: from_distributed("distributed_objects_v2"),
    "checkpoint 3": lambda: from_checkpoint(3),
    "pickled optimizer 3": lambda: saved("model_and_optimizer_v3.pkl"),
    "checkpoint 4": lambda: from_checkpoint(4),
    "pickled optimizer 4": lambda: saved("model_and_optimizer_v4.pkl"),
}


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize(
    ("name", "closure"),
    [*((name, False) for name in LOADS), ("checkpoint 1", True), ("checkpoint 2", True)],
)
def test_a_network_goes_on_with_no_jump(name, closure):
    model, optimizer = LOADS[name]()
    assert_identical(model.state_dict(), saved(f"network_v{name[-1]}.pt")["model"])
    optimizer.load_state_dict(copy.deepcopy(optimizer).state_dict())
    loss, everything = classifier_loss(model), labelled_batches(1, 2000)[0]
    start = loss(everything) + optimizer.penalty_value()
    for batch in labelled_batches(700)[400:]:
        train(optimizer, loss, [batch], closure)
        # Version 2's own noise reached 1.05 on these batches.
        bound = 1.05 if name.endswith("1") else 1.08
        assert loss(everything) + optimizer.penalty_value() < bound * start
    optimizer.sparsify()
    assert loss(everything) + optimizer.penalty_value() < start
    assert orthogonality_error(model[0].weight) < 2e-6


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize(
    "name", ["distributed_v3", "distributed_objects_v3", "distributed_flat_v3"]
)
def test_distributed_checkpoints_of_version_3_resume_like_the_plain_one(name):
    runs = [from_distributed(name), from_checkpoint(3), saved("model_and_optimizer_v3.pkl")]
    for model, optimizer in runs:
        train(optimizer, classifier_loss(model), labelled_batches(5), closure=True)
    assert_identical([snapshot(run[1]) for run in runs[1:]], [snapshot(runs[0][1])] * 2)


DCP_LOADS = {
    "distributed_v4": load_state_dicts,
    "distributed_flat_v4": partial(load_state_dicts, flatten_optimizer_state_dict=True),
    "distributed_objects_v4": load_objects,
}


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("name", DCP_LOADS)
@pytest.mark.parametrize("warm_steps", [0, 2])
def test_dcp_load_reads_the_folders_of_version_4_directly(name, warm_steps):
    """This fails if ``state_dict()`` gains a key. docs/checkpoints.md says what to do instead."""
    stored, (model, optimizer) = saved("checkpoint_v4.pt"), build("mixed")
    del optimizer.param_groups[2]["note"]
    train(optimizer, classifier_loss(model), STREAM[:warm_steps])
    DCP_LOADS[name]((model, optimizer), FOLDER / name)
    assert_identical(model.state_dict(), stored["model"])
    assert_opened_whole(optimizer, stored["optimizer"])


def test_a_model_that_was_pickled_inside_a_framework_still_runs():
    model, inputs, outputs = saved("model_during_fit_v4.pkl")
    assert model._forward_pre_hooks
    torch.testing.assert_close(model(inputs), outputs)


def test_the_users_own_keys_are_not_renamed():
    """A parameter under ``PaperSchedule`` never had an ``age``, so that key is the user's."""
    stored, (_, optimizer) = saved("checkpoint_v3.pt")["optimizer"], build("mixed")
    stored["state"][0]["age"], stored["state"]["level"] = 7, {"gain": 2}
    optimizer.load_state_dict(stored)
    opened = optimizer.state_dict()["state"]
    assert (opened[0]["age"], opened["level"]) == (7, {"gain": 2})


# The rules of these runs have changed since they were saved.
FINE_TUNES = ["early fine-tune", "late fine-tune"]
CHANGED = {4: ["composed", "joint composed", "constraint", "orthogonal constraint", "preview"]}
CHANGED[3] = [*CHANGED[4], "2:4", "hyperbolic", *FINE_TUNES]
CHANGED[4] += ["not started", "sparse PCA", "simplex"]


def resumed_run(name, version=3):
    """The run and what was saved of it, once its finished weights have been compared."""
    stored, run = saved(f"runs_v{version}.pt")[name], new_run(name)
    run.model.load_state_dict(stored["model"])
    run.optimizer.load_state_dict(stored["optimizer"])
    with run.optimizer.preview():
        torch.testing.assert_close(dict(run.model.state_dict()), stored["finished"])
    return run, stored


@pytest.mark.filterwarnings("ignore:The ramp of", "ignore:sparsify")
@pytest.mark.parametrize(
    ("name", "version"),
    [(name, v) for v in (3, 4) for name in NAMES[v] if name not in [*CHANGED[v], "overflowed"]],
)
def test_a_run_finishes_and_goes_on_as_it_did(name, version, monkeypatch):
    # Those releases worked out a network's rates in every step.
    monkeypatch.setattr("riemann_storm.schedules.preconditioned.plan.STEADY_STEP", math.inf)
    run, stored = resumed_run(name, version)
    run.train(run.steps, run.steps + LATER)
    torch.testing.assert_close(dict(run.model.state_dict()), stored["later"])


@pytest.mark.parametrize("largest", [math.inf, 1e12], ids=["overflowed", "on its way"])
def test_a_run_whose_second_moment_had_run_away_goes_on_to_the_optimum(largest):
    stored, run = saved("runs_v4.pt")["overflowed"], new_run("overflowed")
    second_moment, (x,) = stored["optimizer"]["state"][0]["second_moment"], run.model
    assert second_moment.isinf().any()
    second_moment.clamp_(max=largest)
    target = -torch.autograd.grad(run.loss(None), x)[0] / 2  # The weights start at 0.
    run.model.load_state_dict(stored["model"])
    run.optimizer.load_state_dict(stored["optimizer"])
    for goal, steps in ((target, 200), (target + 0.5, 800)):
        minimise(run.optimizer, lambda goal=goal: (x - goal).square().sum(), steps)
        with run.optimizer.preview():
            exact = goal - goal.clamp(-0.1, 0.1)
            torch.testing.assert_close(x.data, exact, rtol=0, atol=1e-4)
            assert torch.equal(x == 0, exact == 0)


def test_the_summary_takes_no_move_from_an_earlier_release():
    _, optimizer = from_checkpoint(4)
    assert not any(row.step for row in optimizer.summary())
    run, _ = resumed_run("preview", 4)
    run.train(run.steps, run.steps + 1)
    (again := new_run("preview")).model.load_state_dict(run.model.state_dict())
    again.optimizer.load_state_dict(run.optimizer.state_dict())
    assert again.optimizer.summary() == run.optimizer.summary()


def test_only_a_state_of_an_earlier_release_has_its_second_moment_reset():
    model, optimizer = from_checkpoint(4)
    (second_moment := optimizer.state[model[0].bias]["second_moment"])[0] = 1e30
    today, earlier = copy.deepcopy(optimizer), object.__new__(StoRADARM)
    today.load_state_dict(optimizer.state_dict())
    assert_identical(snapshot(today), snapshot(optimizer))
    earlier.__setstate__({k: v for k, v in optimizer.__getstate__().items() if k != "_revision"})
    mended = earlier.state[model[0].bias]["second_moment"]
    assert mended[0] < 1 and mended[1:].equal(second_moment[1:])


@pytest.mark.parametrize("name", FINE_TUNES)
def test_a_fine_tune_of_version_3_goes_on_with_no_jump_in_its_rate(name):
    run, stored = resumed_run(name)
    run.train(run.steps, run.steps + 1)
    assert run.optimizer.summary()[2].pretrained
    pairs = zip(stored["optimizer"]["state"].values(), run.optimizer.state.values(), strict=True)
    for old, new in pairs:
        # The new head no longer shares its growth boost with the pretrained layers.
        tolerance = 0.2 if new["is_pretrained"] else 0.4
        assert new["max_update_norm"] == pytest.approx(old["reach"], rel=tolerance)


@pytest.mark.parametrize(("name", "version"), [(n, v) for v in CHANGED for n in CHANGED[v]])
def test_a_run_goes_on_under_new_rules_with_no_jump(name, version):
    run, stored = resumed_run(name, version)
    (batch,) = labelled_batches(1, 16 if name == "hyperbolic" else 2000, torch.float64)

    def objective():
        return run.loss(batch) + (0 if "constraint" in name else run.optimizer.penalty_value())

    start = objective()
    for step in range(run.steps, run.steps + LATER):
        run.train(step, step + 1)
        assert objective() < 1.1 * start
    ours = objective()
    run.model.load_state_dict(stored["later"])
    assert ours < 1.03 * objective()


@pytest.mark.parametrize(
    ("version", "name"),
    [(1, "auto"), (1, "paper"), *product((2, 3), ("auto", "paper", "descent"))],
)
def test_sparse_pca_keeps_its_zeros_and_its_course(version, name):
    stored, data, x = saved(f"sparse_pca_v{version}.pt")[name], samples(40), stiefel(40, 3)
    x.data.copy_(stored["x"])
    optimizer = StoRADARM(
        [x],
        penalty=None if name == "descent" else L1(0.5),
        schedule=PaperSchedule() if name == "paper" else None,
    )
    optimizer.load_state_dict(stored["optimizer"])
    twin = copy.deepcopy(optimizer)
    twin.sparsify()
    assert ((twin.param_groups[0]["params"][0] == 0) != (stored["sparse"] == 0)).sum() <= 2
    train(optimizer, lambda batch: pca_loss(x, batch), batches(data, 727)[707:], closure=True)
    tolerance = 1e-8 if name == "paper" else 0.02
    torch.testing.assert_close(x.data, stored["x_20_steps_later"], rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", ["count", "alpha", "stream", "cise"])
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_pickled_estimators_answer_as_before_and_go_on(name, version):
    model, scores, score = saved(f"estimators_v{version}.pkl")[name]
    digits = load_digits().data
    np.testing.assert_allclose(model.transform(digits[:5]), scores)
    assert model.score(digits[:300]) == pytest.approx(score)
    assert model.partial_fit(digits[300:350]).n_samples_seen_ == 350
    assert model.score(digits[:300]) > 0.95 * score
    assert model.set_params(warm_start=True).fit(digits[:300]).score(digits[:300]) > 0.98 * score


@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_version_3_opens_under_zero_redundancy(tmp_path, monkeypatch):
    """That wrapper copies the records in by itself."""
    from torch.distributed.optim import ZeroRedundancyOptimizer

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.distributed.init_process_group(
        "gloo", (tmp_path / "store").as_uri(), world_size=1, rank=0
    )
    try:
        (twin, plain), stored, model = from_checkpoint(3), saved("network_v3.pt"), network()
        model.load_state_dict(stored["model"])
        wrapper = ZeroRedundancyOptimizer(model.parameters(), StoRADARM, penalty=L1(0.01))
        wrapper.consolidate_state_dict()
        wrapper.load_state_dict(wrapper.state_dict() | {"state": stored["optimizer"]["state"]})
        train(wrapper, classifier_loss(model), labelled_batches(5))
    finally:
        torch.distributed.destroy_process_group()
    train(plain, classifier_loss(twin), labelled_batches(5))
    torch.testing.assert_close(model.state_dict(), twin.state_dict())
