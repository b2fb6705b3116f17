"""The copying task, on which orthogonal recurrent weights are usually tested, with our defaults."""

import math

import torch
from harness import Parser, Results, print_table

from nets.ordinary import Score
from nets.zoo.plain import copying_task
from riemann_storm import StoRADARM

# The delay, the units, the steps and the batch size. The second has the published size.
CASES = {"short": (300, 64, 400, 32), "published": (1000, 190, 600, 16)}


def score(case: str, seed: int) -> Score:
    torch.manual_seed(seed)
    (problem := copying_task(*CASES[case])).train(StoRADARM)
    with torch.no_grad():
        return Score(problem.result())


def main(argv: list[str] | None = None) -> None:
    options = Parser(__doc__, starts=3, cases=CASES).start(argv)
    results = Results(options.output / "copying.jsonl", Score)

    def row(case: str) -> list[object]:
        forgetful = 10 * math.log(8) / (CASES[case][0] + 20)
        losses = (results.get(f"{case} | {s}", score, case, s).loss for s in range(options.starts))
        return [*CASES[case], f"{forgetful:.3g}", ", ".join(f"{loss:.2g}" for loss in losses)]

    header = ["delay", "units", "steps", "batch", "loss with no memory", "ours, by seed"]
    print_table(header, map(row, options.cases))
