"""The time of one step, over that of POGO, geoopt's RiemannianAdam and torch's Muon.

Gradients are ready-made, so only the optimizers are timed.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from harness import Pace, Parser, Results, positive, print_table
from nets.architectures import TASKS
from nets.training import others
from pogo import POGO
from pogo.base import VectorAdam
from torch import Tensor, nn

from riemann_storm import L1, StoRADARM, make_orthogonal
from step import operations

import geoopt

# The number of parameters, and the shape of each.
SHAPES = [(1, (1000, 15)), (1, (4096, 64)), (1, (512, 512)), (48, (64, 16)), (1, (20000, 3, 3))]
BATCHES = 4


def stepper(
    optimizer: torch.optim.Optimizer, parameters: Sequence[Tensor], batches: list[list[Tensor]]
) -> Callable[[], None]:
    pairs = [zip(parameters, batch, strict=True) for batch in batches]
    stream = itertools.cycle([[torch.empty_like(p).copy_(g) for p, g in batch] for batch in pairs])

    def step() -> None:
        for parameter, gradient in zip(parameters, next(stream), strict=True):
            parameter.grad = gradient
        optimizer.step()

    return step


def pca_gradient(x: Tensor) -> Tensor:
    batch = torch.randn(*x.shape[:-2], 2 * x.shape[-1], x.shape[-2])
    return -batch.mT @ (batch @ x)


def on_pca(
    count: int, shape: tuple[int, ...], rival: str, seconds: float, device: torch.device
) -> Pace:
    """Against POGO with no penalty, or against RiemannianAdam with L1 on our side only."""
    torch.manual_seed(0)
    points = [geoopt.EuclideanStiefel().random(*shape) for _ in range(count)]
    batches = [[pca_gradient(x.data) for x in points] for _ in range(BATCHES)]
    own, theirs = (
        [
            geoopt.ManifoldParameter(x.data.to(device, copy=True), manifold=x.manifold)
            for x in points
        ]
        for _ in "ab"
    )
    if rival == "POGO":  # it takes batches of wide matrices, which is the same memory layout

        def wide(x: Tensor) -> Tensor:
            return x.data.mT.reshape(-1, shape[-1], shape[-2]).contiguous()

        theirs = [nn.Parameter(wide(x)) for x in theirs]
        other = stepper(
            POGO(theirs, VectorAdam(), 0.01), theirs, [[*map(wide, b)] for b in batches]
        )
    else:
        other = stepper(geoopt.optim.RiemannianAdam(theirs, 0.01), theirs, batches)
    optimizer = StoRADARM(own, penalty=None if rival == "POGO" else L1(0.1))
    return Pace.of(stepper(optimizer, own, batches), other, seconds, device)


def on_network(name: str, seconds: float, device: torch.device) -> Pace:
    """All of a network's matrices. Muon has neither their constraints nor their penalty."""
    task = TASKS[name]
    model, random = task.model(0), torch.Generator().manual_seed(0)
    penalised = task.penalised(model)
    rest = [p for p in others(model, penalised) if p.ndim > 1]
    own = penalised + rest
    losses = (task.loss(model, task.batch_size, random) for _ in range(4 * BATCHES))
    batches = [list(torch.autograd.grad(loss, own)) for loss in losses]
    batches += [[-g for g in batch] for batch in batches]  # or the weights would grow for ever
    random_order = torch.randperm(len(batches), generator=random)
    batches = [batches[index] for index in random_order]
    model.to(device)
    optimizer = StoRADARM([{"params": penalised, "penalty": L1(task.strength)}, {"params": rest}])
    theirs = [nn.Parameter(p.detach().flatten(1).clone()) for p in own]
    muon = stepper(torch.optim.Muon(theirs), theirs, [[g.flatten(1) for g in b] for b in batches])
    return Pace.of(stepper(optimizer, own, batches), muon, seconds, device)


def on_transformer(case: str, seconds: float, device: torch.device) -> Pace:
    """A layer of width 384 under noise, against the same with orthogonal weights and no penalty."""

    def steps(case: str) -> Callable[[], None]:
        torch.manual_seed(0)
        own = list((model := operations.transformer(1).to(device)).parameters())
        batches = [[1e-3 * torch.randn_like(p) for p in own] for _ in range(4 * BATCHES)]
        batches += [[-g for g in batch] for batch in batches]
        return stepper(operations.optimizer_for(model, case), own, batches)

    return Pace.of(steps(case), steps("orthogonal"), seconds, device)


