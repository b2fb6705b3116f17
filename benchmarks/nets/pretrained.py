"""A pretrained encoder under a new head, on Banking77: our defaults against tuned AdamW.

AdamW has a warm-up, cosine decay, and one rate for the encoder and one for the head. They are tuned
on the very test queries that are reported. Where the encoder is pruned, AdamW has gradual magnitude
pruning, or for 2:4 torch's sparsifier. Forward passes run under bfloat16 autocast, unless
--float32 is given.
"""

import argparse
import contextlib
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import peft
import torch
import transformers
from harness import GridPoint, Parser, Results, best_on_grid, print_table, timed
from matplotlib.figure import Figure
from torch import Tensor, nn

from nets.pattern import TwoOfFour
from nets.pretrained_tasks import banking_queries
from nets.pruning import RAMP, MagnitudePruning
from nets.training import WARM_UP, cosine, others, rates
from riemann_storm import Sparsity, StoRADARM

STEPS, BATCH_SIZE, LENGTH, LORA_RANK, PROMPT_TOKENS = 250, 16, 20, 8, 8
# Where each search for the encoder's and the head's rate starts, as powers of two.
STARTS = {"all weights": (-13, -6), "LoRA": (-9, -6), "biases": (-8, -6), "prompts": (-4, -5)}
STARTS |= {"2:4": (-12, -6), "80% zeros": (-11, -6), "90% zeros": (-11, -6)}
# The share of zeros in the encoder's linear layers, and the length of a run that must meet it.
PRUNED = {"2:4": (0.5, 4), "80% zeros": (0.8, None), "90% zeros": (0.9, None)}
LOOKS = 10


class Accuracy(NamedTuple):
    share: float
    #: The step, the seconds and the accuracy at each look.
    curve: Sequence[tuple[int, float, float]] = ()


class Classifier(nn.Module):
    """The mean of the tokens' states goes to a linear head. The word table stays frozen."""

    def __init__(self, name: str, kind: str, labels: list[str], autocasts: bool) -> None:
        super().__init__()
        self.autocasts = autocasts
        self.tokenizer, self.labels = transformers.AutoTokenizer.from_pretrained(name), labels
        self.encoder = transformers.AutoModel.from_pretrained(name, add_pooling_layer=False)
        self.encoder.get_input_embeddings().requires_grad_(False)
        self.head = nn.Linear(self.encoder.config.hidden_size, len(labels))
        if kind == "LoRA":
            config = peft.LoraConfig(r=LORA_RANK, target_modules="all-linear")
            self.encoder = peft.get_peft_model(self.encoder, config)
        elif kind == "prompts":
            prompts = peft.PromptTuningConfig(
                task_type="FEATURE_EXTRACTION", num_virtual_tokens=PROMPT_TOKENS
            )
            self.encoder = peft.get_peft_model(self.encoder, prompts)
        elif kind == "biases":
            for label, parameter in self.encoder.named_parameters():
                parameter.requires_grad_(label.endswith("bias"))

    def forward(self, examples: list[list[str]]) -> tuple[Tensor, Tensor]:
        texts, labels = map(list, zip(*examples, strict=True))
        tokens = self.tokenizer(
            texts, padding="max_length", truncation=True, max_length=LENGTH, return_tensors="pt"
        )
        mask = tokens.attention_mask[..., None]
        with torch.autocast("cpu", enabled=self.autocasts):
            output = self.encoder(input_ids=tokens.input_ids, attention_mask=tokens.attention_mask)
            means = (output.last_hidden_state[:, -LENGTH:] * mask).sum(1) / mask.sum(1)
            scores = self.head(means)
        return scores.float(), torch.tensor(list(map(self.labels.index, labels)))


def accuracy_of(model: Classifier, examples: list[list[str]]) -> float:
    with torch.no_grad():
        results = (model.eval()(examples[at : at + 128]) for at in range(0, len(examples), 128))
        right = sum((scores.argmax(1) == truth).sum().item() for scores, truth in results)
    model.train()
    return right / len(examples)


def prepared(
    model: Classifier, kind: str, setting: GridPoint | float
) -> tuple[torch.optim.Optimizer, list[Callable[[], object]]]:
    """The optimizer, and what follows its step. ``setting`` is AdamW's rates, or our ``lr``."""
    parts = [
        [p for p in part.parameters() if p.requires_grad] for part in (model.encoder, model.head)
    ]
    weights = [m.weight for m in model.encoder.modules() if isinstance(m, nn.Linear)]
    share, within = PRUNED.get(kind, (None, None))
    if isinstance(setting, float):
        if share is None:
            return StoRADARM(parts[0] + parts[1], setting), []
        plan = Sparsity(share, steps=round(RAMP[1] * STEPS), within=within)
        rest = [p for p in others(model, weights) if p.requires_grad]
        return StoRADARM([{"params": weights, "penalty": plan}, {"params": rest}], setting), []
    groups = [{"params": own, "lr": 2.0**power} for own, power in zip(parts, setting, strict=True)]
    optimizer = torch.optim.AdamW(groups, betas=(0.9, 0.99), fused=True)
    actions = [cosine(optimizer, STEPS, WARM_UP)]
    if share is not None:
        pruner = (
            TwoOfFour(model, weights, STEPS) if within else MagnitudePruning(weights, share, STEPS)
        )
        actions.append(pruner)
    return optimizer, actions


