"""One training run of a benchmark network, by us or by a rival."""

import copy
import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from architectures import Task
from torch import nn

from riemann_storm import StoRADARM

WARM_UP = 30
# The final loss is that of this many batches, which are the same for every run.
_EVALUATION = (4, 32)


class Outcome(NamedTuple):
    objective: float
    loss: float
    zeros: float
    seconds: float
    steps: int


def cosine(optimizer: torch.optim.Optimizer, steps: int, warm_up: int = 1) -> Callable[[], None]:
    def factor(step: int) -> float:
        return min((step + 1) / warm_up, (1 + math.cos(math.pi * step / steps)) / 2)

    return torch.optim.lr_scheduler.LambdaLR(optimizer, factor).step


def others(model: nn.Module, taken: Sequence[nn.Parameter]) -> list[nn.Parameter]:
    return [p for p in model.parameters() if not any(p is q for q in taken)]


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
        task.loss(copy.deepcopy(model), 2, torch.Generator())  # loads the data, off the clock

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

    @torch.no_grad()
    def outcome(self) -> Outcome:
        """Score a copy, after ``sparsify()`` on the clock if the optimizer is ours."""
        seconds = self.seconds
        if isinstance(self.optimizer, StoRADARM):
            model, optimizer = copy.deepcopy((self.model, self.optimizer))
            began = time.perf_counter()
            optimizer.sparsify()
            seconds += time.perf_counter() - began
        else:
            model = copy.deepcopy(self.model)
        (count, factor), random = _EVALUATION, torch.Generator().manual_seed(99)
        size = factor * self.task.batch_size
        loss = sum(self.task.loss(model.eval(), size, random).item() for _ in range(count)) / count
        weights = torch.cat([weight.flatten() for weight in self.task.penalised(model)])
        objective = loss + self.strength * weights.abs().sum().item()
        return Outcome(objective, loss, (weights == 0).float().mean().item(), seconds, self.steps)
