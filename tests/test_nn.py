"""Existing networks: make_orthogonal, awkward parameters, structured zeros, and quality."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch
from helpers import (
    classifier_loss,
    labelled_batches,
    minimise,
    network,
    orthogonality_error,
    stiefel,
    train,
)
from torch import nn

from riemann_storm import L1, GroupL1, StoRADARM, make_orthogonal

import geoopt

LAYERS = {
    "tall": (lambda: nn.Linear(3, 7), (3,)),
    "wide": (lambda: nn.Linear(7, 3), (7,)),
    "square": (lambda: nn.Linear(4, 4), (4,)),
    "one row": (lambda: nn.Linear(5, 1), (5,)),
    "conv1d": (lambda: nn.Conv1d(1, 8, 3), (1, 6)),
    "grouped": (lambda: nn.Conv2d(4, 6, 3, groups=2), (4, 5, 5)),
    "depthwise": (lambda: nn.Conv2d(12, 12, 3, groups=12), (12, 4, 4)),
    "channels last": (lambda: nn.Conv2d(3, 4, 3).to(memory_format=torch.channels_last), (3, 5, 5)),
}


@pytest.mark.parametrize("name", LAYERS)
def test_make_orthogonal_projects_in_place_and_trains(name, closure):
    build, input_shape = LAYERS[name]
    layer, inputs = build(), torch.randn(8, *input_shape)
    weight, keys = layer.weight, list(layer.state_dict())
    layout = (weight.shape, weight.stride(), weight.data_ptr())
    left, _, right = torch.linalg.svd(weight.detach().flatten(1), full_matrices=False)

    assert make_orthogonal(layer) is layer
    assert isinstance(layer.weight, geoopt.ManifoldParameter)
    torch.testing.assert_close(weight.data.flatten(1), left @ right)

    def loss():
        return (
            (layer(inputs) - inputs.flatten(1)[:, 0].view(-1, *[1] * len(input_shape)))
            .square()
            .mean()
        )

    before, optimizer = loss(), StoRADARM(layer.parameters(), penalty=L1(1e-3))
    minimise(optimizer, loss, 40, closure)
    optimizer.sparsify()
    assert loss() < before
    assert orthogonality_error(weight.flatten(1)) < 2e-6
    assert (weight.shape, weight.stride(), weight.data_ptr()) == layout
    assert layer.weight is weight
    assert list(layer.state_dict()) == keys


def test_orthogonal_layers_survive_copies_and_suit_geoopt():
    model = network()
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), network().double()):
        twin.float()
        optimizer = geoopt.optim.RiemannianAdam(twin.parameters(), lr=0.1)
        train(optimizer, classifier_loss(twin), labelled_batches(5))
        assert not torch.allclose(twin[0].weight, model[0].weight)
        assert orthogonality_error(twin[0].weight) < 2e-6


def test_a_recurrent_weight(closure):
    gru, inputs = make_orthogonal(nn.GRU(3, 4), "weight_hh_l0"), torch.randn(5, 2, 3)
    before = gru(inputs)[0].square().sum()
    minimise(StoRADARM(gru.parameters()), lambda: gru(inputs)[0].square().sum(), 30, closure)
    assert gru(inputs)[0].square().sum() < 0.5 * before
    assert orthogonality_error(gru.weight_hh_l0) < 2e-6


@pytest.mark.parametrize(
    ("layer", "name", "message"),
    [
        (nn.Linear(2, 2), "kernel", "Choose a name"),
        (nn.Linear(2, 2), "bias", "two or more axes"),
        (nn.utils.parametrizations.weight_norm(nn.Linear(2, 2)), "weight", "parametrization"),
        (nn.LazyLinear(2), "weight", "UninitializedParameter"),
        (nn.Linear(2, 2, device="meta"), "weight", "Initialise"),
        (nn.Linear(2, 2).weight, "weight", "takes a layer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_make_orthogonal_refuses(layer, name, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make_orthogonal(layer, name)


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
def test_tied_frozen_unused_and_late_parameters(closure):
    first, second, frozen, unused, late = (nn.Linear(4, 4, bias=False) for _ in range(5))
    second.weight = first.weight
    for layer in (first, frozen, unused, late):
        make_orthogonal(layer)
    frozen.requires_grad_(False)
    assert second.weight is first.weight
    model, inputs = nn.Sequential(first, second, frozen, late), torch.randn(9, 4)
    layers = (first, frozen, unused, late)
    starts = [layer.weight.detach().clone() for layer in layers]

    def moved():
        return [not torch.equal(a.weight, b) for a, b in zip(layers, starts, strict=True)]

    optimizer = StoRADARM([m.weight for m in (first, second, frozen, unused)], penalty=L1(1e-3))
    assert optimizer.penalty_value() == pytest.approx(1e-3 * sum(s.abs().sum() for s in starts[:3]))
    minimise(optimizer, lambda: model(inputs).sum(), 5, closure)
    assert moved() == [True, False, False, False]
    optimizer.add_param_group({"params": [late.weight], "lr": 0.5})
    minimise(optimizer, lambda: model(inputs).sum(), 5, closure)
    optimizer.sparsify()
    assert moved() == [True, False, False, True]
    assert [optimizer.state[m.weight]["step"] for m in (second, late)] == [10, 5]


def test_a_parameter_that_is_used_only_sometimes(closure):
    a, b = stiefel(5, 2), stiefel(5, 2, seed=1)
    target, optimizer = stiefel(5, 2, seed=2).data, StoRADARM([a, b])
    for step in range(600):
        used = [a, b] if step % 3 else [a]
        minimise(
            optimizer, lambda used=used: sum((x - target).square().sum() for x in used), 1, closure
        )
    torch.testing.assert_close([a.data, b.data], [target, target], rtol=0, atol=1e-3)


@pytest.mark.parametrize(("orthogonal", "dim"), [(False, (1, 2, 3)), (True, (0, 2, 3))])
def test_group_l1_removes_the_planted_filters_or_channels(orthogonal, dim):
    student, teacher = (nn.Conv2d(5, 4, 3, bias=False).requires_grad_(i == 0) for i in range(2))
    (teacher.weight[:, 2:4] if orthogonal else teacher.weight[2:4]).zero_()
    if orthogonal:
        make_orthogonal(student)
        make_orthogonal(teacher)
    optimizer = StoRADARM(student.parameters(), penalty=GroupL1(0.05, dim=dim))
    stream = (torch.randn(16, 5, 5, 5) for _ in range(500))
    train(optimizer, lambda batch: (student(batch) - teacher(batch)).square().mean(), stream)
    (report,) = optimizer.sparsify()
    assert (student.weight.abs().sum(dim) == 0).nonzero().flatten().tolist() == [2, 3]
    assert report.violation < 2e-6


def test_a_rotation_is_reached_from_either_determinant():
    skew = torch.randn(4, 4)
    target, signs = torch.matrix_exp(skew - skew.T), set()
    for _ in range(8):
        layer = nn.Linear(4, 4, bias=False)
        start = layer.weight.detach().clone()
        signs.add(start.det().sign().item())
        weight = make_orthogonal(layer, rotation=True).weight
        values = torch.linalg.svdvals(start)
        values[-1] *= start.det().sign()  # the closed form of the nearest rotation's overlap
        assert (weight * start).sum().item() == pytest.approx(values.sum().item(), rel=1e-5)
        minimise(StoRADARM([weight]), lambda weight=weight: (weight - target).square().sum(), 400)
        torch.testing.assert_close(weight.data, target, rtol=0, atol=1e-4)
    assert signs == {-1, 1}
    with pytest.raises(ValueError, match="only a square one"):
        make_orthogonal(nn.Linear(3, 4), rotation=True)


def test_torchs_own_orthogonal_parametrization_is_adopted():
    layer = nn.utils.parametrizations.orthogonal(nn.Linear(6, 4))
    before = layer.weight.detach().clone()
    make_orthogonal(layer)
    assert sorted(layer.state_dict()) == ["bias", "weight"]
    torch.testing.assert_close(layer.weight.data, before)
    minimise(StoRADARM(layer.parameters()), lambda: layer(torch.ones(6)).sum(), 20)
    assert orthogonality_error(layer.weight) < 2e-6 < (layer.weight - before).norm()


def through_meta(model):
    weights = copy.deepcopy(model.state_dict())
    model.to("meta").to_empty(device="cpu").load_state_dict(weights)


def by_assignment(model):
    model.load_state_dict(copy.deepcopy(model.state_dict()), assign=True)


@pytest.mark.parametrize("replace", [through_meta, by_assignment])
@pytest.mark.parametrize(
    "twin", [copy.copy, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_the_constraint_outlives_a_replaced_parameter(replace, twin):
    model = twin(network())
    stale = StoRADARM(model.parameters())
    replace(model)
    with pytest.warns(RuntimeWarning, match="build the optimizer after"):
        train(stale, classifier_loss(model), labelled_batches(1))
    train(StoRADARM(model.parameters()), classifier_loss(model), labelled_batches(20))
    assert orthogonality_error(model[0].weight) < 2e-6
    assert not torch.allclose(model[0].weight, network()[0].weight)


def test_the_constraint_outlives_the_swap_flag():
    model = network()
    model[2].weight = geoopt.ManifoldParameter(geoopt.Sphere().random(3, 6))
    optimizer = StoRADARM(model.parameters())
    train(optimizer, classifier_loss(model), labelled_batches(3))
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        model.load_state_dict(model.state_dict())
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)
    train(optimizer, classifier_loss(model), labelled_batches(30))
    assert orthogonality_error(model[0].weight) < 2e-6
    torch.testing.assert_close(model[2].weight.norm(dim=1), torch.ones(3))


@pytest.mark.parametrize("mark", ["_fsdp_flattened", "ds_id"])
def test_flattening_engines_are_refused_by_name(mark):
    weight = nn.Parameter(torch.ones(4))
    setattr(weight, mark, True)
    with pytest.raises(TypeError, match="FSDP1" if "fsdp" in mark else "DeepSpeed ZeRO"):
        StoRADARM([weight])


def test_fine_tuning_at_a_small_rate_keeps_the_model(closure):
    model, stream = network(), labelled_batches(400)
    loss, everything = classifier_loss(model), labelled_batches(1, 2000)[0]
    train(geoopt.optim.RiemannianAdam(model.parameters(), lr=0.03), loss, stream)
    trained, optimizer = loss(everything), StoRADARM(model.parameters(), 0.01, penalty=L1(1e-4))
    for batch in stream[:100]:
        train(optimizer, loss, [batch], closure)
        assert loss(everything) < 1.05 * trained


def test_importing_is_silent_and_changes_no_warning_filter():
    script = (
        "import sys, warnings, torch, scipy.optimize; before = list(warnings.filters); "
        "import riemann_storm; assert warnings.filters == before; "
        "assert 'sklearn' not in sys.modules"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
