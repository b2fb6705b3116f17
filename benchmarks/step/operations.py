"""The operations in a step, on the path that a GPU takes. There each is a kernel launch or more.

They are counted at torch's dispatcher, less views and allocations, so any device will do.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple
from unittest import mock

import torch
import torchvision
from harness import Parser, Results, print_table, timed
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from riemann_storm import L1, Sparsity, StoRADARM, _tensors, make_orthogonal
from riemann_storm._runtime.stepping import device_transfer
from riemann_storm.schedules import AutoSchedule, auto

WARM_UP, STEPS = 4, 30
PENALTIES = {"plain": None, "L1": L1(1e-4), "zeros held": Sparsity(0.4, steps=WARM_UP)}


def transformer(layers: int) -> nn.Module:
    return nn.Sequential(*(nn.TransformerEncoderLayer(384, 6, 1536) for _ in range(layers)))


NETWORKS = {
    "resnet50": torchvision.models.resnet50,
    "transformer-12": lambda: transformer(12),
    "transformer-24": lambda: transformer(24),
}


class Count(NamedTuple):
    """Means over the steps."""

    operations: float
    factorisations: float
    #: The host's seconds for unpacking what was read, and for planning.
    planning: float


class Counter(TorchDispatchMode):
    operations = factorisations = 0

    def __torch_dispatch__(
        self, function: Any, _: object, arguments: tuple = (), options: dict | None = None
    ) -> object:
        name = str(function)
        self.operations += not (function.is_view or "empty" in name or "_local_scalar" in name)
        self.factorisations += any(f"linalg_{kind}" in name for kind in ("cholesky", "qr", "svd"))
        return function(*arguments, **(options or {}))


def optimizer_for(model: nn.Module, case: str) -> StoRADARM:
    """Unless the case is plain, all matrices but a classifier's last are orthogonal."""
    hidden = []
    for layer in model.modules():
        for name, weight in list(layer.named_parameters(recurse=False)):
            if weight.ndim > 1 and layer is not getattr(model, "fc", None):
                hidden.append(weight)
                if case != "plain":
                    make_orthogonal(layer, name)
    rest = [p for p in model.parameters() if all(p is not weight for weight in hidden)]
    return StoRADARM([{"params": hidden, "penalty": PENALTIES.get(case)}, {"params": rest}])


def noisy_steps(model: nn.Module, count: int) -> Iterator[None]:
    for _ in range(count):
        for parameter in model.parameters():
            parameter.grad = 1e-3 * torch.randn_like(parameter)
        yield


def count(network: str, case: str, device: torch.device) -> Count:
    torch.manual_seed(0)
    optimizer, seconds = optimizer_for(model := NETWORKS[network]().to(device), case), []

    def clocked(function: Callable[..., Any], sign: int) -> Callable[..., Any]:
        def call(*arguments: object) -> object:
            result, taken = timed(function, *arguments)
            seconds.append(sign * taken)
            return result

        return call

    with ExitStack() as patches:
        patches.enter_context(mock.patch.object(_tensors, "counts_launches", lambda _: True))
        # The transfer itself waits for the device, so it is taken out of the reading's time.
        hosts = [(device_transfer, "read", 1), (device_transfer, "_values", -1)]
        for owner, name, sign in [
            *hosts,
            (auto, "compare_parameters", 1),
            (AutoSchedule, "_plan", 1),
        ]:
            patches.enter_context(
                mock.patch.object(owner, name, clocked(getattr(owner, name), sign))
            )
        for _ in noisy_steps(model, WARM_UP):
            optimizer.step()
        seconds.clear()
        counter = Counter()
        for _ in noisy_steps(model, STEPS):
            with counter:
                optimizer.step()
    return Count(counter.operations / STEPS, counter.factorisations / STEPS, sum(seconds) / STEPS)


def main(argv: list[str] | None = None) -> None:
    options = Parser(__doc__, device=True, networks=NETWORKS, cases=PENALTIES).start(argv)
    results = Results(options.output / "operations.jsonl", Count, options.device)

    def row(network: str, case: str) -> list[str]:
        found = results.get(f"{network} | {case}", count, network, case, options.device)
        counts = f"{found.operations:.0f}", f"{found.factorisations:.1f}"
        return [network, case, *counts, f"{1e3 * found.planning:.1f}"]

    header = ["network", "case", "operations", "factorisations", "reading and planning, ms"]
    print_table(header, (row(name, case) for name in options.networks for case in options.cases))
