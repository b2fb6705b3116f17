"""The benchmarks' machinery: tuning, the rivals on networks, and the races with no penalty."""

import argparse
import functools
import math

import harness
import pytest
import torch
from conformance import tree
from harness import Pace, best_on_grid
from helpers import orthogonality_error
from nets import unpenalised as unpenalised_networks
from nets.architectures import TASKS
from nets.training import Kinds, orthogonal_weights
from pca import unpenalised as unpenalised_pca
from step import closures

from riemann_storm import StoRADARM

TINY = TASKS["recurrent"]._replace(width=8, steps=12, batch_size=2)


def test_tuning_leaves_any_fixed_grid_and_avoids_runs_that_diverge():
    def score(point):
        return math.nan if point[0] > 9 else (point[0] - 12) ** 2 + abs(point[1] + 20)

    assert best_on_grid(score, (0, 0)) == (9, -20)


@pytest.mark.parametrize("name", TASKS)
def test_each_parameter_is_of_exactly_one_kind(name):
    model = TASKS[name].model(0)
    found = [id(p) for kind in Kinds.of(model, orthogonal_weights(model)) for p in kind]
    assert sorted(found) == sorted(map(id, model.parameters()))


@pytest.mark.parametrize("rival", ["POGO", "parametrisation"])
def test_constrained_rivals_start_where_we_do_and_keep_a_convolution_orthogonal(rival):
    def loss(model, size, random):
        return model(torch.randn(size, 1, 6, 6, generator=random)).sub(1).square().mean()

    task = TASKS["conv"]._replace(width=3, loss=loss, steps=40, batch_size=4)
    run = unpenalised_networks.RIVALS[rival](task, (-4, -6, -6), 0)
    start, first = task.model(0)[2][0].weight, run.outcome().loss
    torch.testing.assert_close(run.model[2][0].weight.data, start.data)
    assert run.train(task.steps).outcome().loss < first / 2
    weight = run.model[2][0].weight
    assert (weight - start).norm() > 1e-2
    assert orthogonality_error(weight.flatten(1)) < 1e-4


def test_the_race_on_networks_runs_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(TASKS, "recurrent", TINY)
    monkeypatch.setattr(unpenalised_networks, "best_on_grid", lambda score, start: start)
    monkeypatch.setattr(Pace, "of", functools.partial(Pace.of, seconds=0.01))
    monkeypatch.setattr(harness, "_RUN", 2)
    outputs = []
    for _ in range(2):
        unpenalised_networks.main(f"--networks recurrent --starts 1 --output {tmp_path}".split())
        outputs.append(capsys.readouterr().out)
    assert outputs[0] == outputs[1]
    assert all(f"| recurrent | {rival} |" in outputs[0] for rival in unpenalised_networks.RIVALS)


@pytest.mark.parametrize("rival", unpenalised_pca.RIVALS)
def test_tuned_rivals_solve_pca(rival, tmp_path, monkeypatch):
    monkeypatch.setattr(Pace, "of", lambda *_: Pace(1.0, 1.0))
    case = unpenalised_pca.Case(10, 2, 0, (1e-2,))
    race = unpenalised_pca.Race(case, argparse.Namespace(starts=1, output=tmp_path))
    leading = torch.linalg.svd(race.problem.rows, full_matrices=False).Vh[:2].T
    assert race.problem.shortfall(leading) == pytest.approx(0, abs=1e-6)
    steps, ratio = race.against(rival, 1e-2)
    assert 1 < steps < 60
    assert ratio == race.arrival("ours", 1e-2).steps / steps


def test_a_rival_that_was_stopped_early_in_the_published_run_gets_a_new_chance(
    tmp_path, monkeypatch
):
    def steps(folder, limit):
        options = argparse.Namespace(starts=1, output=tmp_path / folder)
        race = unpenalised_pca.Race(unpenalised_pca.Case(10, 2, 0, (1e-2,)), options)
        return race.arrival("POGO, SGD", 1e-2, (1, 0, -1), limit).steps

    monkeypatch.setattr(harness, "PUBLISHED", tmp_path / "published")
    assert steps("published", limit=1) == math.inf
    assert steps("new", limit=100) < 100


def test_a_closure_is_compared_with_steps_on_the_same_batches():
    """A first step has no previous point, so only from the second on does a closure matter."""
    name = "sparse PCA, batches of 100"
    for steps, is_same in ((1, True), (20, False)):
        bare, with_closure = (closures.score(name, flag, steps, seed=0) for flag in (False, True))
        assert (bare == with_closure) == is_same


def test_the_tree_has_its_distances_and_is_embedded():
    edges = dict(zip(map(tuple, (tree.PAIRS + 1).tolist()), tree.EDGES.tolist(), strict=True))
    assert [edges[pair] for pair in ((1, 2), (2, 3), (1, 31), (16, 31))] == [1, 2, 4, 8]
    assert tree.error(StoRADARM, len(tree.PAIRS), seed=0) < 0.1
