"""Fine-tune a Hugging Face model on a CSV file of texts and labels, with no rate to choose.

With no arguments it runs offline: a tiny untrained model learns to tell English from Python.
It needs transformers.
"""

import argparse
import inspect
import random
import re
import sys
import textwrap
from collections import Counter
from pathlib import Path

import cli
import labelled_texts
import language
import tokenizers
import torch
import transformers
from labelled_texts import BadFile, Example
from torch import Tensor, nn
from tqdm import trange

from riemann_storm import Sparsity, StoRADARM

HELD_OUT, VALIDATIONS, TINY_VOCABULARY = 0.2, 4, 2000
# The share of zeros rises over this part of the run.
RAMP = 0.6


def english_or_python() -> list[Example]:
    sources = {"English": language.manual(), "Python": inspect.getsource(argparse)}
    return [
        Example(piece, label)
        for label, source in sources.items()
        for piece in textwrap.wrap(re.sub(r"\s+", " ", source), 80)[:600]
    ]


def load_data(options: argparse.Namespace) -> tuple[list[Example], list[Example]]:
    """The examples to train on, and those that are held out."""
    reading = options.text_column, options.label_column, options.encoding
    examples = labelled_texts.read(options.data, *reading) if options.data else english_or_python()
    if len(labels := {example.label for example in examples}) < 2:
        raise BadFile(f"Every row of {options.data} has the label {min(labels)!r}. Add others.")
    if len(labels) == len(examples):
        raise BadFile(f"No label occurs twice in {options.data}. Check --label-column.")
    if options.test:
        held_out = labelled_texts.read(options.test, *reading)
        if unknown := {example.label for example in held_out} - labels:
            raise BadFile(
                f"{options.test} has the label {min(unknown)!r}, with nothing to train on."
            )
        return examples, held_out
    random.Random(options.seed).shuffle(examples)
    count = max(round(HELD_OUT * len(examples)), 1)
    return examples[count:], examples[:count]


def tiny_model(texts: list[str], **labels: object) -> tuple[nn.Module, object]:
    splitter = tokenizers.pre_tokenizers.Whitespace()
    counts = Counter(word for text in texts for word, _ in splitter.pre_tokenize_str(text))
    words = ["[PAD]", "[UNK]", *dict(counts.most_common(TINY_VOCABULARY))]
    core = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({word: n for n, word in enumerate(words)}, "[UNK]")
    )
    core.pre_tokenizer = splitter
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=len(words), num_hidden_layers=1, **sizes, **labels)
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, pad_token="[PAD]", model_max_length=config.max_position_embeddings
    )
    return transformers.BertForSequenceClassification(config), tokenizer


def pretrained_model(name: str, **labels: object) -> tuple[nn.Module, object]:
    try:
        model = transformers.AutoModelForSequenceClassification.from_pretrained(
            name, ignore_mismatched_sizes=True, **labels
        )
        tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot load {name}. Give a model's folder, or its name on the hub.\n{error}")
    if tokenizer.pad_token is None:  # language models have none
        tokenizer.pad_token = tokenizer.eos_token
    model.config.pad_token_id = tokenizer.pad_token_id
    return model.float(), tokenizer


def hidden_weights(model: nn.Module) -> list[nn.Parameter]:
    """The matrices of the body's layers: neither tables nor the new head."""
    kinds = nn.Linear, transformers.Conv1D
    return [layer.weight for layer in model.base_model.modules() if isinstance(layer, kinds)]


def arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = cli.parser(__doc__, steps=300, picture=None)
    parser.add_argument("--model", help="a folder or a name on the hub")
    parser.add_argument("--data", type=Path, help="a CSV file with a header such as text,label")
    parser.add_argument(
        "--test", type=Path, help="such a file to score on; else a fifth is held out"
    )
    parser.add_argument("--text-column", help="its name, if it is an unusual one")
    parser.add_argument("--label-column", help="its name, if it is an unusual one")
    parser.add_argument("--encoding", default="utf-8", help="of the files")
    parser.add_argument("--zeros", type=float, default=0.0, help="the share of weights to prune")
    parser.add_argument("--batch-size", type=cli.positive, default=16, help="texts in a step")
    parser.add_argument("--length", type=cli.positive, default=64, help="the most tokens of a text")
    parser.add_argument("--save", type=Path, help="a folder to write the finished model to")
    options = parser.parse_args(argv)
    if not 0 <= options.zeros < 1:
        parser.error("--zeros must be at least 0 and below 1: for 80% zeros, give 0.8")
    if options.save and options.save.is_file():
        parser.error(f"--save needs a folder, and {options.save} is a file")
    return options


def main(argv: list[str] | None = None) -> None:
    options = arguments(argv)
    try:
        examples, held_out = load_data(options)
    except BadFile as error:
        sys.exit(str(error))
    names = sorted({example.label for example in examples + held_out})
    numbers = {name: number for number, name in enumerate(names)}
    print(f"{len(examples)} texts to train on, {len(held_out)} held out, {len(names)} labels")
    torch.manual_seed(options.seed)
    labels = {"id2label": dict(enumerate(names)), "label2id": numbers}
    model, tokenizer = (
        pretrained_model(options.model, **labels)
        if options.model
        else tiny_model([example.text for example in examples], **labels)
    )
    model.to(options.device).train()

    def predict(batch: list[Example]) -> tuple[Tensor, Tensor]:
        length = min(options.length, tokenizer.model_max_length)
        texts, truth = [text for text, _ in batch], [numbers[label] for _, label in batch]
        tokens = tokenizer(
            texts, padding=True, truncation=True, max_length=length, return_tensors="pt"
        )
        return model(**tokens.to(options.device)).logits, torch.tensor(truth, device=options.device)

    @torch.no_grad()
    def accuracy() -> float:
        model.eval()
        results = (predict(held_out[at : at + 64]) for at in range(0, len(held_out), 64))
        right = sum((scores.argmax(1) == truth).sum().item() for scores, truth in results)
        model.train()
        return right / len(held_out)

    weights = hidden_weights(model)
    rest = [p for p in model.parameters() if not any(p is weight for weight in weights)]
    pruning = Sparsity(options.zeros, steps=max(round(RAMP * options.steps), 1))
    groups = [{"params": weights, "penalty": pruning if options.zeros else None}, {"params": rest}]
    optimizer = StoRADARM(groups)

    for step in (progress := trange(1, options.steps + 1, desc="Fine-tuning")):
        batch = [examples[i] for i in torch.randint(len(examples), (options.batch_size,))]
        optimizer.zero_grad()
        nn.functional.cross_entropy(*predict(batch)).backward()
        optimizer.step()
        if step < options.steps and step % max(options.steps // VALIDATIONS, 1) == 0:
            with optimizer.preview():
                progress.set_postfix(held_out=f"{accuracy():.1%}")
    optimizer.sparsify()

    zeros = sum((weight == 0).sum().item() for weight in weights) / sum(map(torch.numel, weights))
    print(f"held-out accuracy {accuracy():.1%}, zeros in the hidden weights {zeros:.1%}")
    if options.save:
        model.save_pretrained(options.save), tokenizer.save_pretrained(options.save)
        print(f"Saved {options.save}")


if __name__ == "__main__":
    main()
