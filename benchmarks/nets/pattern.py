"""The pattern 2:4: orthogonal networks under ``Sparsity``, against free ones under AdamW."""

from collections.abc import Iterator

import torch
from harness import GridPoint, Results, best_on_grid
from torch import nn
from torch.ao.pruning import WeightNormSparsifier

from nets.architectures import TASKS, Task
from nets.pruning import STARTS, our_run, part_due
from nets.training import WARM_UP, Kinds, Outcome, Run, accuracies, cosine, mean_of, rates

HEADER = ["network", "AdamW's rates", "its loss", "ours", "difference", "over ours with no pattern"]
HEADER += ["test accuracy: its, ours"]


class TwoOfFour:
    """torch's sparsifier. The share of runs that have their two zeros follows the usual ramp."""

    def __init__(self, model: nn.Module, weights: list[nn.Parameter], steps: int) -> None:
        self.sparsifier, self.steps, self.step = WeightNormSparsifier(0.0, (1, 4), 2), steps, 0
        names = [name for name, p in model.named_parameters() if any(p is w for w in weights)]
        self.sparsifier.prepare(model, [{"tensor_fqn": name} for name in names])

    def __call__(self) -> None:
        self.step += 1
        if (part := part_due(self.step, self.steps)) is not None:
            for group in self.sparsifier.groups:
                group["sparsity_level"] = round(part, 6)
            self.sparsifier.step()


def adamw(task: Task, powers: GridPoint, seed: int) -> Outcome:
    model = task.model(seed, orthogonal=False)
    weights = task.penalised(model)
    groups = Kinds.of(model, weights).groups(powers)
    optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=0.01)
    after_step = cosine(optimizer, task.steps, WARM_UP), TwoOfFour(model, weights, task.steps)
    return Run(task, model, optimizer, seed, *after_step).train(task.steps).outcome()


def row(name: str, seeds: int, results: Results[Outcome]) -> list[str]:
    task = TASKS[name]

    def rival(powers: GridPoint, seed: int = 0) -> Outcome:
        return results.rival(f"{name} | 2:4 | AdamW {powers} | {seed}", adamw, task, powers, seed)

    def own(within: int | None, seed: int) -> Outcome:
        return our_run(task, 0.5, seed, within).train(task.steps).outcome()

    best = best_on_grid(lambda powers: rival(powers).loss, STARTS[name])
    theirs = mean_of(rival(best, seed) for seed in range(seeds))
    ours, free = (
        mean_of(results.get(f"{name} | {key} | ours | {s}", own, within, s) for s in range(seeds))
        for key, within in (("2:4", 4), ("0.5 zeros", None))
    )
    gaps = (f"{ours.loss / other.loss - 1:+.1%}" for other in (theirs, free))
    return [
        name,
        rates(best),
        f"{theirs.loss:.4g}",
        f"{ours.loss:.4g}",
        *gaps,
        accuracies(theirs, ours),
    ]


def rows(names: list[str], seeds: int, results: Results[Outcome]) -> Iterator[list[str]]:
    """torch's sparsifier takes only matrices, which leaves the conv net out."""
    return (row(name, seeds, results) for name in names if name in STARTS and name != "conv")
