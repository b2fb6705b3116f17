"""Textbook problems with an independent optimum: each must be solved, and stay solved.

With the defaults, a problem must be within 0.1% of its optimum after 1000 exact steps, or within 2%
with minibatches. It must still be there after 3000, and every tenth after 20,000. It must then have
the optimum's zeros and load its own checkpoint. At last its data changes, and it must come as
close to the new optimum within 3000 steps.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from harness import Parser, Results, positive, print_table

from conformance.problems import ALL, BATCH_SIZE, KINDS, PERIOD, SAMPLES, Objective, Problem, draw
from conformance.terms import Array
from riemann_storm import StoRADARM

FIRST_STEPS, STEPS, LONG_STEPS = 1000, 3000, 20_000
FOLLOWING_ROUNDS = 3
EXACT_GAP, NOISY_GAP = 1e-3, 2e-2
CHECKS = "solved", "stays", "zeros", "checkpoint", "follows"


class Outcome(NamedTuple):
    name: str
    #: For each of the ``CHECKS`` that failed, what was found.
    faults: dict[str, str]


class Run:
    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._batches = problem, np.random.default_rng(seed)
        self._x = torch.nn.Parameter(problem.start.clone())
        penalty = [term.penalty for term in problem.before.terms]
        self.optimizer = StoRADARM([self._x], penalty=penalty, manifold=problem.manifold)

    def _weights(self) -> Array:
        weights = self._x.detach().numpy().reshape(len(self._x), -1)
        return weights.astype(np.promote_types(weights.dtype, float))

    def train(self, objective: Objective, steps: int) -> None:
        x, problem = self._x, self._problem

        def backward() -> None:
            x.grad = x.new_tensor(objective.gradient(self._weights(), rows)).view_as(x)

        for _ in range(steps):
            rows = self._batches.integers(SAMPLES, size=BATCH_SIZE) if problem.is_noisy else ALL
            if problem.has_closure:
                self.optimizer.step(backward)
            else:
                backward()
                self.optimizer.step()

    def finished(self) -> Array:
        with self.optimizer.preview():
            return self._weights()

    def miss(self, objective: Objective) -> str | None:
        """What is wrong with the finished weights, if anything."""
        x, allowed = self.finished(), NOISY_GAP if self._problem.is_noisy else EXACT_GAP
        if not np.isfinite(x).all():
            return "not finite"
        if abs(gap := objective.value(x) / objective.value(objective.best) - 1) > allowed:
            return f"gap {gap:.2%}"
        outside = objective.outside(x) / abs(objective.best).max()
        return f"{outside:.2%} outside its set" if outside > allowed else None


def check(seed: int, steps: int) -> Outcome:
    problem, faults = draw(seed), {}
    run, objective = Run(problem, seed), problem.before
    run.train(objective, FIRST_STEPS)
    faults["solved"], done = run.miss(objective), FIRST_STEPS
    for end in sorted({min(STEPS, steps), steps}):
        run.train(objective, end - done)
        faults["stays"], done = faults.get("stays") or run.miss(objective), end
    zeros = objective.firm_zeros(problem.is_noisy)
    if missing := np.count_nonzero(run.finished()[zeros]):
        faults["zeros"] = f"{missing} of {zeros.sum()} missing"
    try:
        run.optimizer.load_state_dict(run.optimizer.state_dict())
    except ValueError:
        faults["checkpoint"] = "refused"
    for _ in range(FOLLOWING_ROUNDS):
        run.train(problem.after, FIRST_STEPS)
        faults["follows"] = run.miss(problem.after)
        if not faults["follows"]:
            break
    return Outcome(problem.name, {name: text for name, text in faults.items() if text})


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first problem's seed")
    parser.add_argument("--count", type=positive, default=PERIOD, help="the number of problems")
    options = parser.start(argv)
    results, outcomes = Results(options.output / "conformance.jsonl", Outcome), []

    def failures() -> Iterator[tuple[int, str, str]]:
        for seed in range(options.first, options.first + options.count):
            steps = LONG_STEPS if (seed + seed // len(KINDS)) % 10 == 0 else STEPS
            outcomes.append(outcome := results.get(str(seed), check, seed, steps))
            if outcome.faults:
                yield seed, outcome.name, "; ".join(map(": ".join, outcome.faults.items()))

    print_table(["seed", "problem", "what failed"], failures())
    failed = Counter(name for outcome in outcomes for name in outcome.faults)
    passed = [len(outcomes) - failed[name] for name in CHECKS]
    perfect = sum(not outcome.faults for outcome in outcomes)
    print_table(["problems", *CHECKS, "all of these"], [[len(outcomes), *passed, perfect]])
