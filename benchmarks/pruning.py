"""A share of zeros: orthogonal networks under ``Sparsity``, against free ones under AdamW."""

from collections.abc import Iterator

import numpy as np
import torch
from architectures import TASKS, Task
from common import GridPoint, Results, best_on_grid
from torch import nn
from training import WARM_UP, Kinds, Outcome, Run, cosine, ours, rates

from riemann_storm import Sparsity

HEADER = ["network", "zeros", "AdamW's rates", "its loss", "our loss", "difference"]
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


class MagnitudePruning:
    """Zhu and Gupta's gradual pruning: each layer's share rises along a cubic, every ten steps."""

    def __init__(self, weights: list[nn.Parameter], share: float, steps: int) -> None:
        self.weights, self.share, self.steps, self.step = weights, share, steps, 0
        self.masks = [torch.ones_like(weight) for weight in weights]

    @torch.no_grad()
    def __call__(self) -> None:
        self.step += 1
        progress = (self.step / self.steps - RAMP[0]) / (RAMP[1] - RAMP[0])
        for weight, mask in zip(self.weights, self.masks, strict=True):
            if self.step % 10 == 0 and 0 < progress < 1 + 1e-9:
                count = round(self.share * (1 - (1 - progress) ** 3) * weight.numel())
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


def our_run(task: Task, share: float, seed: int) -> Run:
    model = task.model(seed)
    optimizer = ours(task, model, Sparsity(share, steps=round(RAMP[1] * task.steps)))
    return Run(task, model, optimizer, seed, cosine(optimizer, task.steps))


def compare(
    name: str, share: float, seeds: int, results: Results[Outcome]
) -> tuple[str, float, float]:
    """AdamW's rates, its loss, and ours."""
    task = TASKS[name]

    def rival(powers: GridPoint, seed: int = 0) -> float:
        key = f"{name} | {share} zeros | AdamW {powers} | {seed}"
        return results.get(key, adamw, task, share, powers, seed).loss

    def own(seed: int) -> Outcome:
        return our_run(task, share, seed).train(task.steps).outcome()

    best = best_on_grid(rival, STARTS[name])
    losses = [
        (rival(best, seed), results.get(f"{name} | {share} zeros | ours | {seed}", own, seed).loss)
        for seed in range(seeds)
    ]
    return (rates(best), *np.mean(losses, axis=0))


def rows(names: list[str], seeds: int, results: Results[Outcome]) -> Iterator[list[str]]:
    gaps = []
    for name, share in ((name, share) for name in names if name in STARTS for share in SHARES):
        try:
            our_run(TASKS[name], share, 0)
        except ValueError:  # an orthogonal layer has no room for this share
            continue
        tuned, rival, own = compare(name, share, seeds, results)
        gaps.append(own / rival - 1)
        yield [name, f"{share:.0%}", tuned, f"{rival:.4g}", f"{own:.4g}", f"{gaps[-1]:+.1%}"]
    yield ["mean", "", "", "", "", f"{np.mean(gaps):+.1%}"]
