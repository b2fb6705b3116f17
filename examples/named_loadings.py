"""Choose a level of sparsity on the breast cancer table, and name each component's variables."""

import cli
import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

from riemann_storm.decomposition import sparsity_path

COMPONENTS = 3
COUNTS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 30)


def main(argv: list[str] | None = None) -> None:
    parser = cli.parser(__doc__, steps=None, picture="named_loadings.png")
    parser.add_argument("--count", type=int, choices=COUNTS, default=5, help="loadings to name")
    options = parser.parse_args(argv)
    table = load_breast_cancer()
    settings = {"random_state": options.seed, "device": options.device}
    path = sparsity_path(scale(table.data), COMPONENTS, n_nonzero=COUNTS, **settings)
    chosen = COUNTS.index(options.count)

    figure = Figure(figsize=(10, 4.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(path.levels, 100 * path.variance, "o-")
    left.plot(options.count, 100 * path.variance[chosen], "o", markersize=14, fillstyle="none")
    left.set(xlabel="loadings in each component", ylabel="% of the variance kept", ylim=(0, None))
    names: list[str] = []
    for number, loadings in enumerate(path.estimators[chosen].components_, 1):
        used = np.argsort(-abs(loadings))[: np.count_nonzero(loadings)]
        right.barh(len(names) + np.arange(len(used)), loadings[used], label=f"component {number}")
        names += list(table.feature_names[used])
        print(
            f"component {number}:",
            ", ".join(f"{table.feature_names[i]} {loadings[i]:+.2f}" for i in used),
        )
    right.set_yticks(range(len(names)), names, fontsize=min(9, 240 / len(names)))
    right.invert_yaxis()
    right.set_xlabel("loading")
    figure.legend(loc="outside upper right", ncols=COMPONENTS)
    print(f"variance kept {path.variance[chosen]:.1%} (ordinary PCA: {path.variance[-1]:.1%})")
    cli.save(figure, options.output)


if __name__ == "__main__":
    main()
