"""What a problem is, how it is run, and the data and losses that several of them share."""

import functools
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from nets import language
from nets.architectures import fashion
from riemann_storm import StoRADARM

#: The mean loss on a random batch of the given size.
Loss = Callable[[int], Tensor]
MakeOptimizer = Callable[[list[nn.Parameter]], torch.optim.Optimizer]


class Problem(NamedTuple):
    model: nn.Module
    loss: Loss
    steps: int
    batch_size: int = 32
    #: What counts at the end, if not the loss.
    score: Loss | None = None
    #: A second model and its loss. It has its own optimizer, and moves first.
    opponent: tuple[nn.Module, Loss] | None = None

    def train(self, make: MakeOptimizer) -> None:
        players = [
            (make([p for p in model.parameters() if p.requires_grad]), loss)
            for model, loss in filter(None, (self.opponent, (self.model, self.loss)))
        ]
        for _ in range(self.steps):
            for optimizer, loss in players:
                optimizer.zero_grad()
                loss(self.batch_size).backward()
                optimizer.step()
        if isinstance(optimizer, StoRADARM):
            optimizer.sparsify()

    def result(self) -> float:
        """The score on 32 batches' worth of samples, which are the same for every run."""
        torch.manual_seed(99)
        return sum((self.score or self.loss)(8 * self.batch_size).item() for _ in range(4)) / 4


PROBLEMS: dict[str, Callable[[], Problem]] = {}


def problem(build: Callable[[], Problem]) -> Callable[[], Problem]:
    PROBLEMS[build.__name__] = build
    return build


def mlp(widths: Sequence[int], activation: Callable[[], nn.Module] = nn.ReLU) -> nn.Sequential:
    layers = [part for pair in pairwise(widths) for part in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


def supervised(
    predict: Callable[[Tensor], Tensor],
    inputs: Tensor,
    targets: Tensor,
    criterion: Callable[[Tensor, Tensor], Tensor] = functional.cross_entropy,
) -> Loss:
    def loss(size: int) -> Tensor:
        chosen = torch.randint(len(inputs), (size,))
        return criterion(predict(inputs[chosen]), targets[chosen])

    return loss


def on_pixels(predict: Callable[[Tensor], Tensor]) -> Loss:
    """Classify Fashion-MNIST from rows of 196 pixels."""
    return supervised(lambda pictures: predict(pictures.flatten(1)), *fashion())


def on_photos(model: nn.Module, side: int = 32) -> Loss:
    """Classify Fashion-MNIST with a model that expects colour pictures."""
    return supervised(
        lambda x: model(functional.interpolate(x, side).expand(-1, 3, -1, -1)), *fashion()
    )


def text(size: int, length: int = 32) -> Tensor:
    return language.windows(language.characters(), size, length, torch.default_generator)


def on_text(predict: Callable[[Tensor], Tensor]) -> Loss:
    return lambda size: language.next_token_loss(predict, text(size, 33))


def trained(build: Callable[[], Problem], rate: float) -> nn.Module:
    """A copy of the problem's model, after training under AdamW."""
    model = build().model
    model.load_state_dict(_trained_weights(build, rate))
    return model


@functools.cache
def _trained_weights(build: Callable[[], Problem], rate: float) -> dict[str, Tensor]:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(7)
        (source := build()).train(lambda parameters: torch.optim.AdamW(parameters, rate))
    return source.model.state_dict()
