"""Switch off each rule of the default step in turn, and show what misses it.

A witness is a problem of the zoo, a network of architectures.py, a composite problem, or a
selection of tests. The score of a composite problem is its gap after 200 steps, and that of tests
is the number that fail. Each rule names the witness that it is there for; --witnesses tries others.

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
from typing import NamedTuple
from unittest import mock

import pytest
from composite import race
from harness import Parser, Results, print_table

from nets import ordinary
from nets import penalty as networks
from nets.architectures import TASKS
from nets.ordinary import Score
from nets.zoo import PROBLEMS
from riemann_storm.schedules import momentum, recency
from riemann_storm.schedules.preconditioned import rate

TESTS = Path(__file__).parents[2] / "tests"
HUGE = 1e30


class Rule(NamedTuple):
    #: The values at which the rule does nothing, by ``module.CONSTANT`` or by
    #: ``module.function:argument``.
    off: dict[str, float]
    witness: str


RULES = {
    "whitening": Rule({"preconditioned.scaling.WHITENING_DAMPING": 1.0}, "lstm"),
    "whitening threshold": Rule({"preconditioned.scaling.WHITENING_THRESHOLD": 1e-9}, "soft_masks"),
    "sign adaptation": Rule(
        {"preconditioned.scaling.SIGN_ADAPTATION": 0.0}, "default_step.py two and huge"
    ),
    "rest at convergence": Rule(
        {"preconditioned.scaling.RESOLUTION": 0.0}, "conformance.py collinear"
    ),
    "embedding detection": Rule(
        {"preconditioned.classification.MIN_UNUSED_ROWS": 1.0}, "factorisation"
    ),
    "pretrained detection": Rule(
        {"preconditioned.classification.PRETRAINED_MARGIN": HUGE}, "finetuning.py guesses"
    ),
    "faster head": Rule({"preconditioned.rate.HEAD_SPEED": 0.0}, "finetuning.py small_features"),
    "steering": Rule(
        {"preconditioned.finetuning.STEERING_SPEED": 0.0}, "finetuning.py factor_rises"
    ),
    "significant lag": Rule({"recency.SIGNIFICANT_LAG": 0.0}, "fine_tune.py offline"),
    "minimum size": Rule({"preconditioned.rate.MIN_NETWORK_RMS": 1e-9}, "copying"),
    "size of a zero matrix": Rule(
        {"preconditioned.rate.ZERO_MATRIX_RMS": rate.MIN_NETWORK_RMS}, "zero_start"
    ),
    "warm-up": Rule({"preconditioned.rate.INITIAL_WARMUP_FACTOR": 1.0}, "large_start"),
    "less decay under lag": Rule({"decay.LAG_WEIGHT": 0.0}, "conformance.py followed_under_noise"),
    "growth boost": Rule({"preconditioned.rate.GROWTH_BOOST": 0.0}, "lstm"),
    "limit on the growth boost": Rule({"preconditioned.rate.MAX_GROWTH_BOOST": HUGE}, "gan"),
    "penalty boost": Rule({"preconditioned.rate.PENALTY_BOOST": 0.0}, "mlp"),
    "less boost for a weak penalty": Rule(
        {"preconditioned.rate.WEAK_PENALTY_NOISE_RATIO": HUGE}, "embeddings"
    ),
    "pruning boost": Rule({"preconditioned.rate.PRUNING_BOOST": 0.0}, "pruned mlp"),
    "slowing sensitive layers": Rule(
        {"preconditioned.layerwise.ORDINARY_SENSITIVITY": HUGE}, "copying"
    ),
    "high threshold of persistence": Rule({"history.PERSISTENT_COSINE": 0.4}, "gan"),
    "momentum schedule": Rule({"momentum.INITIAL_WEIGHT": momentum.FINAL_WEIGHT}, "copying"),
    "descent's momentum": Rule(
        {"momentum.DESCENT_INITIAL_WEIGHT": momentum.INITIAL_WEIGHT}, "descent.py test"
    ),
    "limit on the recursive correction": Rule(
        {"momentum.MAX_CORRECTION": HUGE}, "default_step.py true_zeros_of_sparse_pca or escape"
    ),
    "short average": Rule({"recency.DRIFTING_RECENCY": recency.RECENCY}, "transformer-48"),
    "dual memory": Rule(
        {"smoothing.NOISE_MEMORY": 0.0}, "default_step.py true_zeros_under_noise and cosine"
    ),
    "limit on the dual memory": Rule(
        {"smoothing.LAYER_MEMORY_STEPS": HUGE}, "default_step.py long_run"
    ),
    "slow fall of the smoothing": Rule(
        {"smoothing.LR_FOLLOWING": 2.0}, "loops.py schedulers_keep and False"
    ),
    "search": Rule(
        {"plain.adagrad.SEARCH_BOOST": 0.0}, "auto_schedule.py not without_a and not scale_of"
    ),
    "search after a new strength": Rule(
        {"plain.adagrad.RESTART_RATIO": HUGE}, "auto_schedule.py lowered"
    ),
    "spike clipping": Rule({"plain.adagrad.SPIKE_RATIO": 1e3}, "descent.py test"),
    "end of the descent's decay": Rule({"plain.adagrad.SHORT_UPDATE": 0.0}, "descent.py test"),
    "penalty's share of eps": Rule(
        {"smoothing.PENALTY_GRAD_SHARE": 0.0}, "constraints.py non_negativity_on_stiefel"
    ),
    "balance": Rule({"primal_dual.rules.MAX_BALANCE_SPEED": 0.0}, "composite.py convex"),
    "annealing": Rule({"primal_dual.rules.ANNEALING": 0.0}, "chebyshev_regression"),
    "Jacobian's diagonal": Rule(
        {"primal_dual.rules.JACOBIAN_WEIGHT": 1e-9}, "composite.py convex or stack"
    ),
    "inner iterations": Rule(
        {"primal_dual.rules.MAX_ITERATIONS": 1}, "default_step.py trend and 50"
    ),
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
            return Score(
                race.run(witness, "Composed", 200, seed).objective / race.optimum(witness, seed) - 1
            )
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
