"""Sparse discriminant analysis: which few measurements tell the classes of a table apart?

Fisher's directions W maximise the variance between the classes, given W'BW = I for the covariance B
within them. A penalty on the rows of W leaves out whole measurements.
"""

import cli
import numpy as np
import scipy.linalg
import torch
from matplotlib.figure import Figure
from sklearn import datasets
from sklearn.model_selection import train_test_split
from sklearn.neighbors import NearestCentroid
from sklearn.preprocessing import StandardScaler

from riemann_storm import GeneralizedStiefel, GroupL1, minimize

import geoopt

TABLES = {"breast-cancer": datasets.load_breast_cancer, "wine": datasets.load_wine}
RIDGE = 0.01


def covariances(x: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return those between and within the classes."""
    means = np.stack([x[classes == one].mean(0) for one in np.unique(classes)])[classes]
    return np.cov(means.T), np.cov((x - means).T) + RIDGE * np.eye(x.shape[1])


def sparse_directions(
    between: np.ndarray, within: np.ndarray, rank: int, strength: float, device: torch.device
) -> np.ndarray:
    manifold, a = GeneralizedStiefel(within), torch.tensor(between, device=device)
    w = geoopt.ManifoldParameter(manifold.random(len(a), rank, device=device))
    result = minimize(lambda: -(w.T @ a @ w).trace(), [w], penalty=GroupL1(strength))
    error = result.reports[0].violation
    print(f"{result.reason} That took {result.steps} steps, and |W'BW - I| = {error:.0e}.")
    return w.detach().cpu().numpy()


def main(argv: list[str] | None = None) -> None:
    parser = cli.parser(__doc__, steps=None, picture="sparse_lda.png")
    parser.add_argument("--data", choices=TABLES, default="breast-cancer", help="the table")
    text = "the penalty, over the variance between the classes along Fisher's first direction"
    parser.add_argument("--strength", type=cli.non_negative, default=0.15, help=text)
    options = parser.parse_args(argv)
    torch.manual_seed(options.seed)
    table = TABLES[options.data]()
    seen, unseen, seen_classes, unseen_classes = train_test_split(
        table.data, table.target, test_size=0.4, stratify=table.target, random_state=options.seed
    )
    seen, unseen = map(StandardScaler().fit(seen).transform, (seen, unseen))

    (between, within), rank = covariances(seen, seen_classes), len(table.target_names) - 1
    values, vectors = scipy.linalg.eigh(between, within)
    sparse = sparse_directions(between, within, rank, options.strength * values[-1], options.device)

    figure = Figure(figsize=(9, 1.2 + 0.18 * len(sparse)), layout="constrained")
    solutions = {"Dense": vectors[:, -rank:], "Sparse": sparse}
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (name, w) in zip(panels, solutions.items(), strict=True):
        score = NearestCentroid().fit(seen @ w, seen_classes).score(unseen @ w, unseen_classes)
        title = f"{name}: {w.any(1).sum()} variables, held-out accuracy {score:.1%}"
        print(title)
        axes.barh(table.feature_names, np.linalg.norm(w, axis=1))
        axes.set_title(title, fontsize=10)
        axes.set(xlabel="size of the weights", ylim=(len(w), -1))
    for label, is_used in zip(panels[0].get_yticklabels(), sparse.any(1), strict=True):
        label.set(color="black" if is_used else "0.6", fontsize=9)
    print("chosen:", ", ".join(np.array(table.feature_names)[sparse.any(1)]))
    cli.save(figure, options.output)


if __name__ == "__main__":
    main()
