"""Sparse orthogonal networks on scikit-learn's digits: our defaults against tuned RiemannianAdam.

Adam has the penalty in its loss, cosine decay, and the best of three rates.
"""

import argparse
import functools
import itertools
import time
from typing import NamedTuple

import numpy as np
import torch
from common import print_table, start
from sklearn.datasets import load_digits
from torch import Tensor, nn

from riemann_storm import L1, StoRADARM, make_orthogonal

import geoopt

ADAM_RATES = (0.01, 0.03, 0.1)
STRENGTH = 1e-3
BATCH_SIZE = 64


class Outcome(NamedTuple):
    objective: float
    accuracy: float
    zeros: float
    seconds: float


def mlp() -> nn.Module:
    first, second = make_orthogonal(nn.Linear(64, 48)), make_orthogonal(nn.Linear(48, 32))
    return nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), nn.Linear(32, 10))


def conv() -> nn.Module:
    layers: list[nn.Module] = [nn.Unflatten(1, (1, 8, 8))]
    for inputs, outputs in ((1, 8), (8, 16)):
        convolution = make_orthogonal(nn.Conv2d(inputs, outputs, 3, padding=1))
        layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU()]
    return nn.Sequential(
        *layers, nn.MaxPool2d(2), nn.Flatten(), nn.Dropout(0.2), nn.Linear(256, 10)
    )


def deep() -> nn.Module:
    """Six layers, every second one orthogonal, with no normalisation."""
    layers: list[nn.Module] = []
    for index, (inputs, outputs) in enumerate(itertools.pairwise([64, 56, 48, 40, 32, 24])):
        linear = nn.Linear(inputs, outputs)
        layers += [linear if index % 2 else make_orthogonal(linear), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(24, 10))


NETWORKS = {"mlp": mlp, "conv": conv, "deep": deep}


@functools.cache
def digits() -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Training inputs and classes, then test inputs and classes."""
    inputs, classes = (torch.tensor(array) for array in load_digits(return_X_y=True))
    order = torch.randperm(len(inputs), generator=torch.Generator().manual_seed(0))
    test, train = order.tensor_split([len(order) // 4])
    inputs = inputs.float() / 16
    return inputs[train], classes[train], inputs[test], classes[test]


def run(name: str, method: str, steps: int, lr: float = 1.0, seed: int = 0) -> Outcome:
    """Train with ``method``: "adam", "bare" or "closure"."""
    torch.manual_seed(seed)
    inputs, classes, test_inputs, test_classes = digits()
    model = NETWORKS[name]()
    weights = [p for p in model.parameters() if p.ndim > 1]
    others = [p for p in model.parameters() if p.ndim == 1]

    def penalty() -> Tensor:
        return STRENGTH * sum(weight.abs().sum() for weight in weights)

    def backward(batch: Tensor) -> None:
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(inputs[batch]), classes[batch])
        (loss + penalty() if method == "adam" else loss).backward()

    if method == "adam":
        optimizer = geoopt.optim.RiemannianAdam(model.parameters(), lr=lr)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    else:
        groups = [{"params": weights, "penalty": L1(STRENGTH)}, {"params": others}]
        optimizer = StoRADARM(groups, lr, model=model)
    began = time.perf_counter()
    for batch in torch.randint(len(inputs), (steps, BATCH_SIZE)):
        if method == "closure":
            optimizer.step(functools.partial(backward, batch))
        else:
            backward(batch)
            optimizer.step()
        if method == "adam":
            decay.step()
    if method != "adam":
        optimizer.sparsify()
    seconds = time.perf_counter() - began

    model.eval()
    with torch.no_grad():
        objective = nn.functional.cross_entropy(model(inputs), classes) + penalty()
        accuracy = (model(test_inputs).argmax(1) == test_classes).float().mean()
        zeros = torch.cat([(weight == 0).flatten() for weight in weights]).float().mean()
    return Outcome(objective.item(), accuracy.item(), zeros.item(), seconds)


def compare(name: str, steps: int, starts: int) -> list[list[str]]:
    def runs(method: str, lr: float = 1.0) -> np.ndarray:
        return np.array([run(name, method, steps, lr, seed) for seed in range(starts)])

    grid = {lr: runs("adam", lr) for lr in ADAM_RATES}
    best = min(grid, key=lambda lr: grid[lr][:, 0].mean())
    results = {f"RiemannianAdam, lr {best}": grid[best]}
    results |= {"step()": runs("bare"), "step(closure)": runs("closure")}
    rows = []
    for label, outcomes in results.items():
        objective, accuracy, zeros, seconds = outcomes.mean(0)
        spread = f"{objective:.3f} ± {outcomes[:, 0].std():.3f}"
        rows.append([name, label, spread, f"{accuracy:.1%}", f"{zeros:.0%}", f"{seconds:.1f}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--starts", type=int, default=3)
    options = parser.parse_args()
    start()
    print_table(
        ["network", "method", "objective", "test accuracy", "exact zeros", "seconds"],
        (row for name in NETWORKS for row in compare(name, options.steps, options.starts)),
    )


if __name__ == "__main__":
    main()
