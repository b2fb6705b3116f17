"""A small language model with orthogonal and sparse weights, beside a plain one under AdamW.

The text is the language reference that ships with Python. StoRADARM has its defaults. AdamW has
a warm-up, cosine decay, and two rates that were tuned for this model.
"""

import math

import cli
import language
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import trange

from riemann_storm import L1, Sparsity, StoRADARM, make_orthogonal

WIDTH, DEPTH, HEADS, BATCH_SIZE = 48, 2, 4, 16
# AdamW's rates: for the matrices, and for the embedding table, biases and norms.
MATRIX_RATE, OTHER_RATE, WARM_UP = 2**-7, 2**-5, 30
# The text is long and the run is short, so a fixed sample of it measures progress well.
SAMPLE_SIZE, CHECKS = 256, 20


class Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(language.ALPHABET, WIDTH)
        nn.init.normal_(self.embedding.weight, std=0.02)
        self.positions = nn.Parameter(0.02 * torch.randn(language.CONTEXT, WIDTH))
        options = {"dropout": 0.0, "activation": "gelu", "batch_first": True, "norm_first": True}
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, HEADS, 4 * WIDTH, **options) for _ in range(DEPTH)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, language.ALPHABET))

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.embedding(tokens) + self.positions
        future = nn.Transformer.generate_square_subsequent_mask(language.CONTEXT, x.device)
        for layer in self.layers:
            x = layer(x, future, is_causal=True)
        return self.head(x)


def train(
    model: nn.Module, optimizer: torch.optim.Optimizer, tokens: Tensor, steps: int, seed: int
) -> tuple[list[int], list[float]]:
    """The steps at which the loss was checked, and its values."""
    random = torch.Generator().manual_seed(seed)
    sample = language.random_rows(tokens, SAMPLE_SIZE, random)

    def decay(step: int) -> float:
        if isinstance(optimizer, StoRADARM):
            return 1.0
        return min((step + 1) / WARM_UP, (1 + math.cos(math.pi * step / steps)) / 2)

    scheduler, checked, losses = torch.optim.lr_scheduler.LambdaLR(optimizer, decay), [], []
    for step in (bar := trange(1, steps + 1, desc=type(optimizer).__name__)):
        optimizer.zero_grad()
        language.loss_on(model, language.random_rows(tokens, BATCH_SIZE, random)).backward()
        optimizer.step()
        scheduler.step()
        if step == steps and isinstance(optimizer, StoRADARM):
            optimizer.sparsify()
        if step % max(steps // CHECKS, 1) == 0 or step == steps:
            with torch.no_grad():
                checked.append(step)
                losses.append(language.loss_on(model, sample).item())
            bar.set_postfix(loss=f"{losses[-1]:.3f}")
    return checked, losses


def main(argv: list[str] | None = None) -> None:
    parser = cli.parser(__doc__, steps=1000, picture="transformer.png")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--share", type=float, default=0.5, help="of the MLP weights to prune")
    choice.add_argument(
        "--strength",
        type=cli.non_negative,
        help="use an L1 penalty instead. From about 3e-5 on it can switch off a whole MLP.",
    )
    options = parser.parse_args(argv)
    tokens = language.encode(language.manual()).to(options.device)

    torch.manual_seed(options.seed)
    model = Transformer().to(options.device)
    for layer in model.layers:
        make_orthogonal(layer.self_attn.out_proj)
        make_orthogonal(layer.linear1)
    sparse = [part.weight for layer in model.layers for part in (layer.linear1, layer.linear2)]
    rest = [p for p in model.parameters() if not any(p is weight for weight in sparse)]
    if options.strength is None:
        penalty = Sparsity(options.share, steps=max(options.steps * 6 // 10, 1))
    else:
        penalty = L1(options.strength)
    optimizer = StoRADARM([{"params": sparse, "penalty": penalty}, {"params": rest}])
    ours = train(model, optimizer, tokens, options.steps, options.seed)
    zeros = torch.cat([(weight == 0).flatten() for weight in sparse]).float().mean()
    error = max(report.violation for report in optimizer.sparsify())

    torch.manual_seed(options.seed)
    plain = Transformer().to(options.device)
    matrices = [p for p in plain.parameters() if p.ndim > 1 and p is not plain.embedding.weight]
    others = [plain.embedding.weight, *(p for p in plain.parameters() if p.ndim == 1)]
    groups = [{"params": matrices, "lr": MATRIX_RATE}, {"params": others, "lr": OTHER_RATE}]
    adamw = torch.optim.AdamW(groups, betas=(0.9, 0.99))
    theirs = train(plain, adamw, tokens, options.steps, options.seed)

    print(f"StoRADARM  loss {ours[1][-1]:.3f}, with {zeros:.0%} exact zeros in the MLP weights")
    print(f"           and an orthogonality error of {error:.0e}")
    print(f"AdamW      loss {theirs[1][-1]:.3f}, dense and unconstrained")
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(*ours, label=f"StoRADARM, untuned: orthogonal, {zeros:.0%} zeros in the MLPs")
    axes.plot(*theirs, "--", label="AdamW, tuned, with cosine decay: dense")
    axes.set(xlabel="step", ylabel="loss for each character")
    axes.legend()
    cli.save(figure, options.output)


if __name__ == "__main__":
    main()
