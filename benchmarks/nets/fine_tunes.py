"""Short fine-tunes of pretrained models: our defaults against tuned AdamW.

AdamW has a warm-up over a tenth of the run, linear decay, and one rate for the body and one for a
new head. The rates are tuned anew for each length of run, on the very examples that are reported.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import torch
import transformers
from harness import GridPoint, Parser, Results, best_on_grid, positive, print_table
from torch import nn

from nets.pretrained_tasks import FINE_TUNES, Setup
from nets.training import others, rates
from riemann_storm import StoRADARM

# The batches on which BatchNorm's statistics are renewed, after finishing at an average.
RENEWAL = 30


class Score(NamedTuple):
    loss: float
    accuracy: float


def powers_of_two(point: GridPoint) -> GridPoint:
    """The head's rate matters less, so its grid has a factor of 4."""
    return point[0], *(2 * power for power in point[1:])


def adamw(setup: Setup, point: GridPoint, steps: int) -> torch.optim.lr_scheduler.LRScheduler:
    parts = filter(None, [others(setup.model, setup.head), setup.head])
    pairs = zip(parts, powers_of_two(point), strict=True)
    groups = [{"params": part, "lr": 2.0**power} for part, power in pairs]
    return torch.optim.lr_scheduler.LambdaLR(
        torch.optim.AdamW(groups, fused=True),
        lambda step: min((step + 1) / (0.1 * steps), (steps - step) / (0.9 * steps)),
    )


def fine_tune(name: str, data: Path, setting: GridPoint | float, steps: int, seed: int) -> Score:
    """``setting`` is AdamW's point of the grid, or our ``lr``."""
    torch.manual_seed(seed)
    task = FINE_TUNES[name]
    setup = task.build(data)
    model, seen = setup.model.train(), setup.examples - task.held_out
    scheduler = None if isinstance(setting, float) else adamw(setup, setting, steps)
    optimizer = scheduler.optimizer if scheduler else StoRADARM(model.parameters(), setting)
    for rows in torch.randint(seen, (steps, task.batch_size)):
        optimizer.zero_grad()
        setup.score(rows)[0].backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
    with torch.no_grad():
        if isinstance(optimizer, StoRADARM):
            optimizer.sparsify()
            if any(isinstance(layer, nn.BatchNorm2d) for layer in model.modules()):
                for rows in torch.randint(seen, (RENEWAL, task.batch_size)):
                    setup.score(rows)
        model.eval()
        scores = [setup.score(rows) for rows in torch.arange(seen, setup.examples).split(20)]
    return Score(*torch.tensor(scores).mean(0).tolist())


def row(options: argparse.Namespace, name: str, steps: int) -> list[object]:
    results, tried = Results(options.output / "fine_tunes.jsonl", Score), []

    def run(setting: GridPoint | float) -> Score:
        look_up = results.get if isinstance(setting, float) else results.rival
        key = f"{name} | {setting} | {steps} | {options.seed}"
        return look_up(key, fine_tune, name, options.data, setting, steps, options.seed)

    def loss(point: GridPoint) -> float:
        tried.append(run(point))
        return tried[-1].loss

    best, ours = best_on_grid(loss, FINE_TUNES[name].start), run(1.0)
    return [
        name + "*" * FINE_TUNES[name].is_kept_out_of_tuning,
        steps,
        rates(powers_of_two(best)),
        f"{run(best).loss:.3f}",
        f"{ours.loss:.3f}",
        f"{max(score.accuracy for score in tried):.1%}",
        f"{ours.accuracy:.1%}",
    ]


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__, models=FINE_TUNES)
    parser.add_argument("--data", type=Path, required=True, help="a folder with banking-train.csv")
    parser.add_argument("--steps", type=positive, nargs="+", help="instead of each model's own")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.start(argv)
    transformers.logging.set_verbosity_error(), transformers.logging.disable_progress_bar()
    header = ["model", "steps", "AdamW's rates", "its loss", "ours", "its best accuracy", "ours"]
    runs = [(name, n) for name in options.models for n in options.steps or [FINE_TUNES[name].steps]]
    print_table(header, (row(options, *run) for run in runs))
