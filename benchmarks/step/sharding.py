"""A step under FSDP2 on two CPU processes, against one process with the same gradients.

It counts each rank's matrix products and collectives, and compares the weights.
"""

import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import torch
from harness import Parser, Results, print_table
from torch import Tensor, distributed, nn
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import distribute_tensor
from torch.utils._python_dispatch import TorchDispatchMode

from riemann_storm import StoRADARM
from step.operations import optimizer_for

RANKS, WARM_UP, STEPS = 2, 4, 30
LAYERS = (2, 4, 8)


class Work(NamedTuple):
    #: The busier rank's multiplications in matrix products, over those of one process.
    products: float
    collectives: float
    #: The largest difference from one process's weights, in float64.
    difference: float


class Counter(TorchDispatchMode):
    multiplications = collectives = 0

    def __torch_dispatch__(
        self, function: object, _: object, arguments: tuple = (), options: dict | None = None
    ) -> object:
        self.collectives += function.namespace in ("c10d", "_c10d_functional")
        if function.__name__.split(".")[0].rstrip("_") in ("mm", "bmm", "addmm", "baddbmm"):
            left, right = arguments[-2:]
            self.multiplications += left.numel() * right.shape[-1]
        return function(*arguments, **(options or {}))


def train(layers: int, case: str, is_sharded: bool, steps: int = STEPS) -> tuple[Counter, Tensor]:
    torch.manual_seed(0)
    model = nn.Sequential(*(nn.TransformerEncoderLayer(64, 2, 256) for _ in range(layers))).double()
    optimizer, counter = optimizer_for(model, case), Counter()
    if is_sharded:
        names = {p: name for name, p in model.named_parameters()}
        fully_shard(model, mesh=distributed.device_mesh.init_device_mesh("cpu", (RANKS,)))
        groups = [
            group | {"params": [model.get_parameter(names[p]) for p in group["params"]]}
            for group in optimizer.param_groups
        ]
        optimizer = StoRADARM(groups)
    random = torch.Generator().manual_seed(0)
    for step in range(-WARM_UP, steps):
        for p in model.parameters():
            gradient = 1e-3 * torch.randn(p.shape, generator=random, dtype=p.dtype)
            if is_sharded:
                gradient = distribute_tensor(
                    gradient, p.device_mesh, p.placements, src_data_rank=None
                )
            p.grad = gradient
        with counter if step >= 0 else Counter():
            optimizer.step()
    weights = (p.full_tensor() if is_sharded else p for p in model.parameters())
    return counter, torch.cat([weight.detach().flatten() for weight in weights])


def compare(layers: int, case: str, steps: int = STEPS) -> Work:
    """Every rank must call this."""
    (own, weights), (alone, expected) = (train(layers, case, s, steps) for s in (True, False))
    distributed.all_reduce(most := torch.tensor(own.multiplications), distributed.ReduceOp.MAX)
    difference = (weights - expected).abs().max().item()
    return Work(most.item() / alone.multiplications, own.collectives / steps, difference)


def on_rank(rank: int, folder: Path, output: Path) -> None:
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    distributed.init_process_group("gloo", store, world_size=RANKS, rank=rank)
    results, rows = Results(output / "sharding.jsonl", Work), []
    for case, layers in ((case, n) for case in ("plain", "L1", "zeros held") for n in LAYERS):
        work = compare(layers, case)
        if rank == 0:
            work = results.get(f"{case} | {layers}", lambda work=work: work)
        rows.append(
            [
                case,
                layers,
                f"{work.products:.2f}",
                f"{work.collectives:.1f}",
                f"{work.difference:.0e}",
            ]
        )
    if rank == 0:
        print_table(
            ["case", "layers", "products / one process's", "collectives", "difference"], rows
        )
    distributed.barrier()
    distributed.destroy_process_group()


def main(argv: list[str] | None = None) -> None:
    options = Parser(__doc__).start(argv)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(on_rank, (Path(folder), options.output), nprocs=RANKS)
