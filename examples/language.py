"""English text that ships with Python, and batches of it for a language model that reads bytes."""

from pydoc_data.topics import topics

import torch
from torch import Tensor, nn

ALPHABET, CONTEXT = 256, 32


def manual() -> str:
    """The language reference behind ``help()``, whose topics share some of their paragraphs."""
    paragraphs = {part: None for topic in topics.values() for part in topic.split("\n\n")}
    return " ".join(word for paragraph in paragraphs for word in paragraph.split())


def encode(text: str) -> Tensor:
    return torch.tensor(list(text.encode()))


def random_rows(tokens: Tensor, count: int, random: torch.Generator) -> Tensor:
    """Each row has a context's worth of consecutive tokens, and the one that follows them."""
    rows = tokens.unfold(0, CONTEXT + 1, 1)
    return rows[torch.randint(len(rows), (count,), generator=random)]


def loss_on(model: nn.Module, rows: Tensor) -> Tensor:
    """The cross-entropy of each next token, under a plain model or one from Hugging Face."""
    output = model(rows[:, :-1])
    logits = getattr(output, "logits", output)
    return nn.functional.cross_entropy(logits.flatten(0, 1), rows[:, 1:].flatten())
