"""What Accelerate does to an optimizer and a model: preparing, sharding and offloading."""

import copy
import gc
import math
import weakref

import pytest
import torch
from accelerate import Accelerator, cpu_offload
from helpers import (
    assert_identical,
    classifier_loss,
    labelled_batches,
    minimise,
    network,
    network_optimizer,
    snapshot,
    train,
)
from torch import nn

from riemann_storm import L1, StoRADARM, make_orthogonal


def prepared(optimizer):
    return Accelerator(cpu=True).prepare(optimizer)


def test_the_weights_from_before_sharding_are_freed():
    """Accelerate prepares the optimizer, then shards the model, and then swaps the parameters."""
    optimizer = prepared(network_optimizer(model := network()))
    assert not optimizer.state
    old, model = weakref.ref(model[0].weight), copy.deepcopy(model)
    optimizer.param_groups[0]["params"] = list(model.parameters())
    train(optimizer, classifier_loss(model), labelled_batches(3))
    gc.collect()
    assert old() is None


def test_preparing_keeps_a_state_that_is_there():
    optimizer = network_optimizer(model := network())
    train(optimizer, classifier_loss(model), labelled_batches(3))
    before = snapshot(optimizer)
    assert_identical(snapshot(prepared(optimizer)), before)


@pytest.mark.parametrize("wrap", [prepared, lambda own: own], ids=["prepared", "plain"])
def test_an_optimizer_of_a_model_on_meta_saves_and_loads(wrap):
    optimizer = wrap(network_optimizer(network().to("meta")))
    optimizer.load_state_dict(optimizer.state_dict())
    assert not optimizer.state


@pytest.mark.parametrize("lists_frozen", [False, True])
def test_a_frozen_layer_may_be_offloaded(lists_frozen):
    """Its weights are on the meta device, except during its own forward pass."""
    inputs = torch.randn(16, 8)

    def run(offload):
        torch.manual_seed(0)
        frozen = nn.Sequential(make_orthogonal(nn.Linear(8, 8)), nn.BatchNorm1d(8).eval())
        model = nn.Sequential(frozen.requires_grad_(False), nn.Dropout(), nn.Linear(8, 2))
        if offload:
            cpu_offload(frozen, torch.device("cpu"), offload_buffers=True)
        groups = [{"params": frozen.parameters(), "penalty": L1(0.0)}] * lists_frozen
        groups.append({"params": model[2].parameters(), "penalty": L1(0.1)})
        optimizer = StoRADARM(groups, model=model)
        minimise(optimizer, lambda: model(inputs).square().mean(), 5, closure=True)
        with optimizer.preview():
            saved = optimizer.state_dict()
        optimizer.load_state_dict(saved)
        unknown = [math.isnan(row.zeros) for row in (*optimizer.summary(), *optimizer.sparsify())]
        assert sum(unknown) == 8 * offload * lists_frozen
        return model[2].state_dict(), optimizer.penalty_value()

    assert_identical(run(offload=True), run(offload=False))
