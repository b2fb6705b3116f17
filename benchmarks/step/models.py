"""A step's time and peak memory on the shapes of ResNet-50 and GPT-2, beside two rivals.

The gradients are ready-made noise in float32. In the orthogonal case every hidden matrix is on the
Stiefel manifold, and has an L1 penalty on our side only. AdamW has neither. Memory is measured on
an accelerator only, and includes the state.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
import torchvision
from harness import Parser, Results, median_times, peak_allocated, print_table, repeated
from torch import Tensor, nn

from riemann_storm import L1, StoRADARM
from riemann_storm.geometry import OrthogonalWeight

import geoopt


class Shape(NamedTuple):
    sides: tuple[int, ...]
    #: Whether it is a layer's matrix, other than an embedding or the classifier.
    is_hidden: bool


def resnet50() -> list[Shape]:
    with torch.device("meta"):
        return [Shape(p.shape, p.ndim == 4) for p in torchvision.models.resnet50().parameters()]


def gpt2(width: int = 768) -> list[Shape]:
    tables = [Shape((rows, width), False) for rows in (50257, 1024)]
    norm = [Shape((width,), False)] * 2
    block = 2 * norm
    for inputs, outputs in [(1, 3), (1, 1), (1, 4), (4, 1)]:
        block += [Shape((inputs * width, outputs * width), True), Shape((outputs * width,), False)]
    return tables + 12 * block + norm


MODELS = {"ResNet-50": resnet50, "GPT-2": gpt2}
CASES = FREE, ORTHOGONAL = "free", "orthogonal"
OPTIMIZERS = OURS, ADAMW, RIEMANNIAN_ADAM = "StoRADARM", "fused AdamW", "RiemannianAdam"
# The different gradients that a run cycles through, and the offset of each in one array of noise.
_GRADIENTS, _OFFSET = 64, 256


class Costs(NamedTuple):
    """One figure for each of ``OPTIMIZERS``."""

    seconds: list[float]
    #: Over the size of the weights.
    memory: list[float]


def parameter(shape: Shape, name: str, case: str, device: torch.device) -> Tensor:
    values = 0.02 * torch.randn(shape.sides, device=device)
    if case == FREE or name == ADAMW or not shape.is_hidden:
        return nn.Parameter(values)
    matrix = values.flatten(1)
    is_wide = matrix.shape[0] < matrix.shape[1]
    tall = torch.linalg.qr(matrix.T if is_wide else matrix).Q.contiguous()
    if name == RIEMANNIAN_ADAM:  # It takes tall matrices only, and this is its fastest manifold.
        return geoopt.ManifoldParameter(tall, manifold=geoopt.EuclideanStiefel())
    matrix.copy_(tall.T if is_wide else tall)
    return geoopt.ManifoldParameter(values, manifold=OrthogonalWeight(values.ndim))


def stepper(
    shapes: list[Shape], name: str, case: str, noise: Tensor, fused: bool | None
) -> Callable[[], None]:
    weights = [parameter(shape, name, case, noise.device) for shape in shapes]
    if name == OURS:
        hidden, rest = (
            [p for p, shape in zip(weights, shapes, strict=True) if shape.is_hidden == wanted]
            for wanted in (True, False)
        )
        penalty = L1(1e-4) if case == ORTHOGONAL else None
        optimizer = StoRADARM(
            [{"params": hidden, "penalty": penalty}, {"params": rest}], fused=fused
        )
    elif name == ADAMW:
        optimizer = torch.optim.AdamW(weights, fused=True)
    else:
        optimizer = geoopt.optim.RiemannianAdam(weights)

    def gradients(start: int) -> list[Tensor]:
        sizes = [p.numel() for p in weights]
        pieces = noise[start : start + sum(sizes)].split(sizes)
        return [piece.view(p.shape) for piece, p in zip(pieces, weights, strict=True)]

    stream = itertools.cycle([gradients(_OFFSET * index) for index in range(_GRADIENTS)])

    def step() -> None:
        for weight, gradient in zip(weights, next(stream), strict=True):
            weight.grad = gradient
        optimizer.step()

    return step


def measure(
    shapes: list[Shape], case: str, steps: int, device: torch.device, fused: bool | None
) -> Costs:
    torch.manual_seed(0)
    size = sum(math.prod(shape.sides) for shape in shapes)
    noise = 1e-3 * torch.randn(size + _OFFSET * _GRADIENTS, device=device)
    runs, memory = {}, []
    for name in OPTIMIZERS:
        # The libraries take their workspace in this run, so that it does not count.
        repeated(
            stepper([next(s for s in shapes if s.is_hidden)], name, case, noise, False), 2, device
        )
        step = stepper(shapes, name, case, noise, fused)
        runs[name] = partial(repeated, step, steps, device)
        peak = math.nan if device.type == "cpu" else peak_allocated(device, runs[name])
        memory.append(peak / (size * noise.itemsize))
    seconds = median_times(runs, seconds=steps / 20, rounds=3)
    return Costs([seconds[name] / steps for name in OPTIMIZERS], memory)


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__, device=True, models=MODELS, cases=CASES)
    parser.add_argument("--tiny", action="store_true", help="a few small parameters, as a test")
    parser.add_argument("--fused", action="store_const", const=True, help="pass fused=True")
    options = parser.start(argv)
    results = Results(options.output / "models.jsonl", Costs, options.device)

    def row(model: str, case: str) -> list[str]:
        shapes, steps = MODELS[model](), 30  # Some of our work comes only every ten steps.
        if options.tiny:
            shapes = [s._replace(sides=[min(n, 12) for n in s.sides]) for s in shapes[:8]]
            model, steps = f"tiny {model}", 1
        key = f"{model} | {case}" + (" | fused" if options.fused else "")
        costs = results.get(key, measure, shapes, case, steps, options.device, options.fused)
        times = [f"{1e3 * seconds:.1f}" for seconds in costs.seconds]
        return [model, case, *times, *(f"{peak:.2f}" for peak in costs.memory)]

    header = [f"{name}, {unit}" for unit in ("ms", "memory") for name in OPTIMIZERS]
    rows = itertools.starmap(row, itertools.product(options.models, options.cases))
    print_table(["shapes", "weights", *header], rows)
