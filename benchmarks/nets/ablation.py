"""Switch off each rule of the default step in turn, and show what misses it.

A witness is a problem of the zoo, a network of architectures.py, a composite problem, or a
selection of tests. The score of a composite problem is its gap after 200 steps, or its objective if
no optimum is known. That of tests is the number that fail. In rules.py each rule names the witness
that it is there for, and --witnesses tries others.

A witness is picked to show the need, so a rule can still cost elsewhere.
"""

import argparse
import contextlib
import functools
import inspect
import io
import pkgutil
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import pytest
from composite import race
from harness import Parser, Results, print_table

from nets import ordinary
from nets import penalty as networks
from nets.architectures import TASKS
from nets.ordinary import Score
from nets.rules import RULES
from nets.zoo import PROBLEMS

TESTS = Path(__file__).parents[2] / "tests"


def failures(witness: str) -> int:
    file, selection = witness.split(" ", 1)
    outcomes = []

    class Count:
        def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
            outcomes.append(report.failed)

    with contextlib.redirect_stdout(io.StringIO()):
        pytest.main([str(*TESTS.rglob(f"test_{file}")), "-k", selection, "--tb=no"], [Count()])
    if not outcomes:
        raise ValueError(f"No test matches {witness!r}.")
    return sum(outcomes)


def switched_off(name: str, value: float) -> contextlib.AbstractContextManager:
    """A context in which a constant has this value, or a function always gets it."""
    target, _, argument = f"riemann_storm.schedules.{name}".partition(":")
    if not argument:
        return mock.patch(target, value)
    signature = inspect.signature(function := pkgutil.resolve_name(target))

    def fixed(*given: object, **named: object) -> object:
        return function(**{**signature.bind(*given, **named).arguments, argument: value})

    return mock.patch(target, fixed)


def score(witness: str, off: dict[str, float], seed: int) -> Score:
    with contextlib.ExitStack() as patches:
        for name, value in off.items():
            patches.enter_context(switched_off(name, value))
        if witness in PROBLEMS:
            return ordinary.score(witness, "ours", seed)
        if witness in race.PROBLEMS:
            objective, least = (
                race.run(witness, "Composed", 200, seed)[0],
                race.optimum(witness, seed),
            )
            return Score(objective if least is None else objective / least - 1)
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
            yield [name, witness, scores("", witness), scores(name, witness)]


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__, starts=2, rules=RULES)
    parser.add_argument("--witnesses", nargs="+", help="instead of each rule's own")
    options = parser.start(argv)
    print_table(["rule", "witness", "score, by seed", "without the rule"], rows(options))
