"""Fill in a low-rank matrix from a third of its entries, a tenth of which are wrong.

The model is U V' with orthonormal U. An L1 loss on the observed entries ignores the outliers.
It is nonsmooth, so it is the penalty here, and there is no smooth loss at all.
"""

import cli
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from riemann_storm import L1, Composed, StoRADARM

import geoopt

ROWS, COLUMNS, RANK = 100, 120, 3


def complete(observed: Tensor, values: Tensor, robust: bool, steps: int) -> Tensor:
    u = geoopt.ManifoldParameter(geoopt.Stiefel().random(ROWS, RANK, device=values.device))
    v = nn.Parameter(values.new_zeros(COLUMNS, RANK))

    def residuals(u: Tensor, v: Tensor) -> Tensor:
        return (u @ v.T).take(observed) - values

    penalty = Composed(L1(1.0), residuals, joint=True) if robust else None
    optimizer = StoRADARM([u, v], penalty=penalty)
    for _ in range(steps):
        if not robust:
            optimizer.zero_grad()
            residuals(u, v).square().sum().backward()
        optimizer.step()
    optimizer.sparsify()
    return (u @ v.T).detach().cpu()


def main(argv: list[str] | None = None) -> None:
    options = cli.parser(__doc__, steps=1000, picture="robust_completion.png").parse_args(argv)
    torch.manual_seed(options.seed)
    waves = torch.arange(1, RANK + 1) * 2 * torch.pi
    left, right = (torch.linspace(0, 1, size).outer(waves) for size in (ROWS, COLUMNS))
    truth = (left + torch.rand(RANK)).cos() @ (right + torch.rand(RANK)).sin().T
    truth /= truth.std()
    observed = torch.randperm(truth.numel())[: truth.numel() // 3]
    outliers = 10 * torch.randn(len(observed)) * (torch.rand(len(observed)) < 0.1)
    values = truth.take(observed) + outliers

    problem = observed.to(options.device), values.to(options.device)
    panels = {"Truth": truth, "Observed": torch.full_like(truth, torch.nan).put(observed, values)}
    errors = {}
    for name, robust in (("Least squares", False), ("L1 loss", True)):
        estimate = complete(*problem, robust, options.steps)
        errors[name] = (estimate - truth).norm() / truth.norm()
        panels[f"{name}: error {errors[name]:.1%}"] = estimate
        print(f"{name}: relative error {errors[name]:.2%}")

    figure = Figure(figsize=(11, 2.8), layout="constrained")
    for axes, (title, matrix) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(matrix, cmap="RdBu_r", vmin=-3, vmax=3)
        axes.set(title=title, xticks=[], yticks=[], facecolor="0.75")
    cli.save(figure, options.output)
    cli.check(errors["L1 loss"] < 0.01, "the L1 loss recovers the planted matrix within 1%")


if __name__ == "__main__":
    main()
