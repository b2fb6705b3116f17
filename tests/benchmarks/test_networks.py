"""The default step on the benchmarks' models, against AdamW and tuned RiemannianAdam."""

import itertools
import math

import pytest
import torch
from helpers import minimise
from nets import ordinary, zoo
from nets.architectures import TASKS
from nets.penalty import ADAM_STARTS, adam_run, fine_tuned, our_run

from riemann_storm import StoRADARM

# Those that need no data set on the disk, and take a second or two.
QUICK = ["word_counts", "one_hot_columns", "mixed_units", "factorisation", "completion"]
QUICK += ["triangular", "lstm", "skip_gram"]


@pytest.mark.parametrize("name", QUICK)
def test_the_defaults_match_those_of_adamw(name):
    assert ordinary.score(name, "ours", 1).loss < 1.05 * ordinary.score(name, "AdamW", 1).loss


@pytest.mark.parametrize(
    ("name", "most"), [("factorisation", 0.1), ("copying", 10 * math.log(8) / 120 / 5)]
)
def test_a_hard_problem_is_solved(name, most):
    """Having learned nothing, they score 6 and 0.17."""
    assert ordinary.score(name, "ours", 2).loss < most


def test_no_layer_is_boosted_while_its_network_oscillates():
    """A boost to its calm last layer would leave this network above 0.35 for most seeds."""
    scores = sorted(ordinary.score("mixture_density", "ours", seed).loss for seed in range(3))
    assert scores[1] < 0.335


def test_two_of_three_gans_find_their_blobs():
    """A collapsed one scores over 1. That happens to about one in ten, as rounding decides."""
    solved = (seed for seed in range(3) if ordinary.score("gan", "ours", seed).loss < 0.15)
    assert len(list(itertools.islice(solved, 2))) == 2


@pytest.mark.parametrize("seed", [0, 3])
def test_a_converged_fit_does_not_burst(seed):
    torch.manual_seed(seed)
    problem = zoo.PROBLEMS["peak"]()
    optimizer, errors = StoRADARM(problem.model.parameters()), []
    for _ in range(1500):
        minimise(optimizer, lambda: problem.loss(0), 1)
        errors.append(abs(problem.model[0].item() - 656.4))
    arrival = next(step for step, error in enumerate(errors) if error < 0.03)
    assert max(errors[arrival + 100 :]) < 0.05


def test_the_defaults_beat_tuned_adam_on_a_transformer_and_fine_tune_its_result():
    task, powers = TASKS["transformer-48"]._replace(steps=500), ADAM_STARTS["transformer-48"]
    tuned = fine_tuned(task, powers)
    assert our_run(task, 0).train(task.steps).outcome().objective < 0.97 * tuned["start"].objective
    assert tuned["lr=0.1"].objective < tuned["start"].objective
    assert adam_run(task, powers, 0).outcome().objective > 2 * tuned["start"].objective
