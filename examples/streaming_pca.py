"""Sparse PCA on a stream: every batch is freshly drawn, and none is kept.

The closure lets the optimizer use each batch at two points, which removes much of the noise.
"""

import functools

import cli
import torch
from matplotlib.figure import Figure
from torch import Tensor

from riemann_storm import L1, StoRADARM

import geoopt

FEATURES, RANK, WIDTH, BATCH_SIZE = 300, 3, 20, 50


def main(argv: list[str] | None = None) -> None:
    options = cli.parser(__doc__, steps=1500, picture="streaming_pca.png").parse_args(argv)
    torch.manual_seed(options.seed)
    planted = torch.zeros(FEATURES, RANK, device=options.device)
    for component in range(RANK):
        planted[40 + 90 * component :][:WIDTH, component] = WIDTH**-0.5
    mixing = planted.T * planted.new_tensor([[5.0], [4.0], [3.0]])

    def draw() -> Tensor:
        signal = torch.randn(BATCH_SIZE, RANK, device=options.device) @ mixing
        return signal + torch.randn_like(signal)

    x = geoopt.ManifoldParameter(geoopt.Stiefel().random(FEATURES, RANK, device=options.device))
    optimizer = StoRADARM([x], penalty=L1(0.7))

    def backward(batch: Tensor) -> Tensor:
        loss = -0.5 * (batch @ x).square().sum() / len(batch)
        loss.backward()
        return loss

    for _ in range(options.steps):
        optimizer.step(functools.partial(backward, draw()))  # drawn outside: both passes share it
    (report,) = optimizer.sparsify()

    overlaps = planted.T @ x.detach()
    best = overlaps.abs().argmax(1)
    found = x.detach()[:, best] * overlaps[range(RANK), best].sign()
    mistakes = ((found == 0) != (planted == 0)).sum().item()
    print(f"{report.zeros:.1%} zeros; {mistakes} of {planted.numel()} entries on the wrong side")

    found, planted = found.cpu().numpy(), planted.cpu().numpy()
    figure = Figure(figsize=(8, 4), layout="constrained")
    for component, axes in enumerate(figure.subplots(RANK, sharex=True)):
        axes.plot(planted[:, component], color="0.7", linewidth=4, label="planted")
        axes.plot(found[:, component], ".", markersize=3, label="found")
        axes.set_ylabel(f"loading {component + 1}")
    axes.set_xlabel("feature")
    axes.legend(loc="upper left")
    cli.save(figure, options.output)
    cli.check(mistakes == 0, "the exact zeros are the planted ones")


if __name__ == "__main__":
    main()
