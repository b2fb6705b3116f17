"""One rank of test_distributed.py: python ddp_worker.py RANK FOLDER."""

import sys
from datetime import timedelta
from pathlib import Path

import torch
from helpers import classifier_loss, labelled_batches, network, train
from torch import distributed, nn
from torch.distributed.fsdp import fully_shard

from riemann_storm import L1, Composed, StoRADARM


def run(closure, rank=None):
    """Train as one of two ranks, or with `rank=None` as one process on the joined batches."""
    model, stream = network(dtype=torch.float64), labelled_batches(40, dtype=torch.float64)
    wrapped = model
    if rank is not None:
        wrapped = nn.parallel.DistributedDataParallel(model, gradient_as_bucket_view=True)
        stream = [[part.chunk(2)[rank] for part in batch] for batch in stream]
        torch.manual_seed(rank)
    groups = [{"params": model[0].parameters(), "penalty": L1(0.03)}]
    groups.append({"params": model[2].parameters(), "penalty": Composed(L1(0.01), torch.tanh)})
    optimizer = StoRADARM(groups, model=model)
    train(optimizer, classifier_loss(wrapped), stream[:30], closure)
    optimizer.sparsify()
    sparse = [p.detach().clone() for p in model.parameters()]
    train(optimizer, classifier_loss(wrapped), stream[30:], closure)
    return sparse, [p.detach() for p in model.parameters()]


def sharding_error():
    mesh = distributed.device_mesh.init_device_mesh("cpu", (2,))
    try:
        StoRADARM(fully_shard(network(), mesh=mesh).parameters())
    except TypeError as error:
        return str(error)
    return ""


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    distributed.init_process_group("gloo", store, timedelta(seconds=60), world_size=2, rank=rank)
    results = {False: run(False, rank), True: run(True, rank), "sharded": sharding_error()}
    torch.save(results, folder / f"{rank}.pt")
    distributed.barrier()
    distributed.destroy_process_group()
