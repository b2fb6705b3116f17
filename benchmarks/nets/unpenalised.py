"""Networks with no penalty: our defaults' time to the loss that each tuned rival ends at.

POGO and torch's parametrisation keep the same layers orthogonal as we do. Muon has no constraint.
"""

import argparse
import functools
import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import torch
from harness import GridPoint, Pace, Parser, Results, best_on_grid, print_table
from pogo import POGO
from pogo.base import VectorAdam
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize

from nets.architectures import TASKS, Task
from nets.training import WARM_UP, Kinds, Run, cosine, orthogonal_weights, rates
from riemann_storm import StoRADARM

# Where each search for rates starts, as powers of two: the special kind's under POGO, the
# parametrisation and Muon, and then the other kinds'.
STARTS = {
    "mlp": ((0, -7, -6), (-6, -6)),
    "conv": ((0, -6, -5), (-6, -5)),
    "transformer-48": ((-1, -7, -6), (-8, -6, -7)),
    "recurrent": ((1, -6, -5), (-6, -5, -4)),
    "autoencoder": ((0, -7, -6), (-7, -6)),
    "embeddings": ((-1, -8, -6), (-8, -8, -1)),
}
BETAS = (0.9, 0.99)
# Under cosine decay the last steps gain next to nothing, so this near a final loss counts as there.
TOLERANCE = 0.01
# The loss is looked at whenever the run has grown by this factor. Ours may be this much longer.
GROWTH, PATIENCE = 1.12, 4


class Curve(NamedTuple):
    steps: list[int]
    losses: list[float]

    def steps_to(self, loss: float) -> float:
        return next((n for n, value in zip(*self, strict=True) if value <= loss), math.inf)


def places(model: nn.Module, weights: list[nn.Parameter]) -> list[tuple[nn.Module, str]]:
    return [
        (layer, name)
        for layer in model.modules()
        for name, parameter in layer.named_parameters(recurse=False)
        if any(parameter is weight for weight in weights)
    ]


def store_as_matrices(
    model: nn.Module, weights: list[nn.Parameter], constrain: Callable[[nn.Module, str], object]
) -> list[nn.Parameter]:
    """Let a plain matrix stand behind each weight, even a convolution's, and return those."""
    matrices = []
    for layer, name in places(model, weights):
        weight = getattr(layer, name).detach()
        matrices.append(nn.Parameter(weight.flatten(1).clone()))
        setattr(layer, name, matrices[-1])
        constrain(layer, name)
        if weight.ndim > 2:
            shaped = nn.Unflatten(1, weight.shape[1:])
            parametrize.register_parametrization(layer, name, shaped, unsafe=True)
    return matrices


def with_adamw(
    task: Task,
    model: nn.Module,
    special: list[nn.Parameter],
    make: Callable[[dict], torch.optim.Optimizer],
    powers: GridPoint,
    seed: int,
) -> Run:
    """``make`` builds the special kind's optimizer from its group. AdamW trains the rest."""
    first, *rest = Kinds.of(model, special).groups(powers)
    own, adamw = make(first), torch.optim.AdamW(rest, betas=BETAS, weight_decay=0)
    decays = [cosine(optimizer, task.steps, WARM_UP) for optimizer in (own, adamw)]
    return Run(task, model, adamw, seed, own.step, own.zero_grad, *decays)


def pogo(task: Task, powers: GridPoint, seed: int) -> Run:
    def make(group: dict) -> POGO:
        groups = [{"params": [p], "rows": len(p) ** 2 <= p.numel()} for p in group["params"]]
        return POGO(groups, VectorAdam(BETAS), group["lr"], flatten_fn=lambda p: p.flatten(1)[None])

    model = task.model(seed)
    return with_adamw(task, model, orthogonal_weights(model), make, powers, seed)


def parametrised(task: Task, powers: GridPoint, seed: int) -> Run:
    """With the Cayley map, which is mostly the quickest of torch's three at these sizes."""

    def loss(*arguments: object) -> Tensor:
        with parametrize.cached():
            return task.loss(*arguments)

    def make(group: dict) -> torch.optim.AdamW:
        return torch.optim.AdamW([group], betas=BETAS, weight_decay=0)

    model = task.model(seed)
    constrain = functools.partial(parametrizations.orthogonal, orthogonal_map="cayley")
    special = store_as_matrices(model, orthogonal_weights(model), constrain)
    return with_adamw(task._replace(loss=loss), model, special, make, powers, seed)


