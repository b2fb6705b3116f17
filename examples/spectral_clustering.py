"""Sparse spectral clustering: minimise tr(X'LX) + mu |XX'|_1 for a graph Laplacian L.

For perfect clusters XX' is block diagonal. The penalty pushes a noisy graph's towards that.
"""

import cli
import torch
from matplotlib.figure import Figure
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from torch import Tensor

from riemann_storm import L1, Composed, minimize

import geoopt

CLUSTERS, SIZE = 4, 40


def agreement(embedding: Tensor, truth: Tensor) -> float:
    """The adjusted Rand index of k-means on the embedding: 1 is perfect, 0 is chance."""
    points = torch.nn.functional.normalize(embedding, dim=1)
    labels = KMeans(CLUSTERS, n_init=5, random_state=0).fit_predict(points)
    return adjusted_rand_score(truth, labels)


def main(argv: list[str] | None = None) -> None:
    options = cli.parser(__doc__, steps=5000, picture="spectral_clustering.png").parse_args(argv)
    torch.manual_seed(options.seed)
    truth = torch.arange(CLUSTERS).repeat_interleave(SIZE)
    same = truth[:, None] == truth
    edges = torch.bernoulli(torch.where(same, 0.42, 0.14)).triu(1)
    edges = edges + edges.T
    scale = edges.sum(1).rsqrt()
    laplacian = (torch.eye(len(edges)) - scale[:, None] * edges * scale).to(options.device)

    x = geoopt.ManifoldParameter(
        geoopt.Stiefel().random(len(edges), CLUSTERS, device=options.device)
    )
    penalty = Composed(L1(0.005), lambda x: x @ x.T)
    minimize(lambda: (x * (laplacian @ x)).sum(), [x], penalty=penalty, max_steps=options.steps)

    plain = torch.linalg.eigh(laplacian).eigenvectors[:, :CLUSTERS]
    figure = Figure(figsize=(9.5, 3.5), layout="constrained")
    graph, *others = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
    graph.imshow(edges, cmap="Greys")
    graph.set_title("Edges")
    leaks, scores = [], []
    for axes, name, embedding in zip(others, ("Plain", "Sparse"), (plain, x.detach()), strict=True):
        affinity = (embedding @ embedding.T).abs().cpu()
        leaks.append(affinity[~same].sum() / affinity.sum())
        scores.append(agreement(embedding.cpu(), truth))
        print(f"{name}: {leaks[-1]:.1%} of |XX'| between clusters, Rand index {scores[-1]:.2f}")
        axes.imshow(affinity, cmap="Greys", vmin=0, vmax=1.5 / SIZE)
        axes.set_title(f"{name} |XX'|: {leaks[-1]:.0%} between clusters")
    cli.save(figure, options.output)
    passed = leaks[1] < 0.5 * leaks[0] and scores[1] > 0.9
    cli.check(passed, "the planted clusters are found, with under half the weight between them")


if __name__ == "__main__":
    main()