def fine_tune(
    options: argparse.Namespace, kind: str, setting: GridPoint | float, seed: int, looks: int = 0
) -> Accuracy:
    """With ``looks``, it also follows the accuracy on every fourth test query."""
    train, test = (banking_queries(options.data, part) for part in ("train", "test"))
    torch.manual_seed(seed)
    labels = sorted({label for _, label in train})
    model = Classifier(options.model, kind, labels, not options.float32).train()
    (optimizer, actions), curve, seconds = prepared(model, kind, setting), [], 0.0
    finished = getattr(optimizer, "preview", contextlib.nullcontext)

    def take_step(batch: Tensor) -> None:
        optimizer.zero_grad()
        nn.functional.cross_entropy(*model([train[i] for i in batch])).backward()
        optimizer.step()
        for action in actions:
            action()

    for step, batch in enumerate(torch.randint(len(train), (STEPS, BATCH_SIZE)), 1):
        seconds += timed(take_step, batch)[1]
        if looks and step % (STEPS // looks) == 0:
            with finished():
                curve.append((step, seconds, accuracy_of(model, test[::4])))
    with finished():
        return Accuracy(accuracy_of(model, test), curve)


class Race:
    def __init__(self, options: argparse.Namespace, kind: str) -> None:
        self.options, self.kind = options, kind
        self.name = f"{options.model} | {'float32' if options.float32 else 'bfloat16'} | {kind}"
        self.results = Results(options.output / "pretrained.jsonl", Accuracy)
        # A pruned encoder wants another rate. The head keeps the one from the dense run.
        first, fixed = (
            (STARTS[kind][:1], STARTS[kind][1:]) if kind in PRUNED else (STARTS[kind], ())
        )
        self.powers = best_on_grid(lambda powers: -self.run(powers + fixed).share, first) + fixed

    def run(self, setting: GridPoint | float, seed: int = 0) -> Accuracy:
        look_up = self.results.get if isinstance(setting, float) else self.results.rival
        key = f"{self.name} | {setting} | {seed}"
        return look_up(key, fine_tune, self.options, self.kind, setting, seed)

    def row(self) -> list[str]:
        settings = (self.powers, 1.0) if self.kind in PRUNED else (self.powers, 1.0, 0.1)
        seeds = range(self.options.starts)
        means = [
            f"{statistics.mean(self.run(s, seed).share for seed in seeds):.1%}" for s in settings
        ]
        return [self.kind, rates(self.powers), *means, ""][:5]

    def draw(self) -> None:
        figure = Figure(figsize=(7.5, 2.9), layout="constrained")
        panels = figure.subplots(1, 2, sharey=True)
        for label, setting in (("StoRADARM, defaults", 1.0), ("AdamW, tuned", self.powers)):
            arguments = self.options, self.kind, setting, 0, LOOKS
            run = self.results.get(f"{self.name} | {setting} | curve", fine_tune, *arguments)
            *positions, shares = zip(*run.curve, strict=True)
            for panel, position in zip(panels, positions, strict=True):
                panel.plot(position, [100 * share for share in shares], ".-", label=label)
        panels[0].set(xlabel="steps", ylabel="held-out accuracy, %")
        panels[1].set(xlabel="seconds on one CPU thread")
        panels[0].legend(loc="lower right", fontsize=8)
        figure.suptitle(f"Pretrained MiniLM on Banking77: {self.kind}", fontsize=11)
        figure.savefig(self.options.output / "banking77.png", dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = Parser(__doc__, starts=1)
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    text = "a folder with banking-train.csv and banking-test.csv"
    parser.add_argument("--data", type=Path, required=True, help=text)
    parser.add_argument("--kinds", nargs="*", choices=STARTS, default=list(STARTS))
    parser.add_argument("--float32", action="store_true", help="for a CPU with no bfloat16")
    parser.add_argument("--draw", choices=STARTS, help="also draw this race")
    options = parser.start(argv)
    transformers.logging.set_verbosity_error(), transformers.logging.disable_progress_bar()
    header = ["trained", "AdamW's rates", "its accuracy", "ours", "ours at lr=0.1"]
    print_table(header, (Race(options, kind).row() for kind in options.kinds))
    if options.draw:
        Race(options, options.draw).draw()
