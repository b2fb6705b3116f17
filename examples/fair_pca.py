"""Fair PCA: one subspace that minimises the largest of several groups' losses.

The groups are digit classes of very different sizes, so ordinary PCA serves the largest best.
"""

import cli
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor

from riemann_storm import Composed, Max, minimize

import geoopt

RANK = 4
GROUP_SIZES = {0: 170, 4: 60, 7: 20}


def main(argv: list[str] | None = None) -> None:
    options = cli.parser(__doc__, steps=5000, picture="fair_pca.png").parse_args(argv)
    torch.manual_seed(options.seed)
    pixels, digits = load_digits(return_X_y=True)
    data = torch.tensor(pixels, dtype=torch.float32, device=options.device)
    groups = [data[digits == digit][:size] for digit, size in GROUP_SIZES.items()]
    mean = torch.cat(groups).mean(0)
    moments = torch.stack([(rows - mean).T @ (rows - mean) / len(rows) for rows in groups])
    totals = moments.diagonal(dim1=1, dim2=2).sum(1)

    def losses(x: Tensor) -> Tensor:
        """Each group's mean squared reconstruction error."""
        return totals - (x * (moments @ x)).sum((1, 2))

    x = geoopt.ManifoldParameter(geoopt.Stiefel().random(64, RANK, device=options.device))
    # There is no loss, because the penalty is the whole objective.
    minimize(None, [x], penalty=Composed(Max(1.0), losses), max_steps=options.steps)

    pca = torch.linalg.eigh(torch.cat(groups).T.cov()).eigenvectors[:, -RANK:]
    results = {"Ordinary PCA": losses(pca).cpu(), "Fair PCA": losses(x.detach()).cpu()}
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes, places = figure.subplots(), torch.arange(len(groups))
    for offset, (name, values) in zip((-0.2, 0.2), results.items(), strict=True):
        print(f"{name}: group losses {', '.join(f'{value:.1f}' for value in values)}")
        axes.bar(places + offset, values, 0.4, label=name)
    axes.set_xticks(places, [f"digit {digit}\n{n} images" for digit, n in GROUP_SIZES.items()])
    axes.set_ylabel("mean squared error")
    axes.legend()
    cli.save(figure, options.output)
    ordinary, fair = (values.max() for values in results.values())
    cli.check(fair < 0.9 * ordinary, "the worst group's loss is a tenth or more below PCA's")


if __name__ == "__main__":
    main()
