"""Device neutrality, watched through the dispatcher so that no GPU is needed."""

import pytest
import torch
from helpers import batches, minimise, orthogonality_error, pca_loss, samples, stiefel, train
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import riemann_storm as rs

import geoopt

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
SCHEDULES = pytest.mark.parametrize("schedule", [None, rs.PaperSchedule(2)], ids=["auto", "paper"])
# Operations that make the host wait for a value on the device.
BLOCKING = ("_local_scalar_dense", "nonzero", "masked_select", "equal", "_linalg_check_errors")


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.reads, self.devices, self.largest = 0, set(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.reads += func.overloadpacket.__name__ in BLOCKING
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor):
                self.devices.add(tensor.device.type)
                self.largest = max(self.largest, tensor.numel())
        return result


class Transfers(TorchFunctionMode):
    """Counts the reads that bypass the dispatcher on the CPU."""

    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += getattr(func, "__name__", "") in ("tolist", "numpy", "cpu", "__array__")
        return func(*args, **(kwargs or {}))


def mixed_problem(schedule, device="cpu"):
    def on(manifold, *shape):
        return geoopt.ManifoldParameter(manifold.random(*shape).to(device), manifold=manifold)

    frames = [on(geoopt.Stiefel(), 8 + i % 2, 3) for i in range(6)]
    others = [on(geoopt.Sphere(), 5), nn.Parameter(torch.randn(4, 3, device=device))]
    pair = [on(geoopt.Stiefel(), 6, 2) for _ in range(2)]
    joint = rs.Composed(rs.Max(0.1), lambda a, b: a.T @ b, joint=True)
    groups = [
        {"params": frames, "penalty": [rs.L1(torch.ones(3)), rs.GroupL1(0.1), rs.Hinge(0.1)]},
        {"params": others, "penalty": [rs.Prox(lambda v, t: v / (1 + t)), rs.LInf(0.1), rs.L2(1)]},
        {"params": pair, "penalty": joint},
    ]
    parameters = [*frames, *others, *pair]
    optimizer = rs.StoRADARM(groups, schedule=schedule)
    return optimizer, lambda: sum(p.sin().sum() for p in parameters)


@SCHEDULES
def test_one_read_in_a_step_and_no_tensor_on_the_default_device(schedule, closure):
    optimizer, loss = mixed_problem(schedule)
    minimise(optimizer, loss, 1, closure)
    for _ in range(11):
        # With "meta" as the default, a tensor made without the parameter's device shows up.
        with torch.device("meta"), Watch() as watch, Transfers() as transfers:
            minimise(optimizer, loss, 1, closure)
        assert watch.reads + transfers.count == 1
        assert watch.devices == {"cpu"}


def test_the_watchers_see_reads_and_stray_tensors():
    x = torch.ones(2)
    with torch.device("meta"), Watch() as watch, Transfers() as transfers:
        x.sum().item(), bool(x[0]), x.tolist(), torch.eye(2)
    assert (watch.reads, transfers.count, watch.devices) == (2, 1, {"cpu", "meta"})


@SCHEDULES
def test_three_buffers_of_state_and_nothing_of_size_d_by_d(schedule, closure):
    x = stiefel(3000, 5, dtype=torch.float32)
    with Watch() as watch:
        optimizer = rs.StoRADARM([x], 0.01, penalty=rs.L1(1e-3), schedule=schedule)
        minimise(optimizer, lambda: x.sin().sum(), 3, closure)
        optimizer.sparsify()
    assert watch.largest == x.numel()
    tensors = [t for t in optimizer.state[x].values() if isinstance(t, torch.Tensor)]
    assert sum(t.untyped_storage().nbytes() for t in tensors) < 3 * x.nbytes + 100


@needs_cuda
@SCHEDULES
def test_cuda_state_stays_on_the_device(schedule, closure):
    optimizer, loss = mixed_problem(schedule, "cuda")
    minimise(optimizer, loss, 12, closure)
    optimizer.load_state_dict(optimizer.state_dict())
    tensors = [t for t in tree_leaves(list(optimizer.state.values())) if torch.is_tensor(t)]
    assert {t.device.type for t in tensors} == {"cuda"}


@needs_cuda
def test_cuda_agrees_with_the_cpu(closure):
    results = []
    for device in ("cpu", "cuda"):
        x = geoopt.ManifoldParameter(stiefel(30, 3).data.to(device), manifold=geoopt.Stiefel())
        optimizer = rs.StoRADARM([x], 0.1, penalty=rs.L1(0.3), schedule=rs.PaperSchedule())
        stream = [batch.to(device) for batch in batches(samples(30), 200)]
        train(optimizer, lambda batch, x=x: pca_loss(x, batch), stream, closure)
        optimizer.sparsify()
        results.append(x.detach().cpu())
    torch.testing.assert_close(*results, rtol=0, atol=1e-6)
    assert orthogonality_error(results[1]) < 1e-12
