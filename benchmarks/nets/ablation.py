"""Switch off each rule of the default step in turn, and show what misses it.

A witness is a problem of the zoo, a network of architectures.py, or a selection of tests.
For tests the score is the number that fail. Each rule names the witness that it is there for;
--witnesses tries others.
"""

import argparse
import contextlib
import functools
import io
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pytest
from harness import Parser, Results, print_table

from nets import ordinary
from nets import penalty as networks
from nets.architectures import TASKS
from nets.ordinary import Score
from nets.zoo import PROBLEMS
from riemann_storm.schedules import constants

TESTS = Path(__file__).parents[2] / "tests"
HUGE = 1e30


class Rule(NamedTuple):
    #: The constants' values at which the rule does nothing.
    off: dict[str, float]
    witness: str


RULES = {
    "faint entries": Rule({"FAINT_ENTRY": 1e-9}, "soft_masks"),
    "levelling": Rule({"PLAINNESS": 1.0}, "lstm"),
    "tables": Rule({"IDLE_ROWS": 1.0}, "factorisation"),
    "haste": Rule({"HASTE": 0.0}, "lstm"),
    "limit on haste": Rule({"MOST_HASTE": HUGE}, "gan"),
    "least radius": Rule({"LEAST_RADIUS": 1e-9}, "copying"),
    "blank radius": Rule({"BLANK_RADIUS": constants.LEAST_RADIUS}, "lora"),
    "slowing sensitive layers": Rule({"ORDINARY_SENSITIVITY": HUGE}, "copying"),
    "trained weights": Rule({"TRAINED_MARGIN": HUGE}, "ordinary_models.py trained_weights"),
    "warm-up": Rule({"FIRST_GAIN": 1.0}, "copying"),
    "circling is no travel": Rule({"TRAVEL": 0.4}, "gan"),
    "calming": Rule({"CALMING": 0.0}, "released.py no_jump"),
    "adaptation": Rule({"ADAPTATION": 0.0}, "default_step.py two and huge"),
    "growing momentum": Rule({"FIRST_MOMENTUM_WEIGHT": constants.LAST_MOMENTUM_WEIGHT}, "copying"),
    "penalised rate": Rule({"PENALISED_RATE": 1.0}, "mlp"),
    "faint pull": Rule({"FAINT_PULL": HUGE}, "embeddings"),
    "pruned rate": Rule({"PRUNED_RATE": 0.0}, "pruned mlp"),
    "short average": Rule({"DRIFTING_RECENCY": constants.RECENCY}, "transformer-48"),
    "dual memory": Rule({"NOISE_MEMORY": 0.0}, "default_step.py true_zeros_under_noise and cosine"),
    "limit on the memory": Rule({"LAYER_MEMORY_STEPS": HUGE}, "default_step.py long_run"),
    "dual following": Rule({"DUAL_FOLLOWING": 2.0}, "loops.py schedulers_keep and False"),
    "trust": Rule({"TRUST": HUGE}, "default_step.py true_zeros_of_sparse_pca or escape"),
    "search": Rule({"SEARCH_BOOST": 0.0}, "auto_schedule.py not without_a and not scale_of"),
    "softening": Rule({"SOFTENING": 10.0}, "default_step.py escape"),
    "new problem": Rule({"NEW_PROBLEM_FACTOR": HUGE}, "auto_schedule.py late_change"),
    "descent's momentum": Rule(
        {"DESCENT_MOMENTUM_WEIGHT": constants.FIRST_MOMENTUM_WEIGHT}, "descent.py test"
    ),
    "surge": Rule({"SURGE": 1e3}, "descent.py test"),
    "short move": Rule({"SHORT_MOVE": 0.0}, "descent.py test"),
    "pull's share": Rule({"PULL_SHARE": 0.0}, "penalties.py thousandfold"),
    "balance": Rule({"BALANCE_POWER": 0.0}, "default_step.py trend and 50"),
    "extra rounds": Rule({"MOST_ROUNDS": 1}, "default_step.py trend and 50"),
}


def failures(witness: str) -> int:
    file, selection = witness.split(" ", 1)
    outcomes = []

    class Count:
        def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
            outcomes.append(report.failed)

    with contextlib.redirect_stdout(io.StringIO()):
        pytest.main([str(*TESTS.glob(f"*/test_{file}")), "-k", selection, "--tb=no"], [Count()])
    if not outcomes:
        raise ValueError(f"No test matches {witness!r}.")
    return sum(outcomes)


def score(witness: str, off: dict[str, float], seed: int) -> Score:
    with mock.patch.dict(vars(constants), off):
        if witness in PROBLEMS:
            return ordinary.score(witness, "ours", seed)
        if (task := TASKS.get(witness.removeprefix("pruned "))) is None:
            return Score(failures(witness))
        run = (
            networks.our_run(task, seed)
            if witness in TASKS
            else networks.pruning.our_run(task, 0.7, seed)
        )
        return Score(run.train(task.steps).outcome().objective)


def rows(options: argparse.Namespace) -> Iterator[list[str]]:
    results = Results(options.output / "ablation.jsonl", Score)

    def scores(name: str, witness: str) -> str:
        run = functools.partial(score, witness, RULES[name].off if name else {})
        seeds = range(1 if ".py" in witness else options.starts)
        return ", ".join(
            f"{results.get(f'{name} | {witness} | {s}', run, s).loss:.3g}" for s in seeds
        )

    for name in options.rules:
        for witness in options.witnesses or [RULES[name].witness]:
            with_it = "0" if ".py" in witness else scores("", witness)  # the tests pass
            yield [name, witness, with_it, scores(name, witness)]


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__, starts=2, rules=RULES)
    parser.add_argument("--witnesses", nargs="+", help="instead of each rule's own")
    options = parser.start(argv)
    print_table(["rule", "witness", "score, by seed", "without the rule"], rows(options))
