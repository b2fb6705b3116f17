"""Sparse PCA on minibatches: orthonormal loadings with exact zeros, beside ordinary PCA's."""

import argparse
import math
import sys
import time
from pathlib import Path

import cli
import images
import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import trange

from riemann_storm import L1, GroupL1, StoRADARM

import geoopt

#: With these, a step's matrix products are large enough for a GPU to matter.
LARGE = {"patch_side": 64, "components": 128, "batch_size": 1024}
MOST_DRAWN = 64


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = cli.parser(__doc__, steps=3000, picture="sparse_pca.png")
    add = parser.add_argument
    add("--data", default="patches", help=f"patches, {', '.join(images.LABELLED)}, or a folder")
    add("--patch-side", type=cli.positive, default=16, help="of the squares cut from the photos")
    add("--side", type=cli.positive, default=32, help="a folder's images are resized to this")
    add("--download-to", type=Path, default="data", help="where torchvision keeps its data")
    add("--components", type=cli.positive, default=16, help="the number of loadings")
    add("--strength", type=cli.non_negative, default=0.2, help="of the penalty")
    add("--rows", action="store_true", help="drop whole pixels (CISE) instead of single entries")
    add("--batch-size", type=cli.positive, default=100, help="images in a step")
    sizes = " ".join(f"--{name.replace('_', '-')} {size}" for name, size in LARGE.items())
    add("--large", action="store_true", help=f"a size for a GPU, with the defaults {sizes}")
    if parser.parse_args(argv).large:
        parser.set_defaults(**LARGE)
    return parser.parse_args(argv)


def load(options: argparse.Namespace) -> Tensor:
    """One image in each row, centred and scaled to a mean pixel variance of 1."""
    if options.data == "patches":
        pictures = images.patches(options.patch_side)
    elif options.data in images.LABELLED:
        pictures, _ = images.labelled(options.data, options.download_to)
    elif Path(options.data).is_dir():
        pictures = images.folder(Path(options.data), options.side)
    else:
        sys.exit(f"--data {options.data} is neither a known data set nor a folder. See --help.")
    data = pictures.flatten(1)
    if (data == data[0]).all():
        sys.exit("All the images are the same, so there is no variance to explain.")
    if options.components > data.shape[1]:
        sys.exit(f"--components can be at most the number of pixels, {data.shape[1]}.")
    data = data - data.mean(0)
    return data / data.square().mean().sqrt()


def reconstruction_loss(loadings: Tensor, batch: Tensor) -> Tensor:
    """Half the mean of |a - XX'a|^2, simplified by X'X = I."""
    return 0.5 * (batch.square().sum() - (batch @ loadings).square().sum()) / len(batch)


def train(
    optimizer: StoRADARM, loadings: Tensor, data: Tensor, steps: int, batch_size: int
) -> float:
    """Return the steps a second. The batches are drawn where the data lies."""
    wait = torch.get_device_module(data.device).synchronize
    untimed = min(steps - 1, 1)  # The first step can compile kernels.
    for step in trange(steps, desc=f"Training on {data.device}"):
        if step == untimed:
            wait(data.device)
            began = time.perf_counter()
        batch = data[torch.randint(len(data), (batch_size,), device=data.device)]
        optimizer.zero_grad()
        reconstruction_loss(loadings, batch).backward()
        optimizer.step()
    wait(data.device)
    return (steps - untimed) / (time.perf_counter() - began)


def draw(panels: dict[str, Tensor]) -> Figure:
    """The first loadings as images: red is positive, blue negative, and grey an exact zero."""
    pixels, count = next(iter(panels.values()))[:, :MOST_DRAWN].shape
    side, columns = math.isqrt(pixels), math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(9, 0.5 + 4.3 * rows / columns), layout="constrained")
    halves = figure.subfigures(1, 2, wspace=0.06)
    for half, (title, loadings) in zip(halves, panels.items(), strict=True):
        half.suptitle(title)
        for index, loading in enumerate(loadings.T[:count].cpu()):
            axes = half.add_subplot(
                rows, columns, index + 1, xticks=[], yticks=[], facecolor="0.75"
            )
            tile = (loading / loading[loading.abs().argmax()]).reshape(side, side)
            axes.imshow(tile.masked_fill(tile == 0, torch.nan), cmap="RdBu_r", vmin=-1, vmax=1)
    return figure


def main(argv: list[str] | None = None) -> None:
    options = parse(argv)
    torch.manual_seed(options.seed)
    data = load(options).to(options.device)
    pixels, rank = data.shape[1], options.components

    manifold = geoopt.Stiefel()
    loadings = geoopt.ManifoldParameter(manifold.random(pixels, rank, device=options.device))
    if options.rows:
        penalty = GroupL1(options.strength * math.sqrt(rank + math.log(pixels)))
    else:
        penalty = L1(options.strength)
    optimizer = StoRADARM([loadings], penalty=penalty)

    pace = train(optimizer, loadings, data, options.steps, options.batch_size)
    (report,) = optimizer.sparsify()

    sparse = loadings.detach()
    sparse = sparse[:, (data @ sparse).square().sum(0).argsort(descending=True)]
    dense = torch.linalg.eigh(data.T @ data).eigenvectors.flip(1)[:, :rank]
    kept, best = ((data @ x).square().sum() / data.square().sum() for x in (sparse, dense))
    print(
        f"objective            {reconstruction_loss(sparse, data) + optimizer.penalty_value():.3f}"
    )
    print(f"exact zeros          {report.zeros:.1%}")
    print(f"orthogonality error  {report.violation:.1e}")
    print(f"variance kept        {kept:.1%} (ordinary PCA: {best:.1%})")
    print(f"steps a second       {pace:.0f}")
    panels = {
        f"Ordinary PCA: {best:.1%} of the variance": dense,
        f"StoRADARM: {kept:.1%}, with {report.zeros:.0%} zeros (grey)": sparse,
    }
    cli.save(draw(panels), options.output)


if __name__ == "__main__":
    main()
