"""Rotate a language model's attention heads so that their weights lose less when rounded.

A rotation inside a head changes none of the model's outputs, and learning it needs no data. A
quantiser's error grows with the largest entry of each group of weights, so the objective is the
sum of those entries. With no arguments this first trains a tiny model, and needs no download.
"""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

import attention_heads
import cli
import language
import text_files
import torch
import transformers
from attention_heads import Heads
from matplotlib.figure import Figure
from torch import Tensor, nn

from riemann_storm import Composed, LInf, StoRADARM

import geoopt

WINDOW = 128
TINY_STEPS = 200


def least_largest_entries(heads: Heads, start: Tensor, steps: int) -> Tensor:
    rotations = geoopt.ManifoldParameter(start.clone(), manifold=geoopt.Stiefel())
    penalty = Composed(LInf(dim=-1), lambda rotations: groups_under(heads, rotations))
    optimizer = StoRADARM([rotations], penalty=penalty)
    for _ in range(steps):
        optimizer.step()  # The penalty is the whole objective.
    optimizer.sparsify()
    return rotations.detach()


def least_fourth_powers(heads: Heads, start: Tensor, steps: int) -> Tensor:
    """The usual smooth stand-in, under geoopt's Adam with cosine decay from a high rate."""
    rotations = geoopt.ManifoldParameter(start.clone(), manifold=geoopt.EuclideanStiefel())
    optimizer = geoopt.optim.RiemannianAdam([rotations], 1.25 * start.shape[-1] ** 0.5)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    size = attention_heads.as_groups(heads).std()
    for _ in range(steps):
        optimizer.zero_grad()
        (groups_under(heads, rotations) / size).square().square().mean().backward()
        optimizer.step()
        scheduler.step()
    return rotations.detach()


def groups_under(heads: Heads, rotations: Tensor) -> Tensor:
    return attention_heads.as_groups(attention_heads.rotated(heads, rotations))


def rounded(groups: Tensor, bits: int) -> Tensor:
    """Round each row to evenly spaced levels, of which the outer two are at its largest size."""
    top = 2 ** (bits - 1) - 0.5
    scale = (groups.abs().amax(-1, keepdim=True) / top).clamp_min(1e-30)
    return ((groups / scale - 0.5).round() + 0.5).clamp(-top, top) * scale


@torch.no_grad()
def perplexity(model: nn.Module, tokens: Tensor) -> float:
    losses = [len(part) * language.loss_on(model, part) for part in tokens.split(4)]
    return (sum(losses) / len(tokens)).exp().item()


