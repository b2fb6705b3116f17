"""One rank of test_distributed.py: python ddp_worker.py RANK FOLDER."""

import gc
import os
import sys
import weakref
from datetime import timedelta
from pathlib import Path

import lightning
import torch
import torch.distributed.checkpoint as dcp
from accelerate.utils import fsdp2_switch_optimizer_parameters
from helpers import classifier_loss, labelled_batches, network, train
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import ModelParallelStrategy
from saving import by_state_dicts
from step import sharding
from torch import distributed, nn
from torch.distributed.checkpoint import state_dict as dicts
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from transformers import TrainingArguments

from riemann_storm import L1, Composed, PaperSchedule, Prox, Sparsity, StoRADARM, make_orthogonal
from riemann_storm._method.stats import SAVED
from riemann_storm.integrations.lightning import StoRADARMCallback
from riemann_storm.integrations.transformers import StoRADARMTrainer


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
    "L1": lambda: ({"penalty": L1(0.1), "weight_decay": 0.1}, False),
    "closure and own terms": lambda: (
        {"penalty": [Prox(soft, lambda x: 0.1 * x.abs().sum()), Composed(L1(0.01), torch.tanh)]},
        True,
    ),
    "fine-tune": lambda: ({"penalty": L1(0.1), "pretrained": True}, False),
    "one budget": lambda: ({"penalty": Sparsity(0.4, steps=12, joint=True)}, False),
    "paper": lambda: ({"penalty": L1(0.1), "schedule": PaperSchedule(3)}, True),
}


def soft(v, t):
    return v.sign() * (v.abs() - 0.1 * t).relu()


def run_sharded(case, rank=None, folder=None):
    """Train under FSDP2 as one of two ranks, or with `rank=None` as one plain process."""
    stream, closure = labelled_batches(24, dtype=torch.float64), SHARDED_CASES[case]()[1]
    if rank is not None:
        stream = [[part.chunk(2)[rank] for part in batch] for batch in stream]

    def build():
        torch.manual_seed(0)
        # The last bias has the shape of the statistics, which must not be sharded with it.
        model = nn.Sequential(nn.Linear(10, 7), nn.Tanh(), nn.Linear(7, SAVED)).double()
        make_orthogonal(model[0])
        if rank is not None:
            mesh = distributed.device_mesh.init_device_mesh("cpu", (2,))
            for module in (model[0], model):
                fully_shard(module, mesh=mesh)
        weights = {"params": [model[0].weight, model[2].weight], **SHARDED_CASES[case]()[0]}
        return model, StoRADARM([weights, {"params": [model[0].bias, model[2].bias]}])

    def finish(model, optimizer):
        train(optimizer, classifier_loss(model), stream[10:20], closure)
        optimizer.sparsify(keep=True)
        train(optimizer, classifier_loss(model), stream[20:], closure)
        optimizer.sparsify()
        return [
            p.detach() if rank is None else p.detach().full_tensor() for p in model.parameters()
        ]

    model, optimizer = build()
    train(optimizer, classifier_loss(model), stream[:10], closure)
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


ROUTES = {
    "full": {"full_state_dict": True},
    "from rank 0": {"full_state_dict": True, "cpu_offload": True, "broadcast_from_rank0": True},
    "flat": {"flatten_optimizer_state_dict": True},
}


def swapped(folder):
    """Accelerate's prepare() picks FSDP2 only on a GPU, so its steps are taken here one by one."""
    stream, result = labelled_batches(14, dtype=torch.float64), {}

    def prepared():
        model = network(dtype=torch.float64)
        model.append(nn.Linear(3, 1).double()).append(nn.Linear(1, 3).double())  # an empty shard
        weights, rest = [model[0].weight, model[2].weight], [model[0].bias, *model[3:].parameters()]
        optimizer = StoRADARM([{"params": weights, "penalty": L1(0.03)}, {"params": rest}])
        names, old = {p: name for name, p in model.named_parameters()}, weakref.ref(weights[0])
        for group in optimizer.param_groups:
            stand_ins = [torch.empty(1) for _ in group["params"]]
            for stand_in, parameter in zip(stand_ins, group["params"], strict=True):
                stand_in.data_ptr = names[parameter]
            group["params"] = stand_ins
        fully_shard(model, mesh=distributed.device_mesh.init_device_mesh("cpu", (2,)))
        fsdp2_switch_optimizer_parameters(optimizer, dict(model.named_parameters()))
        return model, optimizer, old

    def finish(model, optimizer):
        train(optimizer, classifier_loss(model), stream[10:], closure=True)
        optimizer.sparsify()
        return [p.detach().full_tensor() for p in model.parameters()]

    model, optimizer, old = prepared()
    gc.collect()
    result["old weights are freed"] = old() is None
    train(optimizer, classifier_loss(model), stream[:7], closure=True)
    optimizer.sparsify(keep=True)
    train(optimizer, classifier_loss(model), stream[7:10], closure=True)
    for route, flags in ROUTES.items():
        options, (twin, resumed, _) = dicts.StateDictOptions(**flags), prepared()
        saved = dicts.get_optimizer_state_dict(model, optimizer, options=options)
        if route == "flat":
            dcp.save(saved, checkpoint_id=folder / route)
            saved = dicts.get_optimizer_state_dict(twin, resumed, options=options)
            dcp.load(saved, checkpoint_id=folder / route)
        twin.load_state_dict(model.state_dict())
        dicts.set_optimizer_state_dict(twin, resumed, saved, options=options)
        result[route] = finish(twin, resumed)
    return result | {"uninterrupted": finish(model, optimizer)}


