"""A pretrained encoder under a new head, on Banking77: our defaults against tuned AdamW.

AdamW has a warm-up, cosine decay, and one rate for the encoder and one for the head. They are tuned
on the very test queries that are reported. Forward passes run under bfloat16 autocast.
"""

import argparse
import functools
import statistics
import sys
from pathlib import Path
from typing import NamedTuple

import peft
import torch
import transformers
from common import GridPoint, Results, add_output_option, best_on_grid, print_table, start
from torch import Tensor, nn
from training import WARM_UP, cosine, rates

from riemann_storm import StoRADARM

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import labelled_texts

STEPS, BATCH_SIZE, LENGTH, LORA_RANK = 250, 16, 20, 8
# Where each search for the encoder's and the head's rate starts, as powers of two.
STARTS = {"all weights": (-13, -6), "LoRA": (-9, -6)}


class Accuracy(NamedTuple):
    share: float


class Classifier(nn.Module):
    """The mean of the tokens' states goes to a linear head. The word table stays frozen."""

    def __init__(self, name: str, kind: str, labels: list[str]) -> None:
        super().__init__()
        self.tokenizer, self.labels = transformers.AutoTokenizer.from_pretrained(name), labels
        self.encoder = transformers.AutoModel.from_pretrained(name, add_pooling_layer=False)
        self.encoder.get_input_embeddings().requires_grad_(False)
        self.head = nn.Linear(self.encoder.config.hidden_size, len(labels))
        if kind == "LoRA":
            config = peft.LoraConfig(r=LORA_RANK, target_modules="all-linear")
            self.encoder = peft.get_peft_model(self.encoder, config)

    @torch.autocast("cpu")
    def forward(self, examples: list[labelled_texts.Example]) -> tuple[Tensor, Tensor]:
        texts, labels = map(list, zip(*examples, strict=True))
        tokens = self.tokenizer(
            texts, padding="max_length", truncation=True, max_length=LENGTH, return_tensors="pt"
        )
        mask = tokens.attention_mask[..., None]
        means = (self.encoder(**tokens).last_hidden_state * mask).sum(1) / mask.sum(1)
        return self.head(means).float(), torch.tensor(list(map(self.labels.index, labels)))


def fine_tune(
    options: argparse.Namespace, kind: str, setting: GridPoint | float, seed: int
) -> Accuracy:
    """``setting`` is AdamW's rates, or our ``lr``."""
    train, test = (
        labelled_texts.read(options.data / f"banking-{p}.csv") for p in ("train", "test")
    )
    torch.manual_seed(seed)
    model = Classifier(options.model, kind, sorted({label for _, label in train})).train()
    parts = [
        [p for p in part.parameters() if p.requires_grad] for part in (model.encoder, model.head)
    ]
    if isinstance(setting, float):
        optimizer, decay = StoRADARM(parts[0] + parts[1], setting), lambda: None
    else:
        groups = [
            {"params": own, "lr": 2.0**power} for own, power in zip(parts, setting, strict=True)
        ]
        optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.99), fused=True)
        decay = cosine(optimizer, STEPS, WARM_UP)
    for batch in torch.randint(len(train), (STEPS, BATCH_SIZE)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(*model([train[i] for i in batch])).backward()
        optimizer.step()
        decay()
    if isinstance(optimizer, StoRADARM):
        optimizer.sparsify()
    with torch.no_grad():
        results = (model.eval()(test[at : at + 128]) for at in range(0, len(test), 128))
        right = sum((scores.argmax(1) == truth).sum().item() for scores, truth in results)
    return Accuracy(right / len(test))


def row(options: argparse.Namespace, kind: str) -> list[str]:
    results = Results(options.output / "pretrained.jsonl", Accuracy)

    def accuracy(setting: GridPoint | float, seed: int = 0) -> float:
        key = f"{kind} | {setting} | {seed}"
        return results.get(key, fine_tune, options, kind, setting, seed).share

    powers = best_on_grid(lambda powers: -accuracy(powers), STARTS[kind])
    means = (
        statistics.mean(accuracy(setting, seed) for seed in range(options.starts))
        for setting in (powers, 1.0, 0.1)
    )
    return [kind, rates(powers), *(f"{mean:.1%}" for mean in means)]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    text = "a folder with banking-train.csv and banking-test.csv"
    parser.add_argument("--data", type=Path, required=True, help=text)
    parser.add_argument("--kinds", nargs="+", choices=STARTS, default=list(STARTS))
    parser.add_argument("--starts", type=int, default=1)
    add_output_option(parser)
    options = parser.parse_args(argv)
    start()
    transformers.logging.set_verbosity_error(), transformers.logging.disable_progress_bar()
    header = ["trained", "AdamW's rates", "its accuracy", "ours", "ours at lr=0.1"]
    print_table(header, map(functools.partial(row, options), options.kinds))


if __name__ == "__main__":
    main()
