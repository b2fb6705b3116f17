"""A small language model with orthogonal and sparse weights, beside a plain one under AdamW.

The text is the language reference that ships with Python. StoRADARM has its defaults. AdamW has
a warm-up, cosine decay, and two rates that were tuned for this model.
"""

import math

import cli
import language
import torch
from language import Transformer
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import trange

from riemann_storm import L1, StoRADARM

WIDTH, BATCH_SIZE = 48, 16
# AdamW's rates: for the matrices, and for the embedding table, biases and norms.
MATRIX_RATE, OTHER_RATE, WARM_UP = 2**-8, 2**-5, 30
# The text is long and the run is short, so a fixed sample of it measures progress well.
SAMPLE_SIZE, CHECKS = 256, 20


def train(
    model: nn.Module, optimizer: torch.optim.Optimizer, tokens: Tensor, steps: int, seed: int
) -> tuple[list[int], list[float]]:
    """The steps at which the loss was checked, and its values."""
    random, length = torch.Generator().manual_seed(seed), language.CONTEXT + 1
    sample = language.windows(tokens, SAMPLE_SIZE, length, random)

    def decay(step: int) -> float:
        if isinstance(optimizer, StoRADARM):
            return 1.0
        return min((step + 1) / WARM_UP, (1 + math.cos(math.pi * step / steps)) / 2)

    scheduler, checked, losses = torch.optim.lr_scheduler.LambdaLR(optimizer, decay), [], []
    for step in (bar := trange(1, steps + 1, desc=type(optimizer).__name__)):
        optimizer.zero_grad()
        batch = language.windows(tokens, BATCH_SIZE, length, random)
        language.next_token_loss(model, batch).backward()
        optimizer.step()
        scheduler.step()
        if step == steps and isinstance(optimizer, StoRADARM):
            optimizer.sparsify()
        if step % max(steps // CHECKS, 1) == 0 or step == steps:
            with torch.no_grad():
                checked.append(step)
                losses.append(language.next_token_loss(model, sample).item())
            bar.set_postfix(loss=f"{losses[-1]:.3f}")
    return checked, losses


def main(argv: list[str] | None = None) -> None:
    parser = cli.parser(__doc__, steps=1000, picture="transformer.png")
    parser.add_argument("--strength", type=cli.non_negative, default=5e-5, help="of the L1 penalty")
    options = parser.parse_args(argv)
    tokens = language.characters().to(options.device)

    torch.manual_seed(options.seed)
    model = Transformer(WIDTH).to(options.device)
    sparse = model.mlp_weights()
    rest = [p for p in model.parameters() if not any(p is weight for weight in sparse)]
    optimizer = StoRADARM([{"params": sparse, "penalty": L1(options.strength)}, {"params": rest}])
    ours = train(model, optimizer, tokens, options.steps, options.seed)
    zeros = torch.cat([(weight == 0).flatten() for weight in sparse]).float().mean()
    error = max(report.violation for report in optimizer.sparsify())

    torch.manual_seed(options.seed)
    plain = Transformer(WIDTH, orthogonal=False).to(options.device)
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
