"""Device neutrality, watched through the dispatcher so that no GPU is needed."""

import pytest
import torch
from helpers import (
    Watch,
    assert_identical,
    classifier_loss,
    labelled_batches,
    minimise,
    network,
    network_optimizer,
    orthogonality_error,
    snapshot,
    stiefel,
    train,
)
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import riemann_storm as rs
from riemann_storm._runtime import torch_internals

import geoopt

SCHEDULES = pytest.mark.parametrize("schedule", [None, rs.PaperSchedule(2)], ids=["auto", "paper"])


class Transfers(TorchFunctionMode):
    """Counts the reads that bypass the dispatcher on the CPU, and the copies from the host."""

    count = uploads = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        self.count += name in ("tolist", "numpy", "cpu", "__array__")
        self.uploads += name in ("tensor", "new_tensor", "as_tensor", "from_numpy", "asarray")
        return func(*args, **(kwargs or {}))


def mixed_problem(schedule, device="cpu"):
    def on(manifold, *shape):
        return geoopt.ManifoldParameter(manifold.random(*shape).to(device), manifold=manifold)

    frames = [on(geoopt.Stiefel(), 8 + i % 2, 3) for i in range(6)]
    others = [on(geoopt.Sphere(), 5), nn.Parameter(torch.randn(4, 3, device=device))]
    pair = [on(geoopt.Stiefel(), 6, 2) for _ in range(2)]
    pruned = [on(geoopt.Stiefel(), 9, 2), on(geoopt.Stiefel(), 9, 2), on(geoopt.Euclidean(), 7)]
    joint = rs.Composed(rs.Max(0.1), lambda a, b: a.T @ b, joint=True)
    groups = [
        {"params": frames, "penalty": [rs.L1(torch.ones(3)), rs.GroupL1(0.1), rs.Hinge(0.1)]},
        {"params": others, "penalty": [rs.Prox(lambda v, t: v / (1 + t)), rs.LInf(0.1), rs.L2(1)]},
        {"params": pruned, "penalty": rs.Sparsity(0.4, steps=8, joint=True), "weight_decay": 0.1},
        {"params": pair, "penalty": joint},
    ]
    parameters = [*frames, *others, *pair, *pruned]
    optimizer = rs.StoRADARM(groups, schedule=schedule)
    return optimizer, lambda: sum(p.sin().sum() for p in parameters)


@SCHEDULES
def test_one_transfer_each_way_and_no_tensor_on_the_default_device(schedule, closure):
    optimizer, loss = mixed_problem(schedule)
    minimise(optimizer, loss, 1, closure)
    for _ in range(11):
        # With "meta" as the default, a tensor made without the parameter's device shows up.
        with torch.device("meta"), Watch() as watch, Transfers() as transfers:
            minimise(optimizer, loss, 1, closure)
        assert watch.reads + transfers.count == 1
        assert transfers.uploads <= 1
        assert watch.devices == {"cpu"}


def test_the_watchers_see_reads_and_stray_tensors():
    x = torch.ones(2)
    with torch.device("meta"), Watch() as watch, Transfers() as transfers:
        x.sum().item(), bool(x[0]), x.tolist(), torch.eye(2), x.new_tensor([1])
    assert transfers.uploads == 1
    assert (watch.reads, transfers.count, watch.devices) == (2, 1, {"cpu", "meta"})


@SCHEDULES
@pytest.mark.parametrize("average", [False, True])
def test_few_buffers_of_state_and_nothing_of_size_d_by_d(schedule, average, closure):
    x = stiefel(3000, 5, dtype=torch.float32)
    with Watch() as watch:
        optimizer = rs.StoRADARM([x], 0.01, penalty=rs.L1(1e-3), schedule=schedule, average=average)
        minimise(optimizer, lambda: x.sin().sum(), 3, closure)
        optimizer.sparsify()
    assert watch.largest == x.numel()
    tensors = [t for t in optimizer.state[x].values() if isinstance(t, torch.Tensor)]
    buffers = 2 + (schedule is None) * (1 + average) + closure
    assert sum(t.untyped_storage().nbytes() for t in tensors) < buffers * x.nbytes + 200


@SCHEDULES
def test_the_state_follows_a_model_that_is_cast(schedule):
    model = network()
    optimizer = network_optimizer(model, schedule=schedule)
    for dtype in (torch.float32, torch.float64, torch.bfloat16, torch.float32):
        train(optimizer, classifier_loss(model.to(dtype)), labelled_batches(3, dtype=dtype))
        tensors = filter(torch.is_tensor, tree_leaves(list(optimizer.state.values())))
        assert {t.dtype for t in tensors} == {torch.promote_types(dtype, torch.float32)}
    assert optimizer.state[model[0].weight]["step"] == 12
    assert orthogonality_error(model[0].weight) < 2e-6


def test_compiling_the_step_changes_nothing_and_compiles_nothing():
    models, graphs = [network(), network()], []
    plain, compiled = map(network_optimizer, models)
    compiled.step = torch.compile(compiled.step, backend=lambda g, _: graphs.append(g) or g)
    for model, optimizer in zip(models, (plain, compiled), strict=True):
        train(optimizer, classifier_loss(model), labelled_batches(12))
    assert_identical(snapshot(compiled), snapshot(plain))
    assert not graphs


def test_it_works_without_torchs_private_names(monkeypatch):
    models = [network(), network()]
    for model in models:
        train(optimizer := network_optimizer(model), classifier_loss(model), labelled_batches(5))
        optimizer.load_state_dict(optimizer.state_dict())
        for name in ("_copy_many", "_flatten"):
            monkeypatch.setattr(torch_internals, name, None)
    assert_identical(*(model.state_dict() for model in models))


def test_a_tensor_lr_is_read_once_in_a_step():
    optimizer = rs.StoRADARM([x := torch.nn.Parameter(torch.randn(4))], lr=torch.tensor(1.0))
    torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 10)
    x.grad = torch.randn(4)
    for _ in range(3):  # The first two also check the options.
        with Watch() as watch:
            optimizer.step()
    assert watch.reads == 1
