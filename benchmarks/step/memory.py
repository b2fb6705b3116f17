"""The peak memory of an optimizer, its state included, over the size of the weights.

Each figure comes from a new process, with 100 million float32 weights and ready-made gradients.
On the CPU that is resident memory, which needs Linux. Elsewhere it is what torch has allocated.
"""

import multiprocessing
from typing import NamedTuple

import torch
from harness import Parser, Results, megabytes, peak_allocated, print_table, reset_peak_memory
from torch import nn

from riemann_storm import L1, Sparsity, StoRADARM

import geoopt

# The number of matrices, their shape, and whether they are orthogonal.
MODELS = [(6, (4096, 4096), False), (96, (4096, 256), False), (96, (1024, 1024), True)]
OPTIMIZERS = {
    "AdamW": torch.optim.AdamW,
    "StoRADARM": StoRADARM,
    "average=False": lambda weights: StoRADARM(weights, average=False),
    "with L1": lambda weights: StoRADARM(weights, penalty=L1(1e-3)),
    "both": lambda weights: StoRADARM(weights, penalty=L1(1e-3), average=False),
    "Sparsity": lambda weights: StoRADARM(weights, penalty=Sparsity(0.3, steps=STEPS)),
    "joint": lambda weights: StoRADARM(weights, penalty=Sparsity(0.3, steps=STEPS, joint=True)),
    "preview()": StoRADARM,
    "state_dict()": StoRADARM,
}
# Enough to include a step that collects statistics, which needs the most memory.
STEPS = 3
# Until then the average is the last point, and a preview has nothing to lend.
PREVIEW_STEPS = 6
# Pruning orthogonal matrices of this size so abruptly takes hundreds of products for each.
PRUNING = ("Sparsity", "joint")


class Peak(NamedTuple):
    times_the_weights: float


def measure(
    count: int, shape: tuple[int, int], orthogonal: bool, name: str, device: torch.device
) -> Peak:
    torch.set_num_threads(1)

    def weight(*shape: int) -> nn.Parameter:
        if orthogonal:
            return geoopt.ManifoldParameter(
                torch.eye(*shape, device=device), manifold=geoopt.Stiefel()
            )
        return nn.Parameter(torch.randn(shape, device=device) / shape[1] ** 0.5)

    def train(weights: list[nn.Parameter]) -> None:
        optimizer = OPTIMIZERS[name](weights)
        for _ in range(PREVIEW_STEPS if name == "preview()" else STEPS):
            optimizer.step()
        if name == "state_dict()":
            optimizer.state_dict()
        elif name == "preview()":
            with optimizer.preview():
                pass

    weights = [weight(64, 64), *(weight(*shape) for _ in range(count))]
    for parameter in weights:
        parameter.grad = torch.randn_like(parameter)
    train([weights.pop(0)])  # loads the libraries
    if device.type != "cpu":
        peak = peak_allocated(device, lambda: train(weights))
        return Peak(peak / sum(p.nbytes for p in weights))
    reset_peak_memory()
    before = megabytes("VmRSS")
    train(weights)
    return Peak((megabytes("VmHWM") - before) * 2**20 / sum(p.nbytes for p in weights))


def main(argv: list[str] | None = None) -> None:
    options = Parser(__doc__, device=True).start(argv)
    results = Results(options.output / "memory.jsonl", Peak, options.device)

    def row(count: int, shape: tuple[int, int], orthogonal: bool) -> list[str]:
        label = f"{count} of {shape[0]} x {shape[1]}" + ", orthogonal" * orthogonal

        def cell(name: str) -> str:
            if orthogonal and name in PRUNING:
                return ""
            arguments = count, shape, orthogonal, name, options.device
            peak = results.get(f"{label} | {name}", pool.apply, measure, arguments)
            return f"{peak.times_the_weights:.2f}"

        return [label, *map(cell, OPTIMIZERS)]

    with multiprocessing.get_context("fork" if options.device.type == "cpu" else "spawn").Pool(
        1, maxtasksperchild=1
    ) as pool:
        print_table(["weights", *OPTIMIZERS], (row(*model) for model in MODELS))
