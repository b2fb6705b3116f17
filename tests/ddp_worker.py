"""One rank of test_distributed.py: python ddp_worker.py RANK FOLDER."""

import sys
from datetime import timedelta
from pathlib import Path

import torch
from helpers import classifier_loss, labelled_batches, network, train
from test_checkpoints import by_state_dicts
from torch import distributed, nn
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer

from riemann_storm import L1, Composed, PaperSchedule, Prox, Sparsity, StoRADARM, make_orthogonal
from riemann_storm._method.gauges import Gauge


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


SHARDED_CASES = {
    "L1": lambda: ({"penalty": L1(0.03), "weight_decay": 0.1}, False),
    "closure and own terms": lambda: (
        {"penalty": [Prox(soft, lambda x: 0.03 * x.abs().sum()), Composed(L1(0.01), torch.tanh)]},
        True,
    ),
    "one budget": lambda: ({"penalty": Sparsity(0.4, steps=30, joint=True)}, False),
    "paper": lambda: ({"penalty": L1(0.1), "schedule": PaperSchedule(3)}, True),
}


def soft(v, t):
    return v.sign() * (v.abs() - 0.03 * t).relu()


def run_sharded(case, rank=None, folder=None):
    """Train under FSDP2 as one of two ranks, or with `rank=None` as one plain process."""
    stream, closure = labelled_batches(60, dtype=torch.float64), SHARDED_CASES[case]()[1]
    if rank is not None:
        stream = [[part.chunk(2)[rank] for part in batch] for batch in stream]

    def build():
        torch.manual_seed(0)
        # The last bias has the shape of the gauges, which must not be sharded with it.
        model = nn.Sequential(nn.Linear(10, 7), nn.Tanh(), nn.Linear(7, len(Gauge))).double()
        make_orthogonal(model[0])
        if rank is not None:
            mesh = distributed.device_mesh.init_device_mesh("cpu", (2,))
            for module in (model[0], model):
                fully_shard(module, mesh=mesh)
        weights = {"params": [model[0].weight, model[2].weight], **SHARDED_CASES[case]()[0]}
        return model, StoRADARM([weights, {"params": [model[0].bias, model[2].bias]}])

    def finish(model, optimizer):
        train(optimizer, classifier_loss(model), stream[20:50], closure)
        optimizer.sparsify(keep=True)
        train(optimizer, classifier_loss(model), stream[50:], closure)
        optimizer.sparsify()
        return [
            p.detach() if rank is None else p.detach().full_tensor() for p in model.parameters()
        ]

    model, optimizer = build()
    train(optimizer, classifier_loss(model), stream[:20], closure)
    result = {"penalty": optimizer.penalty_value().item()}
    with torch.no_grad():  # FSDP2 keeps the root's gathered weights after an evaluation
        probe = labelled_batches(1, dtype=torch.float64)[0][0]
        result["outputs"] = [model(probe)]
        with optimizer.preview():
            result["outputs"].append(model(probe))
        result["outputs"].append(model(probe))
    if rank is not None:
        resumed = build()
        by_state_dicts((model, optimizer), resumed, folder / case)
        result["resumed"] = finish(*resumed)
    result["weights"] = finish(model, optimizer)
    entries = optimizer.state[model[0].weight].values()
    large = [t for t in entries if torch.is_tensor(t) and t.shape == (7, 10)]
    return result | {"rows of state": {len(t if rank is None else t.to_local()) for t in large}}


def pruned_under_ddp(rank):
    model = network(dtype=torch.float64)
    optimizer = StoRADARM([model[0].weight], penalty=Sparsity(0.5, steps=15))
    stream = [
        [part.chunk(2)[rank] for part in b] for b in labelled_batches(20, dtype=torch.float64)
    ]
    train(optimizer, classifier_loss(nn.parallel.DistributedDataParallel(model)), stream)
    return model[0].weight.detach()


def finished_under_zero():
    """The weights before, inside and after a preview, and after sparsify(); and a refusal."""
    wrapped = nn.parallel.DistributedDataParallel(model := network())
    optimizer = ZeroRedundancyOptimizer(model.parameters(), StoRADARM, penalty=L1(0.03))
    train(optimizer, classifier_loss(wrapped), labelled_batches(100))

    def weights():
        return nn.utils.parameters_to_vector(model.parameters()).detach()

    seen = [weights()]
    with optimizer.optim.preview():
        seen.append(weights())
    seen.append(weights())
    optimizer.optim.sparsify()
    try:
        optimizer.step(lambda: 0)
    except RuntimeError as error:
        return [*seen, weights()], str(error)


def joint_under_zero():
    term = Composed(L1(0.1), lambda *parameters: sum(p.sum() for p in parameters), joint=True)
    try:
        ZeroRedundancyOptimizer(network().parameters(), StoRADARM, penalty=term)
    except ValueError as error:
        return str(error)
    return ""


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    distributed.init_process_group("gloo", store, timedelta(seconds=60), world_size=2, rank=rank)
    results = {False: run(False, rank), True: run(True, rank)}
    results["sharded"] = {case: run_sharded(case, rank, folder) for case in SHARDED_CASES}
    results |= {"pruned": pruned_under_ddp(rank), "joint under ZeRO": joint_under_zero()}
    results["ZeRO"] = finished_under_zero()
    torch.save(results, folder / f"{rank}.pt")
    distributed.barrier()
    distributed.destroy_process_group()