class Sharded(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = network()

    def configure_model(self):
        fully_shard(self.model, mesh=self.device_mesh["data_parallel"])

    def training_step(self, batch):
        return classifier_loss(self.model)(batch)

    def configure_optimizers(self):
        pruned, *rest = self.parameters()
        return StoRADARM(
            [{"params": [pruned], "penalty": Sparsity(0.4, steps=14)}, {"params": rest}]
        )


def under_lightning(rank, folder):
    """The weights after two epochs, and after resuming from the checkpoint of the first."""
    os.environ["LOCAL_RANK"] = str(rank)  # so that Lightning starts no process of its own
    quiet = dict.fromkeys(["logger", "enable_progress_bar"], False)
    loader = torch.utils.data.DataLoader(labelled_batches(10), batch_size=None)

    def fit(name, checkpoint=None):
        trainer = lightning.Trainer(
            accelerator="cpu",
            devices=2,
            strategy=ModelParallelStrategy(data_parallel_size=2, tensor_parallel_size=1),
            max_epochs=2,
            use_distributed_sampler=False,
            callbacks=[StoRADARMCallback(), ModelCheckpoint(folder / name, save_top_k=-1)],
            **quiet,
        )
        trainer.fit(module := Sharded(), loader, ckpt_path=checkpoint)
        return [p.detach().full_tensor() for p in module.parameters()]

    return fit("lightning"), fit("resumed", min((folder / "lightning").iterdir()))


class Classifier(nn.Module):
    def __init__(self):
        super().__init__()
        self.model = network()

    def forward(self, inputs, labels):
        return {"loss": classifier_loss(self.model)((inputs, labels))}


def under_the_trainer(rank, folder):
    """The same under DDP, as a fine-tune."""
    os.environ.update(RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2", MASTER_ADDR="127.0.0.1")
    inputs, labels = labelled_batches(1, 400)[0]
    quiet = {"report_to": [], "disable_tqdm": True, "use_cpu": True, "ddp_backend": "gloo"}

    def fit(checkpoint=None):
        trainer = StoRADARMTrainer(
            model := Classifier(),
            TrainingArguments(folder / "trainer", max_steps=16, save_steps=8, **quiet),
            train_dataset=torch.utils.data.StackDataset(inputs=inputs, labels=labels),
            penalty=L1(0.05),
            optimizer_kwargs={"pretrained": True},
        )
        trainer.train(checkpoint)
        assert isinstance(trainer.model_wrapped, nn.parallel.DistributedDataParallel)
        distributed.barrier()
        return [p.detach() for p in model.parameters()]

    return fit(), fit(str(folder / "trainer" / "checkpoint-8"))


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
        saved = [None]
        optimizer.consolidate_state_dict(0)
        if distributed.get_rank() == 0:
            saved = [optimizer.state_dict()]
    distributed.broadcast_object_list(saved)
    optimizer.optim.sparsify()
    optimizer.load_state_dict(saved[0])  # This puts the training weights back.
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
    if sys.platform == "linux":  # on a busy core gloo's threads would preempt each other, and spin
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    store = (folder / "store").as_uri()
    distributed.init_process_group("gloo", store, timedelta(seconds=60), world_size=2, rank=rank)
    results = {False: run(False, rank), True: run(True, rank)}
    results["sharded"] = {case: run_sharded(case, rank, folder) for case in SHARDED_CASES}
    results |= {"pruned": pruned_under_ddp(rank), "joint under ZeRO": joint_under_zero()}
    results["ZeRO"] = finished_under_zero()
    results["work"] = {
        case: [sharding.compare(layers, case, steps=6)._asdict() for layers in (2, 4)]
        for case in ("L1", "zeros held")
    }
    results |= {"swapped": swapped(folder), "lightning": under_lightning(rank, folder)}
    results["trainer"] = under_the_trainer(rank, folder)
    torch.save(results, folder / f"{rank}.pt")
    distributed.barrier()
    distributed.destroy_process_group()
