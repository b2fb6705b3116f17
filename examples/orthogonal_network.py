"""A convolutional classifier with orthogonal, sparse weights.

For several processes: torchrun --standalone --nproc-per-node 2 examples/orthogonal_network.py
"""

import argparse
import functools
import os
from pathlib import Path

import cli
import images
import torch
from torch import Tensor, distributed, nn
from tqdm import trange

from riemann_storm import L1, StoRADARM, make_orthogonal


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = cli.parser(__doc__, steps=1500, picture=None)
    add = parser.add_argument
    add("--data", choices=images.LABELLED, default="digits", help="the images to classify")
    add("--download-to", type=Path, default="data", help="where torchvision keeps its data")
    add("--strength", type=cli.non_negative, default=2e-3, help="of the L1 penalty")
    add("--batch-size", type=cli.positive, default=64, help="images in a step, for each process")
    add("--closure", action="store_true", help="use recursive momentum: two passes in a step")
    return parser.parse_args(argv)


def build_network() -> nn.Sequential:
    def block(inputs: int, outputs: int) -> list[nn.Module]:
        convolution = make_orthogonal(nn.Conv2d(inputs, outputs, 3, padding=1, bias=False))
        return [convolution, nn.BatchNorm2d(outputs), nn.ReLU()]

    head = [nn.AdaptiveMaxPool2d(4), nn.Flatten(), nn.Dropout(0.2), nn.Linear(24 * 16, 10)]
    return nn.Sequential(*block(1, 12), *block(12, 24), *head)


def join_processes(device: torch.device) -> torch.device:
    """Under torchrun, start the process group and return this process's device."""
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    return device


def main(argv: list[str] | None = None) -> None:
    options = parse(argv)
    parallel, rank = "LOCAL_RANK" in os.environ, int(os.environ.get("RANK", 0))
    device = join_processes(options.device) if parallel else options.device
    if parallel and rank > 0:
        distributed.barrier()  # let the first process download alone
    pictures, classes = images.labelled(options.data, options.download_to)
    if parallel and rank == 0:
        distributed.barrier()

    torch.manual_seed(options.seed)
    pictures, classes = pictures[:, None].to(device), classes.to(device)
    test, train = torch.randperm(len(pictures)).tensor_split([len(pictures) // 5])
    network = build_network().to(device)
    model = nn.parallel.DistributedDataParallel(network) if parallel else network

    named = list(network.named_parameters())
    weights = {"params": [(n, p) for n, p in named if p.ndim > 1], "penalty": L1(options.strength)}
    others = {"params": [(n, p) for n, p in named if p.ndim == 1]}
    optimizer = StoRADARM([weights, others], model=network)

    def backward(batch: Tensor) -> Tensor:
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model(pictures[batch]), classes[batch])
        loss.backward()
        return loss

    torch.manual_seed(options.seed + 1 + rank)  # each process draws its own batches
    for _ in trange(options.steps, desc=f"Training on {device}", disable=rank > 0):
        batch = train[torch.randint(len(train), (options.batch_size,))]
        if options.closure:
            optimizer.step(functools.partial(backward, batch))
        else:
            backward(batch)
            optimizer.step()
    reports = optimizer.sparsify()

    if rank == 0:
        for report in reports[: len(weights["params"])]:
            print(
                f"{report.name}: {report.zeros:.1%} zeros, constraint error {report.violation:.1e}"
            )
        network.eval()
        with torch.no_grad():
            hits = [network(pictures[part]).argmax(1) == classes[part] for part in test.split(500)]
        print(f"test accuracy: {torch.cat(hits).float().mean():.1%}")
    if parallel:
        distributed.destroy_process_group()


if __name__ == "__main__":
    main()
