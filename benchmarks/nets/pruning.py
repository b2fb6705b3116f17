"""A share of zeros: orthogonal networks under ``Sparsity``, against free ones under AdamW."""

from collections.abc import Iterator

import numpy as np
import torch
from harness import GridPoint, Results, best_on_grid
from torch import nn

from nets.architectures import TASKS, Task
from nets.training import WARM_UP, Kinds, Outcome, Run, accuracies, cosine, mean_of, ours, rates
from riemann_storm import Sparsity

HEADER = ["network", "zeros", "AdamW's rates", "its loss", "our loss", "difference"]
HEADER += ["test accuracy: its, ours"]
# Where each search for AdamW's rates starts, as powers of two. The special kind is pruned.
STARTS = {
    "mlp": (-7, -6),
    "conv": (-5, -5),
    "transformer-48": (-6, -8, -5, -4),
    "recurrent": (-6, -4, -4),
    "autoencoder": (-6, -5),
}
SHARES = (0.7, 0.9)
# The share rises from the first to the second of these parts of the run, for both methods.
RAMP = (0.1, 0.6)


def part_due(step: int, steps: int) -> float | None:
    """The part of the zeros that a rival chooses in this step, or None if it chooses none."""
    progress = (step / steps - RAMP[0]) / (RAMP[1] - RAMP[0])
    return 1 - (1 - progress) ** 3 if step % 10 == 0 and 0 < progress < 1 + 1e-9 else None


class MagnitudePruning:
    """Zhu and Gupta's gradual pruning: each layer's share rises along a cubic, every ten steps."""

    def __init__(self, weights: list[nn.Parameter], share: float, steps: int) -> None:
        self.weights, self.share, self.steps, self.step = weights, share, steps, 0
        self.masks = [torch.ones_like(weight) for weight in weights]

    @torch.no_grad()
    def __call__(self) -> None:
        self.step += 1
        part = part_due(self.step, self.steps)
        for weight, mask in zip(self.weights, self.masks, strict=True):
            if part is not None:
                count = round(self.share * part * weight.numel())
                smallest = weight.abs().flatten().topk(count, largest=False).indices
                mask.fill_(1).view(-1)[smallest] = 0
            weight *= mask


def adamw(task: Task, share: float, powers: GridPoint, seed: int) -> Outcome:
    model = task.model(seed, orthogonal=False)
    weights = task.penalised(model)
    groups = Kinds.of(model, weights).groups(powers)
    optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=0.01)
    after_step = (
        cosine(optimizer, task.steps, WARM_UP),
        MagnitudePruning(weights, share, task.steps),
    )
    return Run(task, model, optimizer, seed, *after_step).train(task.steps).outcome()


def our_run(task: Task, share: float, seed: int, within: int | None = None) -> Run:
    model = task.model(seed)
    optimizer = ours(task, model, Sparsity(share, steps=round(RAMP[1] * task.steps), within=within))
    return Run(task, model, optimizer, seed, cosine(optimizer, task.steps))


def compare(
    name: str, share: float, seeds: int, results: Results[Outcome]
) -> tuple[str, Outcome, Outcome]:
    """AdamW's rates, its outcome, and ours."""
    task, key = TASKS[name], f"{name} | {share} zeros"

    def rival(powers: GridPoint, seed: int = 0) -> Outcome:
        return results.rival(f"{key} | AdamW {powers} | {seed}", adamw, task, share, powers, seed)

    def own(seed: int) -> Outcome:
        return our_run(task, share, seed).train(task.steps).outcome()

    best = best_on_grid(lambda powers: rival(powers).loss, STARTS[name])
    theirs = mean_of(rival(best, seed) for seed in range(seeds))
    return (
        rates(best),
        theirs,
        mean_of(results.get(f"{key} | ours | {s}", own, s) for s in range(seeds)),
    )


def rows(names: list[str], seeds: int, results: Results[Outcome]) -> Iterator[list[str]]:
    gaps = []
    for name, share in ((name, share) for name in names if name in STARTS for share in SHARES):
        try:
            our_run(TASKS[name], share, 0)
        except ValueError:  # an orthogonal layer has no room for this share
            continue
        tuned, rival, own = compare(name, share, seeds, results)
        gaps.append(own.loss / rival.loss - 1)
        losses = f"{rival.loss:.4g}", f"{own.loss:.4g}", f"{gaps[-1]:+.1%}"
        yield [name, f"{share:.0%}", tuned, *losses, accuracies(rival, own)]
    yield ["mean", "", "", "", "", f"{np.mean(gaps):+.1%}", ""]