def muon(task: Task, powers: GridPoint, seed: int) -> Run:
    """As its authors advise, Muon gets every matrix but the tables and the output layer."""
    model = task.model(seed, orthogonal=False)
    hidden = Kinds.of(model, []).matrices[:-1]
    special = store_as_matrices(model, hidden, lambda *_: None)
    return with_adamw(
        task, model, special, lambda group: torch.optim.Muon([group], weight_decay=0), powers, seed
    )


def our_run(task: Task, seed: int) -> Run:
    model = task.model(seed)
    return Run(task, model, StoRADARM(model.parameters(), model=model), seed)


RIVALS = {"POGO": pogo, "parametrisation": parametrised, "Muon": muon}


def follow(run: Run, first: float, last: int, goal: float = -math.inf) -> Curve:
    """The loss from step ``first`` on, until step ``last`` or until it is down to ``goal``."""
    curve, due = Curve([], []), first
    while run.steps < last and math.isinf(curve.steps_to(goal)):
        curve.losses.append(run.train(min(due, last)).outcome().loss)
        curve.steps.append(run.steps)
        due *= GROWTH
    return curve


class Race:
    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.name, self.task, self.seeds = name, TASKS[name], range(options.starts)
        self.curves = Results(options.output / "unpenalised_networks.jsonl", Curve)
        self.paces = Results(options.output / "unpenalised_paces.jsonl", Pace)
        self.powers = {rival: self.tuned(rival) for rival in options.rivals}

    def tuned(self, rival: str) -> GridPoint:
        special, rest = STARTS[self.name]

        def final(powers: GridPoint) -> Curve:
            return follow(RIVALS[rival](self.task, powers, 0), self.task.steps, self.task.steps)

        def score(powers: GridPoint) -> float:
            key = f"{self.name} | tuning {rival} | {powers}"
            return self.curves.rival(key, final, powers).losses[-1]

        return best_on_grid(score, (special[list(RIVALS).index(rival)], *rest))

    def theirs(self, rival: str, seed: int) -> Curve:
        powers, steps = self.powers[rival], self.task.steps
        return self.curves.rival(
            f"{self.name} | {rival} | {powers} | {seed}",
            lambda: follow(RIVALS[rival](self.task, powers, seed), steps / 2, steps),
        )

    def goal(self, rival: str, seed: int) -> float:
        return (1 + TOLERANCE) * self.theirs(rival, seed).losses[-1]

    def step_ratio(self, rival: str, seed: int) -> float:
        """Our steps to the rival's goal, over its own."""
        goal, steps = self.goal(rival, seed), self.task.steps
        curve = self.curves.get(
            f"{self.name} | ours | against {rival} | {seed}",
            lambda: follow(our_run(self.task, seed), steps / 4, PATIENCE * steps, goal),
        )
        return curve.steps_to(goal) / self.theirs(rival, seed).steps_to(goal)

    def pace(self, rival: str) -> Pace:
        runs = our_run(self.task, 0), RIVALS[rival](self.task, self.powers[rival], 0)
        return Pace.of(*(lambda run=run: run.train(run.steps + 1) for run in runs))

    def row(self, rival: str) -> list[str]:
        pace = self.paces.get(f"{self.name} | {rival}", self.pace, rival)
        cost = pace.ours / pace.rival
        loss = statistics.mean(self.theirs(rival, seed).losses[-1] for seed in self.seeds)
        steps = statistics.median(self.step_ratio(rival, seed) for seed in self.seeds)
        ratios = (f"{ratio:.2f}" for ratio in (cost, steps, cost * steps))
        return [self.name, rival, rates(self.powers[rival]), f"{loss:.4g}", *ratios]


def main(argv: list[str] | None = None) -> None:
    options = Parser(__doc__, starts=3, networks=STARTS, rivals=RIVALS).start(argv)
    header = ["network", "rival", "its rates", "its loss"]
    header += [
        "our time for a step / its",
        "our steps to its loss / its",
        "our time to its loss / its",
    ]
    races = (Race(name, options) for name in options.networks)
    print_table(header, (race.row(rival) for race in races for rival in options.rivals))
