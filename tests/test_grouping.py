"""Which weights of a model get the penalty."""

import copy
import warnings

import pytest
import torch
from helpers import minimise
from torch import nn
from torch.nn.utils import parametrizations, prune

from riemann_storm import L1, GroupL1, Sparsity, StoRADARM, param_groups

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm` is deprecated")


def module(kind, sizes=None, **shapes):
    layer = type(kind, (nn.Module,), sizes or {})()
    for name, shape in shapes.items():
        layer.register_parameter(name, nn.Parameter(torch.randn(shape)))
    return layer


SIZES = {"in_channels": 16, "out_channels": 24}


@pytest.mark.parametrize(
    ("layer", "inputs"),
    [
        (module("Linear", weight=(24, 16), bias=(24,)), {"weight": 1}),
        (module("Graph", SIZES, weight=(16, 24), att=(1, 2, 24)), {"weight": 0}),
        (module("Graph", SIZES, weight=(3, 16, 24), root=(16, 24)), {"weight": -2, "root": 0}),
        (module("Filter", SIZES, kernel=(24, 16, 3, 3)), {"kernel": 1}),
        (module("Vision", pos_embed=(1, 50, 16), cls_token=(1, 1, 16), mix=(3, 16)), {}),
        (module("ScaledEmbedding", weight=(50, 16)), {}),
        (nn.LayerNorm([16, 16]), {}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_layers_of_other_libraries_are_recognised(layer, inputs):
    group, _ = param_groups(nn.Sequential(layer, nn.Linear(4, 4)), penalty=L1(1))
    names = [name.removeprefix("0.") for name, _ in group["params"]]
    axes = group.get("input_dims", [1] * len(names))
    assert dict(zip(names, axes, strict=True)) == inputs | {"1.weight": 1}


def test_a_large_matrix_of_unknown_role_is_named_unless_it_is_excluded():
    turned = parametrizations.orthogonal(nn.Linear(12, 12))
    model = nn.Sequential(module("Mixer", table=(16, 24)), turned, nn.Linear(4, 4))
    with pytest.warns(UserWarning, match="leaves out 0.table, 1.parametrizations.weight.original,"):
        param_groups(model, penalty=L1(1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        param_groups(model, penalty=L1(1), exclude=["0.*", "1.*"])
        param_groups(model, weight_decay=0.1)


@pytest.mark.parametrize("option", ["excludes", "excluded", "skip"])
def test_a_misspelt_option_is_named(option):
    with pytest.warns(UserWarning, match=f"{option}.*Did you mean 'exclude'"):
        param_groups(nn.Linear(4, 4), **{option: "bias"})


def test_a_weight_that_shares_its_memory_with_an_embedding_is_spared():
    model = nn.Sequential(nn.Embedding(20, 12), nn.Linear(12, 12), nn.Linear(12, 20))
    model[2].weight.data = model[0].weight.data
    assert [name for name, _ in param_groups(model)[0]["params"]] == ["1.weight"]


WEIGHT_NORMS = {"weight_norm": parametrizations.weight_norm, "older": nn.utils.weight_norm}
WRAPPERS = WEIGHT_NORMS | {
    "spectral_norm": parametrizations.spectral_norm,
    "older spectral_norm": nn.utils.spectral_norm,
    "prune": lambda layer: prune.identity(layer, "weight"),
}


def finished_weight(layer, penalty):
    inputs = torch.randn(64, 10)
    optimizer = StoRADARM(layer, penalty=penalty)
    minimise(optimizer, lambda: (layer(inputs)[:, :4] - inputs[:, :4]).square().mean(), 80)
    assert all(report.complete for report in optimizer.sparsify())
    layer(inputs)  # The older forms compute the weight in the forward pass.
    return layer.weight


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_rescaled_weight_gets_its_zeros(name):
    weight = finished_weight(WRAPPERS[name](nn.Linear(10, 20)), Sparsity(0.85, steps=40))
    assert (weight == 0).sum() == 170
    assert name not in WEIGHT_NORMS or weight.any(1).all()


@pytest.mark.parametrize("penalty", [L1(0.1), GroupL1(0.1)], ids=str)
@pytest.mark.parametrize("name", WEIGHT_NORMS)
def test_weight_norm_is_never_left_to_divide_by_zero(name, penalty):
    weight = finished_weight(WEIGHT_NORMS[name](nn.Linear(10, 20)), penalty)
    assert weight.isfinite().all() and (weight[4:].count_nonzero(1) == 1).all()


@pytest.mark.parametrize("sparsity", [Sparsity(0.5, steps=9, dim=1), Sparsity(0.95, steps=9)])
def test_zeros_that_weight_norm_cannot_have_are_refused(sparsity):
    with pytest.raises(ValueError, match="weight_norm divides by their norms"):
        StoRADARM(parametrizations.weight_norm(nn.Linear(10, 20)), penalty=sparsity)


def test_a_run_that_left_a_layer_unpenalised_resumes_with_the_layer_penalised():
    model = nn.Sequential(parametrizations.weight_norm(nn.Linear(10, 20)), nn.Linear(20, 1))
    inputs, sparsity = torch.randn(64, 10), Sparsity(0.5, steps=10)
    earlier = StoRADARM(param_groups(model, penalty=[L1(1e-4), sparsity], exclude="0.*"))
    minimise(earlier, lambda: model(inputs).square().mean(), 15)
    optimizer = StoRADARM(model, penalty=[L1(1e-4), sparsity])
    optimizer.load_state_dict(copy.deepcopy(earlier.state_dict()))
    for parameter in model.parameters():
        assert optimizer.state[parameter]["estimate"].equal(earlier.state[parameter]["estimate"])
    minimise(optimizer, lambda: model(inputs).square().mean(), 15)
    assert [report.zeros >= 0.5 for report in optimizer.sparsify()[:2]] == [True, True]


@pytest.mark.parametrize("knows_model", [False, True])
def test_a_group_without_names_can_join_those_with_names(knows_model):
    model = nn.Sequential(nn.Linear(4, 4).requires_grad_(False), nn.Linear(4, 4))
    optimizer = StoRADARM(model if knows_model else param_groups(model))
    optimizer.add_param_group({"params": model[0].requires_grad_(True).parameters()})
    optimizer.add_param_group({"params": []})
    minimise(optimizer, lambda: model(torch.ones(4)).sum(), 1)
    last = optimizer.summary()[-1]
    assert last.step and last.name == ("0.bias" if knows_model else "parameter 1 of group 2")
