"""The networks of the benchmarks, each with its data, its loss and its penalised weights."""

import functools
import gzip
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from nets import language
from riemann_storm import make_orthogonal

FASHION_FOLDER = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))
WORDS, COMMON_WORDS, WORD_CONTEXT = 4096, 256, 3

Constrain = Callable[..., nn.Module]


class Task(NamedTuple):
    #: Builds the model, given ``make_orthogonal`` or a function that leaves layers alone.
    build: Callable[[Constrain, int], nn.Module]
    width: int
    #: The loss on a random batch of the given size.
    loss: Callable[[nn.Module, int, torch.Generator], Tensor]
    penalised: Callable[[nn.Module], list[nn.Parameter]]
    strength: float
    steps: int
    batch_size: int

    def model(self, seed: int, orthogonal: bool = True) -> nn.Module:
        torch.manual_seed(seed)
        return self.build(make_orthogonal if orthogonal else lambda layer, *_: layer, self.width)

    def twice_as_wide(self) -> "Task":
        return self._replace(width=2 * self.width)


@functools.cache
def fashion(part: str = "train", side: int = 14) -> tuple[Tensor, Tensor]:
    """Fashion-MNIST's training images, or with "t10k" its test images, with their classes."""

    def read(name: str, header: int) -> Tensor:
        path = FASHION_FOLDER / f"{part}-{name}-ubyte.gz"
        if not path.exists():
            sys.exit(
                f"{path} is missing. Install Debian's dataset-fashion-mnist, or set "
                "FASHION_MNIST to a folder with the data set's .gz files."
            )
        return torch.tensor(np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8)[header:])

    pictures = functional.avg_pool2d(read("images-idx3", 16).view(-1, 1, 28, 28) / 255, 28 // side)
    return (pictures - 0.29) / 0.32, read("labels-idx1", 8).long()


@functools.cache
def words() -> Tensor:
    return language.by_frequency(re.findall(r"\w+|\S", language.manual()), WORDS)


def fashion_batch(size: int, random: torch.Generator) -> tuple[Tensor, Tensor]:
    pictures, classes = fashion()
    chosen = torch.randint(len(pictures), (size,), generator=random)
    return pictures[chosen], classes[chosen]


def classification(model: nn.Module, size: int, random: torch.Generator) -> Tensor:
    pictures, classes = fashion_batch(size, random)
    return functional.cross_entropy(model(pictures), classes)


@torch.no_grad()
def accuracy_on_test_images(model: nn.Module) -> float:
    pictures, classes = fashion("t10k")
    guesses = torch.cat([model.eval()(part).argmax(1) for part in pictures.split(500)])
    model.train()
    return (guesses == classes).float().mean().item()


def reconstruction(model: nn.Module, size: int, random: torch.Generator) -> Tensor:
    pictures, _ = fashion_batch(size, random)
    return functional.mse_loss(model(pictures), pictures.flatten(1))


def next_character(model: nn.Module, size: int, random: torch.Generator) -> Tensor:
    batch = language.windows(language.characters(), size, language.CONTEXT + 1, random)
    return language.next_token_loss(model, batch)


def next_word(model: nn.Module, size: int, random: torch.Generator) -> Tensor:
    """Every word is an input, but the rare ones count as one class of the target."""
    batch = language.windows(words(), size, WORD_CONTEXT + 1, random)
    return functional.cross_entropy(model(batch[:, :-1]), batch[:, -1].clamp(max=COMMON_WORDS - 1))


def mlp(constrain: Constrain, width: int) -> nn.Module:
    first, second = constrain(nn.Linear(196, width)), constrain(nn.Linear(width, width // 2))
    return nn.Sequential(
        nn.Flatten(), first, nn.ReLU(), second, nn.ReLU(), nn.Linear(width // 2, 10)
    )


class Residual(nn.Sequential):
    def __init__(self, channels: int, constrain: Constrain) -> None:
        def normalised_convolution() -> tuple[nn.Module, nn.Module]:
            convolution = nn.Conv2d(channels, channels, 3, padding=1, bias=False)
            return constrain(convolution), nn.BatchNorm2d(channels)

        super().__init__(*normalised_convolution(), nn.ReLU(), *normalised_convolution())

    def forward(self, x: Tensor) -> Tensor:
        return (x + super().forward(x)).relu()


def conv(constrain: Constrain, width: int) -> nn.Module:
    layers: list[nn.Module] = []
    for inputs, outputs in ((1, width), (width, 2 * width)):
        layers += [nn.Conv2d(inputs, outputs, 3, 2, 1), nn.ReLU(), Residual(outputs, constrain)]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(2 * width, 10))


def transformer(constrain: Constrain, width: int) -> nn.Module:
    return language.Transformer(width, orthogonal=constrain is make_orthogonal)


class Recurrent(nn.Module):
    def __init__(self, constrain: Constrain, width: int) -> None:
        super().__init__()
        self.embedding = nn.Embedding(language.ALPHABET, 24)
        self.cell = constrain(nn.GRU(24, width, batch_first=True), "weight_hh_l0")
        self.head = nn.Linear(width, language.ALPHABET)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.cell(self.embedding(tokens))[0])


def autoencoder(constrain: Constrain, width: int) -> nn.Module:
    encoder = [constrain(nn.Linear(196, width)), nn.GELU(), nn.Linear(width, 16)]
    decoder = [constrain(nn.Linear(16, width)), nn.GELU(), nn.Linear(width, 196)]
    return nn.Sequential(nn.Flatten(), *encoder, *decoder)


def embeddings(constrain: Constrain, width: int) -> nn.Module:
    hidden = constrain(nn.Linear(WORD_CONTEXT * width, 2 * width))
    head = nn.Linear(2 * width, COMMON_WORDS)
    return nn.Sequential(nn.Embedding(WORDS, width), nn.Flatten(), hidden, nn.GELU(), head)


def matrices(model: nn.Module) -> list[nn.Parameter]:
    """Every weight with two or more axes, except those of embedding tables."""
    layers = (layer for layer in model.modules() if not isinstance(layer, nn.Embedding))
    return [p for layer in layers for p in layer.parameters(recurse=False) if p.ndim > 1]


def _transformer_task(width: int, steps: int) -> Task:
    return Task(
        transformer, width, next_character, language.Transformer.mlp_weights, 2e-5, steps, 16
    )


TASKS = {
    "mlp": Task(mlp, 96, classification, matrices, 1e-3, 2000, 48),
    "conv": Task(conv, 16, classification, matrices, 5e-4, 800, 48),
    "transformer-48": _transformer_task(48, 800),
    "transformer-96": _transformer_task(96, 2500),
    "recurrent": Task(Recurrent, 64, next_character, matrices, 5e-5, 800, 16),
    "autoencoder": Task(autoencoder, 96, reconstruction, matrices, 2e-5, 2000, 48),
    "embeddings": Task(embeddings, 32, next_word, matrices, 5e-5, 2000, 128),
}