def tiny_model(text: str) -> tuple[nn.Module, Tensor]:
    """A GPT-2 for the text's bytes, and the tenth of them that it has not seen."""
    tokens = language.encode(text)
    if len(tokens) < 10 * language.CONTEXT:
        sys.exit(f"The text has {len(tokens)} bytes. Give at least {10 * language.CONTEXT}.")
    seen, unseen = tokens.tensor_split([9 * len(tokens) // 10])
    sizes = {"n_positions": language.CONTEXT, "n_embd": 64, "n_layer": 2, "n_head": 4}
    config = transformers.GPT2Config(
        vocab_size=language.ALPHABET, bos_token_id=0, eos_token_id=0, **sizes
    )
    model = transformers.GPT2LMHeadModel(config).eval()
    optimizer = StoRADARM(model.parameters())
    for _ in range(TINY_STEPS):
        optimizer.zero_grad()
        language.loss_on(model, language.random_rows(seen, 16, torch.default_generator)).backward()
        optimizer.step()
    optimizer.sparsify()
    return model, unseen


def pretrained_model(name: str, text: str) -> tuple[nn.Module, Tensor]:
    try:
        model = transformers.AutoModelForCausalLM.from_pretrained(name)
        tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    except (OSError, ValueError) as error:
        sys.exit(
            f"Cannot load {name}. Give the folder of a causal language model with its tokenizer, "
            f"or its name on the hub.\n{error}"
        )
    return model.float().eval(), torch.tensor(tokenizer(text, verbose=False).input_ids)


def arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = cli.parser(__doc__, steps=100, picture="rotate_heads.png")
    parser.add_argument("--model", help="a folder or a name on the hub, such as distilgpt2")
    parser.add_argument("--text", type=Path, help="a text file to score on; else Python's manual")
    parser.add_argument("--encoding", default="utf-8", help="of that file")
    parser.add_argument("--tokens", type=cli.positive, default=2048, help="the most to score")
    parser.add_argument("--bits", type=cli.positive, nargs="+", default=[3, 2], help="to round to")
    return parser.parse_args(argv)


def load(options: argparse.Namespace) -> tuple[nn.Module, Tensor]:
    """Return the model, and windows of tokens to score it on."""
    text = text_files.read(options.text, options.encoding) if options.text else language.manual()
    model, tokens = pretrained_model(options.model, text) if options.model else tiny_model(text)
    tokens = tokens[: options.tokens]
    if len(tokens) < 2:
        sys.exit("A perplexity needs two tokens or more. Give a longer text, or more --tokens.")
    window = min(WINDOW, getattr(model.config, "max_position_embeddings", WINDOW), len(tokens))
    return model.to(options.device), tokens.unfold(0, window, window).to(options.device)


def output_change(model: nn.Module, tokens: Tensor) -> Callable[[], float]:
    """Return a function that says how far the logits are from the present ones, relatively."""

    @torch.no_grad()
    def logits() -> Tensor:
        return model(tokens[:1]).logits

    before = logits()
    return lambda: ((logits() - before).norm() / before.norm()).item()


def draw(perplexities: dict[str, list[float]], bits: list[int], exact: float) -> Figure:
    figure = Figure(figsize=(1.5 + 3.5 * len(bits), 3), layout="constrained")
    for index, axes in enumerate(figure.subplots(1, len(bits), sharey=True, squeeze=False)[0]):
        values = [own[index] for own in perplexities.values()]
        bars = axes.barh(list(perplexities), values, color=["0.7"] * 3 + ["C0"])
        axes.bar_label(bars, fmt="%.4g", label_type="center")
        axes.axvline(exact, color="black", linestyle="--")
        axes.set(title=f"{bits[index]} bits", xlabel="perplexity (dashed: not rounded)")
    figure.axes[0].invert_yaxis()
    return figure


def main(argv: list[str] | None = None) -> None:
    options = arguments(argv)
    torch.manual_seed(options.seed)
    try:
        model, tokens = load(options)
        layers = attention_heads.find(model)
    except (text_files.BadFile, attention_heads.UnknownLayout) as error:
        sys.exit(str(error))
    heads, exact = attention_heads.stacked(layers), perplexity(model, tokens)
    change, (count, size) = output_change(model, tokens), heads.bias.shape
    random = torch.linalg.qr(torch.randn(count, size, size)).Q.contiguous().to(options.device)
    attention_heads.write(layers, attention_heads.rotated(heads, random))
    if not change() < 1e-3:
        sys.exit(
            f"Rotating the heads of {type(model).__name__} changes its outputs, so it does more to "
            "its values than GPT-2 or Llama do. Give a model of one of those families."
        )

    methods = {
        "none": lambda: torch.eye(size, device=options.device).expand_as(random),
        "random": lambda: random,
        "least fourth powers": lambda: least_fourth_powers(heads, random, options.steps),
        "least largest entries": lambda: least_largest_entries(heads, random, options.steps),
    }
    print(f"{count} heads of size {size}. Perplexity on {tokens.numel()} tokens: {exact:.2f}")
    columns = "".join(f"  {f'{bits} bits: error':>14}  perplexity" for bits in options.bits)
    print(f"{'rotation':21}  change of outputs{columns}", flush=True)
    errors, perplexities = {}, {}
    for name, method in methods.items():
        turned = attention_heads.rotated(heads, method())
        attention_heads.write(layers, turned)
        groups, row = attention_heads.as_groups(turned), f"{name:21}  {change():17.1e}"
        for bits in options.bits:
            coarse = rounded(groups, bits)
            attention_heads.write(layers, attention_heads.from_groups(coarse, turned))
            errors[name] = ((coarse - groups).square().sum() / groups.square().sum()).item()
            perplexities.setdefault(name, []).append(perplexity(model, tokens))
            row += f"  {errors[name]:14.4f}  {perplexities[name][-1]:10.2f}"
        print(row, flush=True)

    cli.save(draw(perplexities, options.bits, exact), options.output)
    *others, ours = errors.values()
    cli.check(
        ours < 0.95 * min(others), "our rotations have the least squared error, by 5% or more"
    )


if __name__ == "__main__":
    main()
