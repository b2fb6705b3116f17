"""One training run of a benchmark network, by us or by a rival."""

import contextlib
import math
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from harness import GridPoint
from torch import nn

from nets.architectures import Task, accuracy_on_test_images, classification
from riemann_storm import StoRADARM

WARM_UP = 30
# The batches on which BatchNorm's statistics are renewed, after finishing at an average.
_RENEWAL = 30
# The final loss is that of this many batches, which are the same for every run.
_EVALUATION = (4, 32)


class Outcome(NamedTuple):
    objective: float
    loss: float
    zeros: float
    seconds: float
    steps: int
    #: On the test images, for a classifier at the end of its usual run.
    accuracy: float = math.nan


def accuracies(*outcomes: Outcome) -> str:
    is_known = not math.isnan(outcomes[0].accuracy)
    return ", ".join(f"{outcome.accuracy:.1%}" for outcome in outcomes) if is_known else ""


def mean_of(outcomes: Iterable[Outcome]) -> Outcome:
    return Outcome(*map(statistics.fmean, zip(*outcomes, strict=True)))


def cosine(optimizer: torch.optim.Optimizer, steps: int, warm_up: int = 1) -> Callable[[], None]:
    def factor(step: int) -> float:
        return min((step + 1) / warm_up, (1 + math.cos(math.pi * step / steps)) / 2)

    return torch.optim.lr_scheduler.LambdaLR(optimizer, factor).step


def others(model: nn.Module, taken: Sequence[nn.Parameter]) -> list[nn.Parameter]:
    return [p for p in model.parameters() if not any(p is q for q in taken)]


class Kinds(NamedTuple):
    """The kinds of parameter for which a rival gets separate rates."""

    special: list[nn.Parameter]
    matrices: list[nn.Parameter]
    vectors: list[nn.Parameter]
    tables: list[nn.Parameter]

    @classmethod
    def of(cls, model: nn.Module, special: Sequence[nn.Parameter]) -> "Kinds":
        tables = [layer.weight for layer in model.modules() if isinstance(layer, nn.Embedding)]
        tables += [p for name, p in model.named_parameters() if name == "positions"]
        rest = others(model, [*special, *tables])
        matrices, vectors = [p for p in rest if p.ndim > 1], [p for p in rest if p.ndim <= 1]
        return cls(list(special), matrices, vectors, tables)

    def groups(self, powers: GridPoint) -> list[dict[str, object]]:
        """A group for each kind that the model has, with that power of two as its rate."""
        pairs = zip(filter(None, self), powers, strict=True)
        return [{"params": parameters, "lr": 2.0**power} for parameters, power in pairs]


def rates(powers: GridPoint) -> str:
    return ", ".join(f"{2.0**power:.2g}" for power in powers)


def orthogonal_weights(model: nn.Module) -> list[nn.Parameter]:
    return [p for p in model.parameters() if hasattr(p, "manifold")]


def ours(task: Task, model: nn.Module, penalty: object, lr: float = 1.0) -> StoRADARM:
    weights = task.penalised(model)
    groups = [{"params": weights, "penalty": penalty}, {"params": others(model, weights)}]
    return StoRADARM(groups, lr, model=model)


class Run:
    """``after_step`` are schedulers and the like. A rival has ``strength`` in its loss."""

    def __init__(
        self,
        task: Task,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        seed: int,
        *after_step: Callable[[], object],
        strength: float = 0.0,
    ) -> None:
        self.task, self.model, self.optimizer, self.strength = task, model, optimizer, strength
        self.after_step, self.random = after_step, torch.Generator().manual_seed(seed)
        self.steps, self.seconds = 0, 0.0
        self._loss(model, 1, 2)  # loads the data, off the clock

    def train(self, steps: float = math.inf, seconds: float = math.inf) -> "Run":
        """Go on until the run has taken either this many steps or this many seconds."""
        weights = self.task.penalised(self.model)
        in_loss = self.strength and not isinstance(self.optimizer, StoRADARM)
        while self.steps < steps and self.seconds < seconds:
            began = time.perf_counter()
            self.optimizer.zero_grad()
            loss = self.task.loss(self.model, self.task.batch_size, self.random)
            if in_loss:
                loss = loss + self.strength * sum(weight.abs().sum() for weight in weights)
            loss.backward()
            self.optimizer.step()
            for action in self.after_step:
                action()
            self.steps += 1
            self.seconds += time.perf_counter() - began
        return self

    def outcome(self) -> Outcome:
        """If the optimizer is ours, this scores the finished model. Finishing is on the clock."""
        is_ours, began = isinstance(self.optimizer, StoRADARM), time.perf_counter()
        with self.optimizer.preview() if is_ours else contextlib.nullcontext():
            if is_ours:
                self.renew_statistics()
            seconds = self.seconds + time.perf_counter() - began
            count, factor = _EVALUATION
            loss = self._loss(self.model, count, factor * self.task.batch_size)
            weights = torch.cat([w.detach().flatten() for w in self.task.penalised(self.model)])
            is_tested = self.task.loss is classification and self.steps == self.task.steps
            accuracy = accuracy_on_test_images(self.model) if is_tested else math.nan
        objective = loss + self.strength * weights.abs().sum().item()
        zeros = (weights == 0).float().mean().item()
        return Outcome(objective, loss, zeros, seconds, self.steps, accuracy)

    @torch.no_grad()
    def renew_statistics(self) -> None:
        if any(isinstance(layer, nn.BatchNorm2d) for layer in self.model.modules()):
            random = torch.Generator().manual_seed(self.steps)
            for _ in range(_RENEWAL):
                self.task.loss(self.model, self.task.batch_size, random)

    @torch.no_grad()
    def _loss(self, model: nn.Module, count: int, size: int) -> float:
        random = torch.Generator().manual_seed(99)
        total = sum(self.task.loss(model.eval(), size, random).item() for _ in range(count))
        model.train()
        return total / count
