"""param_groups, make_orthogonal and Sparsity on real layers, and options from other optimizers."""

import copy
import warnings

import pytest
import torch
import transformers
from accelerate.utils import set_module_tensor_to_device
from helpers import assert_identical, minimise, orthogonality_error
from saving import by_state_dicts, through_a_file
from torch import nn

from riemann_storm import L1, Sparsity, StoRADARM, make_orthogonal, param_groups


def names(group):
    return [name for name, _ in group["params"]]


def test_only_the_weights_of_layers_get_the_options():
    sizes = {"n_embd": 8, "n_layer": 1, "n_head": 2, "bos_token_id": 0, "eos_token_id": 0}
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=9, **sizes))
    model.transformer.h[0].mlp.c_fc.requires_grad_(False)
    first, second = param_groups(model, exclude=["*.mlp.c_proj.*"], weight_decay=0.1)
    assert names(first) == [f"transformer.h.0.attn.{n}.weight" for n in ("c_attn", "c_proj")]
    assert (first["weight_decay"], second.keys()) == (0.1, {"params"})
    trainable = {name for name, p in model.named_parameters() if p.requires_grad}
    assert sorted(names(first) + names(second)) == sorted(trainable)
    with pytest.raises(ValueError, match=r"try '\*mlp\*'"):
        param_groups(model, exclude="mlp")
    with pytest.raises(ValueError, match="no trainable linear"):
        param_groups(nn.LayerNorm(3), penalty=L1(1))


def test_attention_and_recurrent_weights_count_and_a_group_may_be_empty():
    model = nn.ModuleList([nn.MultiheadAttention(4, 2, bias=False), nn.GRUCell(2, 2, bias=False)])
    optimizer = StoRADARM(param_groups(model, penalty=L1(1)))
    assert [len(group["params"]) for group in optimizer.param_groups] == [4, 0]


class Experts(nn.Module):
    def __init__(self, is_transposed):
        super().__init__()
        self.weight, self.is_transposed = nn.Parameter(torch.randn(3, 8, 8)), is_transposed


# Each layer, with the axes of its outputs and its inputs.
LAYERS = {
    "Linear": (lambda: nn.Linear(8, 8), 0, 1),
    "Conv1D": (lambda: transformers.Conv1D(8, 8), 1, 0),
    "transposed": (lambda: nn.ConvTranspose1d(8, 8, 3), 1, 0),
    "experts": (lambda: Experts(False), -2, -1),
    "transposed experts": (lambda: Experts(True), -1, -2),
}


@pytest.mark.parametrize("route", ["model", "param_groups", "input_dim"])
@pytest.mark.parametrize("pattern", [{"within": 4}, {"block": (2, 4)}], ids=str)
@pytest.mark.parametrize("name", LAYERS)
def test_runs_and_tiles_lie_along_the_inputs(name, pattern, route):
    make, outputs, inputs = LAYERS[name]
    layer = make()
    plan = Sparsity(0.5, steps=4, input_dim=inputs if route == "input_dim" else None, **pattern)
    if route == "param_groups":
        optimizer = StoRADARM(param_groups(layer, penalty=plan))
    else:
        optimizer = StoRADARM(
            [layer.weight], penalty=plan, model=layer if route == "model" else None
        )
    minimise(optimizer, lambda: layer.weight.sin().sum(), 2)
    optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
    layer, optimizer = copy.deepcopy((layer, optimizer))
    minimise(optimizer, lambda: layer.weight.sin().sum(), 2)
    assert optimizer.sparsify()[0].complete
    zeros = (layer.weight == 0).movedim((outputs, inputs), (-2, -1)).reshape(-1, 4, 2, 2, 4)
    assert zeros.float().mean() == 0.5
    if "within" in pattern:
        assert (zeros.sum(4) == 2).all()
    else:
        assert set(zeros.sum((2, 4)).unique().tolist()) == {0, 8}