def _mlp() -> list[dict]:
    layers = [nn.Linear(*size) for size in itertools.pairwise((196, 96, 48, 10))]
    hidden = [make_orthogonal(layer).weight for layer in layers[:2]]
    return [
        {"params": hidden, "penalty": L1(1e-3)},
        {"params": others(nn.ModuleList(layers), hidden)},
    ]


def _large_matrices() -> list[dict]:
    shapes = [(768, 768)] * 8 + [(3072, 768)] * 4
    return [{"params": [nn.Parameter(torch.randn(shape) / 30) for shape in shapes]}]


def _table_gradient(table: Tensor) -> Tensor:
    """A batch uses a twentieth of the rows, and no batch uses the even ones."""
    is_used = (torch.rand(len(table)) < 0.1) & (torch.arange(len(table)) % 2 == 1)
    return torch.randn(table.shape) * is_used[:, None]


class Noisy(NamedTuple):
    """Parameters that get noise for a gradient."""

    groups: Callable[[], list[dict]]
    rival: type[torch.optim.Optimizer]
    gradient: Callable[[Tensor], Tensor] = lambda p: torch.randn(p.shape)
    #: Enough that the noise does not seem to persist.
    batches: int = 8 * BATCHES


NOISY = {
    "MLP with L1": Noisy(_mlp, geoopt.optim.RiemannianAdam),
    "table of 4096 x 32": Noisy(
        lambda: [{"params": [nn.Embedding(4096, 32).weight]}],
        geoopt.optim.RiemannianAdam,
        _table_gradient,
    ),
    "14 million free weights": Noisy(_large_matrices, torch.optim.AdamW, batches=2 * BATCHES),
}


def on_noise(name: str, seconds: float, device: torch.device) -> Pace:
    torch.manual_seed(0)
    case = NOISY[name]
    groups, twins = case.groups(), case.groups()
    own, theirs = ([p for group in side for p in group["params"]] for side in (groups, twins))
    batches = [list(map(case.gradient, own)) for _ in range(case.batches)]
    batches += [[-g for g in batch] for batch in batches]
    for parameter in own + theirs:
        parameter.data = parameter.data.to(device)
    ours, rival = StoRADARM(groups), case.rival(theirs)
    steps = stepper(ours, own, batches), stepper(rival, theirs, batches)
    return Pace.of(*steps, seconds, device)


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__, device=True, tables=("pca", "noise", "networks", "transformer"))
    parser.add_argument("--seconds", type=float, default=1.5, help="for each figure")
    parser.add_argument("--threads", type=positive, default=1)
    options = parser.start(argv)
    results = Results(options.output / "step_cost.jsonl", Pace, options.device)

    def cells(name: str, measure: Callable[..., Pace], *arguments: object) -> list[str]:
        key = f"{name} | {options.threads}"
        cost = results.get(key, measure, *arguments, options.seconds, options.device)
        return [f"{1e3 * cost.ours:.2f}", f"{cost.ours / cost.rival:.2f}"]

    def row(count: int, shape: tuple[int, ...]) -> list[str]:
        label = " x ".join(map(str, shape)) if count == 1 else f"{count} of {shape[0]} x {shape[1]}"
        pogo, adam = (cells(f"{label} | {r}", on_pca, count, shape, r) for r in ("POGO", "Adam"))
        return [label, *pogo, *adam]

    tables = {
        "pca": (
            ["matrices", "no penalty, ms", "over POGO", "with L1, ms", "over RiemannianAdam"],
            itertools.starmap(row, SHAPES),
        ),
        "noise": (
            ["parameters", "rival", "ms", "over the rival"],
            (
                [name, own.rival.__name__, *cells(name, on_noise, name)]
                for name, own in NOISY.items()
            ),
        ),
        "networks": (
            ["network", "ms", "over Muon"],
            ([name, *cells(name, on_network, name)] for name in TASKS),
        ),
        "transformer": (
            ["transformer layer", "ms", "over no penalty"],
            ([case, *cells(case, on_transformer, case)] for case in ("L1", "zeros held")),
        ),
    }
    for name in options.tables:
        print_table(*tables[name])
