"""Blocks of several shapes, and what a step costs on the path that a GPU takes."""

import collections
import gc

import pytest
import torch
from helpers import minimise, orthogonality_error
from torch import nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from riemann_storm import (
    L1,
    GroupL1,
    Hinge,
    LInf,
    PaperSchedule,
    Sparsity,
    StoRADARM,
    _tensors,
    make_orthogonal,
)
from riemann_storm._runtime.setup import bucketing


class Log(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.strided_results = collections.Counter(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.names[func.overloadpacket.__name__] += not func.is_view
        self.strided_results += "out" in (kwargs or {}) and not kwargs["out"].is_contiguous()
        return result


def layers(count=1, width=16, dtype=torch.float64):
    torch.manual_seed(0)
    sizes = [(width, 4 * width), (4 * width, width), (9 * width, 2 * width), (131, 90)]
    model = nn.ModuleList(nn.Linear(*size) for _ in range(count) for size in sizes)
    model.append(nn.Conv2d(8, width, 3).to(memory_format=torch.channels_last))
    for layer in model[::2]:
        make_orthogonal(layer.to(dtype))
    return model.to(dtype)


def noisy_loss(model):
    return lambda: sum(
        (i + 1) * (p + torch.randn(p.shape)).sin().sum() for i, p in enumerate(model.parameters())
    )


OPTIONS = {
    "plain": lambda: {"weight_decay": 0.1},
    "entrywise": lambda: {"penalty": [L1(0.3), Hinge(0.1, 0.01)]},
    "shaped": lambda: {"penalty": [GroupL1(0.5), LInf(1.0), L1(torch.tensor(0.1))]},
    "held": lambda: {"penalty": Sparsity(0.2, steps=8)},
    "paper": lambda: {"penalty": L1(0.3), "schedule": PaperSchedule(3)},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_how_parameters_are_packed_changes_only_the_rounding(name, closure, monkeypatch):
    def trained(**limits):
        with monkeypatch.context() as patch:
            for key, value in limits.items():
                patch.setattr(bucketing, key, value)
            optimizer = StoRADARM((model := layers()).parameters(), **OPTIONS[name]())
            minimise(optimizer, noisy_loss(model), 12, closure)
        return list(model.parameters())

    alone_and_in_pieces = trained(_CPU_PARAMETER=0, _CPU_PIECE=1000)
    torch.testing.assert_close(trained(), alone_and_in_pieces, rtol=0, atol=1e-9)


def logged(model, steps=7, **options):
    weights = [p for p in model.parameters() if p.ndim > 1]
    biases = [p for p in model.parameters() if p.ndim == 1]
    optimizer, log = StoRADARM([{"params": weights, **options}, {"params": biases}]), Log()
    for step in range(-4, steps):
        for p in model.parameters():
            p.grad = 1e-3 * torch.randn_like(p)
        with log if step >= 0 else Log():
            optimizer.step()
    return log


@pytest.mark.parametrize("penalty", [None, L1(1e-5), Sparsity(0.2, steps=3)], ids=str)
def test_more_layers_add_no_launches_and_an_ordinary_step_factorises_nothing(penalty, monkeypatch):
    monkeypatch.setattr(_tensors, "counts_launches", lambda _: True)
    models = (layers(count, 64, torch.float32) for count in (2, 4))
    few, many = (logged(model, penalty=penalty) for model in models)
    assert 0 < many.names.total() < 1.1 * few.names.total()
    assert [name for name in many.names if name.startswith("linalg")] == ["linalg_vector_norm"]


@pytest.mark.parametrize("options", [{}, {"lr": 300.0}, {"schedule": PaperSchedule()}], ids=str)
def test_nothing_is_written_through_a_strided_out(options):
    model = layers()
    model[0].weight.data = model[0].weight.data.T.contiguous().T
    assert logged(model, penalty=L1(1e-4), **options).strided_results == 0
    assert orthogonality_error(model[0].weight) < 1e-12


def storages(tree):
    tensors = filter(torch.is_tensor, tree_leaves(tree))
    return {t.untyped_storage().data_ptr(): t.untyped_storage() for t in tensors}


def test_nothing_stays_behind_when_the_model_and_the_state_move():
    optimizer = StoRADARM((model := layers(dtype=torch.float32)).parameters(), penalty=L1(0.1))
    minimise(optimizer, noisy_loss(model), 3, closure=True)
    optimizer.zero_grad()
    everything = [list(optimizer.state.values()), list(model.parameters())]
    old = list(map(StorageWeakRef, storages(everything).values()))
    for record in optimizer.state.values():
        record.update({name: v.clone() for name, v in record.items() if torch.is_tensor(v)})
    model.double()
    gc.collect()
    assert len(old) > 20
    assert all(reference.expired() for reference in old)


def test_a_checkpoint_is_one_copy_of_the_state():
    optimizer = StoRADARM((model := layers(dtype=torch.bfloat16)).parameters(), penalty=L1(0.1))
    minimise(optimizer, noisy_loss(model), 3)
    trees = optimizer.state_dict(), list(optimizer.state.values())
    saved, live = (sum(own.nbytes() for own in storages(tree).values()) for tree in trees)
    assert saved == live


def test_a_parameter_that_rests_keeps_no_old_block_alive():
    weights = [nn.Parameter(torch.randn(20)) for _ in range(8)]
    optimizer = StoRADARM(weights, average=False)
    for moving in (8, 8, 7, 6, 5, 4):
        minimise(optimizer, lambda moving=moving: torch.cat(weights[:moving]).sin().sum(), 1)
    held = storages([record["estimate"] for record in optimizer.state.values()])
    assert sum(storage.nbytes() for storage in held.values()) == 8 * weights[0].nbytes