def test_a_list_of_axes_that_no_longer_fits_is_an_error():
    model = nn.Sequential(transformers.Conv1D(8, 8), nn.Linear(8, 8))
    optimizer = StoRADARM(param_groups(model, penalty=Sparsity(0.5, steps=4, within=4)))
    del optimizer.param_groups[0]["params"][0]
    with pytest.raises(ValueError, match="Edit that list"):
        minimise(optimizer, lambda: model(torch.ones(8)).sum(), 1)


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_such_groups_resume_through_a_distributed_checkpoint(tmp_path):
    def build():
        model = nn.Sequential(transformers.Conv1D(8, 8))
        model[0].bias.requires_grad_(False)
        return model, StoRADARM(param_groups(model, penalty=Sparsity(0.5, steps=6, within=4)))

    runs = build(), build()
    minimise(runs[0][1], lambda: runs[0][0](torch.ones(8)).sin().sum(), 3)
    by_state_dicts(*runs, tmp_path)
    for model, optimizer in runs:
        minimise(optimizer, lambda model=model: model(torch.ones(8)).sin().sum(), 3)
    assert_identical(*(model.state_dict() for model, _ in runs))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_a_sparse_orthogonal_weight_keeps_its_zeros_after_a_round_trip(dtype):
    layer = make_orthogonal(nn.Linear(32, 8, bias=False))
    optimizer = StoRADARM(layer.parameters(), penalty=Sparsity(0.5, steps=20, within=4))
    minimise(optimizer, lambda: layer.weight.sin().sum(), 25)
    optimizer.sparsify()
    loaded = nn.Linear(32, 8, bias=False)
    loaded.weight.data = layer.weight.data.to(dtype).float().clone()
    make_orthogonal(loaded)
    assert_identical(loaded.weight == 0, layer.weight == 0)
    assert orthogonality_error(loaded.weight) < 2e-6
    assert dtype is not torch.float32 or loaded.weight.equal(layer.weight)


@pytest.mark.parametrize("lr", [1.0, 300.0])
def test_a_padding_row_stays_zero(lr):
    table, target = make_orthogonal(nn.Embedding(40, 12, padding_idx=0)), torch.randn(40, 12)
    optimizer = StoRADARM(table.parameters(), lr)
    minimise(optimizer, lambda: (table(torch.arange(40)) - target).square().sum(), 30)
    optimizer.sparsify()
    assert not table.weight[0].any()
    with pytest.warns(UserWarning, match="padding row"):
        make_orthogonal(nn.Embedding(4, 12, padding_idx=0))


@pytest.mark.parametrize("kind", [nn.Conv2d, nn.ConvTranspose2d])
@pytest.mark.parametrize("outputs", [16, 32])
def test_each_group_of_a_convolution_is_orthogonal(kind, outputs):
    layer = make_orthogonal(kind(16, outputs, 1, groups=4, bias=False), per_group=True)
    optimizer = StoRADARM(layer.parameters(), penalty=L1(0.05))
    inputs, start = torch.randn(8, 16, 2, 2), layer.weight.detach().clone()
    minimise(optimizer, lambda: layer(inputs).sin().mean(), 40)
    optimizer.sparsify()
    assert (layer.weight - start).norm() > 0.5
    singular_values = torch.linalg.svdvals(layer(torch.eye(16)[..., None, None]).flatten(1))
    torch.testing.assert_close(singular_values, torch.ones(16))
    assert copy.deepcopy(layer).weight.manifold.check_point_on_manifold(layer.weight)


def test_groups_that_are_read_as_one_matrix_get_a_warning_unless_that_is_asked_for():
    layer = nn.Conv2d(16, 16, 1, groups=4)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        asked = make_orthogonal(copy.deepcopy(layer), per_group=False)
    with pytest.warns(UserWarning, match="per_group=True"):
        assert make_orthogonal(layer).weight.equal(asked.weight)


def test_a_constraint_that_accelerate_has_dropped_is_restored():
    layer = make_orthogonal(nn.Linear(4, 8))
    set_module_tensor_to_device(layer, "weight", "cpu", layer.weight.detach().clone())
    assert StoRADARM(layer.parameters()).summary()[0].manifold == "OrthogonalWeight"


@pytest.mark.parametrize("name", ["betas", "eps", "momentum", "foreach"])
def test_an_option_of_adamw_is_explained(name):
    parameters = list(nn.Linear(2, 2).parameters())
    with pytest.raises(TypeError, match=f"no argument '{name}'. Remove it, because"):
        StoRADARM(parameters, **{name: None})
    with pytest.warns(UserWarning, match=f"ignores the key '{name}'"):
        StoRADARM([{"params": parameters, name: None}])


def test_only_a_near_miss_among_the_keys_gets_a_warning():
    parameters = list(nn.Linear(2, 2).parameters())
    with pytest.warns(UserWarning, match="Did you mean 'penalty'"):
        StoRADARM([{"params": parameters, "penalties": L1(1)}])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        own = dict.fromkeys(["name", "lr_scale", "initial_lr", "layer"], 1.0)
        StoRADARM([{"params": parameters} | own])


@pytest.mark.parametrize(
    ("lr", "pretrained", "count"), [(1e-3, None, 1), (1e-3, True, 0), (1.0, None, 0)]
)
def test_adamws_rate_on_random_weights_gets_one_warning(lr, pretrained, count):
    layer = nn.Linear(12, 12)
    optimizer = StoRADARM(layer.parameters(), lr, pretrained=pretrained)
    optimizer.param_groups[0]["lr"] = 1e-3  # A warm-up is no mistake.
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        minimise(optimizer, lambda: layer(torch.ones(12)).sum(), 3)
    assert ["hardly move" in str(warning.message) for warning in told] == [True] * count
