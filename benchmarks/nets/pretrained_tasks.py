"""Pretrained models from the Hugging Face hub, each with a new task.

A task numbers its examples. The first ones are for training, and the last ones are held out.
"""

import csv
import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
import transformers
from harness import GridPoint
from torch import Tensor, nn
from torch.nn import functional

from nets import language
from nets.architectures import fashion


class Setup(NamedTuple):
    model: nn.Module
    #: The parameters that start at random.
    head: list[nn.Parameter]
    #: Takes the numbers of some examples, and returns their mean loss and accuracy.
    score: Callable[[Tensor], tuple[Tensor, Tensor]]
    examples: int


class FineTune(NamedTuple):
    #: Takes the folder with the Banking77 files.
    build: Callable[[Path], Setup]
    steps: int
    batch_size: int
    held_out: int
    #: Where the search for AdamW's rates starts: a power of 2 for the body, and of 4 for the head.
    start: GridPoint
    is_kept_out_of_tuning: bool = False


def _class_scores(logits: Tensor, classes: Tensor) -> tuple[Tensor, Tensor]:
    return functional.cross_entropy(logits, classes), (logits.argmax(1) == classes).float().mean()


def _on_images(model: nn.Module, head: nn.Module, side: int) -> Setup:
    pictures, classes = fashion(side=28)

    def score(rows: Tensor) -> tuple[Tensor, Tensor]:
        resized = functional.interpolate(pictures[rows], side, mode="bilinear")
        output = model(resized.expand(-1, 3, -1, -1))
        return _class_scores(getattr(output, "logits", output), classes[rows])

    return Setup(model, list(head.parameters()), score, 21500)


def resnet(name: str, side: int, _: Path) -> Setup:
    import timm

    model = timm.create_model(name, pretrained=True, num_classes=10)
    return _on_images(model, model.fc, side)


def dino(_: Path) -> Setup:
    model = transformers.AutoModelForImageClassification.from_pretrained(
        "facebook/dinov2-small", num_labels=10
    )
    return _on_images(model, model.classifier, 42)


def detector_backbone(_: Path) -> Setup:
    """The conv net inside DETR, whose BatchNorm is frozen."""
    backbone = transformers.AutoModel.from_pretrained("facebook/detr-resnet-50").backbone.model
    *layers, last = backbone.children()
    head = nn.Linear(last[-1].conv3.out_channels, 10)
    model = nn.Sequential(*layers, last, nn.AdaptiveAvgPool2d(1), nn.Flatten(), head)
    return _on_images(model, head, 32)


def banking_queries(data: Path, part: str = "train") -> list[list[str]]:
    """Return the pairs of a query and its intent, in the file's order."""
    with (data / f"banking-{part}.csv").open(encoding="utf-8", newline="") as file:
        return [[cell.strip() for cell in row] for row in csv.reader(file)][1:]


def _shuffled_queries(data: Path) -> tuple[list[str], list[str]]:
    pairs = banking_queries(data)
    queries, intents = zip(*(pairs[at] for at in torch.randperm(len(pairs))), strict=True)
    return list(queries), list(intents)


def _tokeniser(name: str) -> Callable[..., transformers.BatchEncoding]:
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    return functools.partial(tokenizer, padding=True, truncation=True, return_tensors="pt")


def intent_classifier(name: str, data: Path) -> Setup:
    """The table of words stays frozen."""
    (queries, intents), tokenise = _shuffled_queries(data), _tokeniser(name)
    classes = torch.tensor(list(map(sorted(set(intents)).index, intents)))
    model = transformers.AutoModelForSequenceClassification.from_pretrained(name, num_labels=77)
    model.get_input_embeddings().requires_grad_(False)

    def score(rows: Tensor) -> tuple[Tensor, Tensor]:
        tokens = tokenise([queries[row] for row in rows], max_length=16)
        return _class_scores(model(**tokens).logits, classes[rows])

    head = [p for label, p in model.named_parameters() if "classifier" in label]
    return Setup(model, head, score, len(queries))


def intent_writer(data: Path, name: str = "google-t5/t5-small") -> Setup:
    """The model writes out the name of the intent, and is right only if every token is."""
    (queries, intents), tokenise = _shuffled_queries(data), _tokeniser(name)
    model = transformers.AutoModelForSeq2SeqLM.from_pretrained(name)

    def score(rows: Tensor) -> tuple[Tensor, Tensor]:
        wanted = tokenise([intents[row].replace("_", " ") for row in rows], max_length=8)
        is_padding = wanted.attention_mask == 0
        tokens = tokenise([queries[row] for row in rows], max_length=16)
        output = model(**tokens, labels=wanted.input_ids.masked_fill(is_padding, -100))
        is_right = (output.logits.argmax(2) == wanted.input_ids) | is_padding
        return output.loss, is_right.all(1).float().mean()

    return Setup(model, [], score, len(queries))


def language_model(_: Path, name: str = "distilbert/distilgpt2") -> Setup:
    """The model goes on training on Python's manual."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    windows = torch.tensor(tokenizer(language.manual()).input_ids).unfold(0, 48, 48)
    windows = windows[torch.randperm(len(windows))]
    model = transformers.AutoModelForCausalLM.from_pretrained(name)

    def score(rows: Tensor) -> tuple[Tensor, Tensor]:
        logits = model(windows[rows, :-1]).logits
        return _class_scores(logits.flatten(0, 1), windows[rows, 1:].flatten())

    return Setup(model, [], score, len(windows))


_bind = functools.partial
FINE_TUNES = {
    "ResNet-18": FineTune(_bind(resnet, "resnet18.a1_in1k", 64), 150, 32, 1500, (-9, -3)),
    "DINOv2": FineTune(dino, 100, 32, 1500, (-15, -4)),
    "distilgpt2": FineTune(language_model, 80, 3, 60, (-12,)),
    "T5": FineTune(intent_writer, 100, 8, 400, (-9,)),
    "MiniLM": FineTune(
        _bind(intent_classifier, "sentence-transformers/all-MiniLM-L6-v2"), 250, 16, 1500, (-13, -2)
    ),
    "ResNet-50": FineTune(_bind(resnet, "resnet50.a1_in1k", 48), 100, 24, 1000, (-9, -3)),
    "DistilBERT": FineTune(
        _bind(intent_classifier, "distilbert/distilbert-base-uncased"),
        120,
        16,
        1000,
        (-13, -4),
        True,
    ),
    "DETR": FineTune(detector_backbone, 100, 16, 1000, (-13, -4), True),
}
