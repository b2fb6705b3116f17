"""Prune an orthogonal layer in tiles, store it in torch's block-sparse layout, and time it.

Zeros alone make nothing faster. A sparse product has a cost of its own, so it pays only from some
share on, which depends on the machine. The table at the end shows where that is on this CPU.
"""

import timeit
import warnings

import cli
import images
import torch
from torch import Tensor, nn
from tqdm import trange

from riemann_storm import Sparsity, StoRADARM, make_orthogonal

INPUTS, OUTPUTS, TILE, TIMED_ROWS = 1024, 128, (16, 16), 256
SHARES = (0.5, 0.75, 0.9, 0.95, 0.98)


def block_sparse(weight: Tensor) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse BSR")  # torch calls the layout a beta
        return weight.detach().cpu().to_sparse_bsr(TILE)


def speed_up(weight: Tensor) -> float:
    """The time of a dense product over that of the block-sparse one."""
    inputs = torch.randn(weight.shape[1], TIMED_ROWS)
    dense, sparse = (
        min(timeit.repeat(lambda matrix=matrix: matrix @ inputs, number=3, repeat=5))
        for matrix in (weight.detach().cpu(), block_sparse(weight))
    )
    return dense / sparse


def with_random_tiles(share: float) -> Tensor:
    kept = torch.rand(INPUTS // TILE[0], INPUTS // TILE[1]) >= share
    return torch.randn(INPUTS, INPUTS) * torch.kron(kept, torch.ones(TILE, dtype=torch.bool))


def main(argv: list[str] | None = None) -> None:
    parser = cli.parser(__doc__, steps=300, picture=None)
    parser.add_argument("--share", type=float, default=0.75, help="of the tiles to remove")
    options = parser.parse_args(argv)
    torch.manual_seed(options.seed)
    pictures, classes = (part.to(options.device) for part in images.digits())
    test, train = torch.randperm(len(pictures)).tensor_split([len(pictures) // 5])

    layer = make_orthogonal(nn.Linear(INPUTS, OUTPUTS))
    stem = nn.Sequential(nn.Flatten(), nn.Linear(64, INPUTS), nn.ReLU())
    network = nn.Sequential(stem, layer, nn.ReLU(), nn.Linear(OUTPUTS, 10)).to(options.device)
    rest = [p for p in network.parameters() if p is not layer.weight]
    try:
        plan = Sparsity(options.share, steps=max(options.steps * 6 // 10, 1), block=TILE)
        optimizer = StoRADARM([{"params": [layer.weight], "penalty": plan}, {"params": rest}])
    except ValueError as error:
        parser.error(str(error))
    for _ in trange(options.steps, desc=f"Training on {options.device}"):
        batch = train[torch.randint(len(train), (32,))]
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(pictures[batch]), classes[batch]).backward()
        optimizer.step()
    report = optimizer.sparsify()[0]

    with torch.no_grad():
        accuracy = (network(pictures[test]).argmax(1) == classes[test]).float().mean()
        features = stem(pictures[test]).T.cpu()
        error = (block_sparse(layer.weight) @ features - layer.weight.cpu() @ features).abs().max()
    print(f"{report.zeros:.0%} zeros, |WW' - I| {report.violation:.0e}, accuracy {accuracy:.1%}")
    print(f"Block-sparse, this layer's product is {speed_up(layer.weight):.2f} times as fast.")

    gains = {share: speed_up(with_random_tiles(share)) for share in SHARES}
    print(f"At {INPUTS} x {INPUTS}:", ", ".join(f"{s:.0%} zeros {g:.2f}" for s, g in gains.items()))
    paying = [share for share in SHARES if all(gains[s] > 1 for s in SHARES if s >= share)]
    print(f"It pays from {paying[0]:.0%} zeros on." if paying else "It pays at none of these.")
    cli.check(report.complete and error < 1e-3, "the block-sparse layer computes the same")


if __name__ == "__main__":
    main()
