"""English text that ships with Python, and a small transformer that predicts its characters."""

import functools
import re
from collections import Counter
from collections.abc import Sequence
from pydoc_data.topics import topics

import torch
from torch import Tensor, nn
from torch.nn import functional

from riemann_storm import make_orthogonal

ALPHABET = 96
CONTEXT = 32
HEADS = 4


@functools.cache
def manual() -> str:
    """The language reference behind ``help()``, with each paragraph once."""
    paragraphs = "\n".join(topics[name] for name in sorted(topics)).split("\n\n")
    return re.sub(r"\s+", " ", " ".join(dict.fromkeys(paragraphs)))


def by_frequency(tokens: Sequence[str], size: int) -> Tensor:
    """Each token's rank among the ``size - 1`` commonest, from 1. The others get 0."""
    ranks = {token: n for n, (token, _) in enumerate(Counter(tokens).most_common(size - 1), 1)}
    return torch.tensor([ranks.get(token, 0) for token in tokens])


@functools.cache
def characters() -> Tensor:
    return by_frequency(manual(), ALPHABET)


def windows(tokens: Tensor, count: int, length: int, random: torch.Generator) -> Tensor:
    """``count`` random runs of ``length`` consecutive tokens."""
    starts = torch.randint(len(tokens) - length, (count, 1), generator=random)
    return tokens[starts + torch.arange(length)]


def next_token_loss(model: nn.Module, batch: Tensor) -> Tensor:
    return functional.cross_entropy(model(batch[:, :-1]).flatten(0, 1), batch[:, 1:].flatten())


class Layer(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.before_attention, self.before_mlp = nn.LayerNorm(width), nn.LayerNorm(width)
        self.query, self.key, self.value, self.out = (
            nn.Linear(width, width, bias=False) for _ in range(4)
        )
        self.up, self.down = nn.Linear(width, 4 * width), nn.Linear(4 * width, width)

    def forward(self, x: Tensor) -> Tensor:
        normed = self.before_attention(x)
        heads = (
            projection(normed).unflatten(-1, (HEADS, -1)).transpose(1, 2)
            for projection in (self.query, self.key, self.value)
        )
        mixed = functional.scaled_dot_product_attention(*heads, is_causal=True)
        x = x + self.out(mixed.transpose(1, 2).flatten(2))
        return x + self.down(functional.gelu(self.up(self.before_mlp(x))))


class Transformer(nn.Module):
    """With ``orthogonal``, each layer's value and up projections are constrained."""

    def __init__(self, width: int, orthogonal: bool = True, depth: int = 2) -> None:
        super().__init__()
        self.embedding = nn.Embedding(ALPHABET, width)
        nn.init.normal_(self.embedding.weight, std=0.02)
        self.positions = nn.Parameter(0.02 * torch.randn(CONTEXT, width))
        self.layers = nn.Sequential(*(Layer(width) for _ in range(depth)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, ALPHABET))
        for layer in self.layers if orthogonal else ():
            make_orthogonal(layer.value)
            make_orthogonal(layer.up)

    def mlp_weights(self) -> list[nn.Parameter]:
        return [linear.weight for layer in self.layers for linear in (layer.up, layer.down)]

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.embedding(tokens) + self.positions[: tokens.shape[1]]
        return self.head(self.layers(x))
