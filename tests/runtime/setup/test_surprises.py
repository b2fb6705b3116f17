"""Parameters that are frozen late, lazy, tied by memory, reordered, or edited by the loop."""

import copy
import warnings

import pytest
import torch
from helpers import assert_identical, minimise
from torch import nn

from riemann_storm import L1, Box, GroupL1, Sparsity, StoRADARM


def denoising(penalty, steps):
    target, x = torch.randn(12, 12), nn.Parameter(torch.zeros(12, 12))
    optimizer = StoRADARM([x], penalty=penalty)
    minimise(optimizer, lambda: (x - target + 0.1 * torch.randn_like(x)).square().sum(), steps)
    return x, optimizer


@pytest.mark.parametrize("penalty", [L1(1), GroupL1(7), Box(0), Sparsity(0.5, steps=9)], ids=str)
def test_a_parameter_that_is_frozen_late_is_finished_as_if_it_were_not(penalty):
    x, optimizer = denoising(penalty, 100)
    with optimizer.preview():
        expected = x.detach().clone()
    x.requires_grad_(False)
    assert optimizer.sparsify()[0].complete and x.equal(expected) and (x == 0).any()


def test_a_parameter_that_is_frozen_during_its_ramp_is_not_complete():
    x, optimizer = denoising(Sparsity(0.5, steps=20), 10)
    x.requires_grad_(False)
    with pytest.warns(RuntimeWarning, match="has not reached its share"):
        assert not optimizer.sparsify()[0].complete


@pytest.mark.parametrize("closure", [False, True])
@pytest.mark.parametrize("penalty", [None, GroupL1(0.1, 1), Sparsity(0.5, steps=4)], ids=str)
def test_a_lazy_layer_waits_until_a_forward_pass_reaches_it(penalty, closure):
    model, inputs = nn.ModuleList([nn.LazyLinear(4), nn.LazyLinear(4)]), torch.randn(9, 16)
    optimizer = StoRADARM(model, penalty=penalty)
    minimise(optimizer, lambda: model[0](inputs).square().mean(), 5, closure)
    assert [row.mode == "not started" for row in optimizer.summary()] == [False, True] * 2
    assert all(report.complete for report in optimizer.sparsify())
    assert optimizer.penalty_value().isfinite()
    optimizer.load_state_dict(optimizer.state_dict())
    minimise(optimizer, lambda: sum(layer(inputs).square().mean() for layer in model), 5, closure)
    assert [optimizer.state[layer.weight]["step"] for layer in model] == [10, 5]


VIEWS = {"same": lambda t: t, "transposed": torch.t, "some rows": lambda t: t[2:5]}


@pytest.mark.parametrize("closure", [False, True])
@pytest.mark.parametrize("penalty", [L1(1), Sparsity(0.5, steps=9)], ids=str)
@pytest.mark.parametrize("name", VIEWS)
def test_parameters_that_share_memory_train_as_one(name, penalty, closure):
    view, (start, first, second) = VIEWS[name], torch.randn(3, 12, 14, dtype=torch.float64)
    one, owner = nn.Parameter(start.clone()), nn.Parameter(start.clone())
    tied = nn.Parameter(torch.zeros(1))
    tied.data = view(owner.data)
    values = []
    for pair in ([one], [owner, tied]):

        def loss(pair=pair):
            other = pair[1] if len(pair) > 1 else view(one)
            return (pair[0] - first).square().sum() + (other - view(second)).square().sum()

        minimise(optimizer := StoRADARM(pair, penalty=penalty), loss, 20, closure)
        assert all(report.complete for report in optimizer.sparsify())
        values.append(optimizer.penalty_value())
    torch.testing.assert_close([owner.data, values[1]], [one.data, values[0]])
    assert optimizer.summary()[1].mode == "tied"


def test_parts_of_one_buffer_train_apart_unless_they_overlap():
    buffer = torch.zeros(6, 8)
    parts = [nn.Parameter(part) for part in (buffer[:2], buffer[2:, :3], buffer[2:, 3:])]
    minimise(StoRADARM(parts), lambda: sum((part - 1).square().sum() for part in parts), 3)
    assert (buffer > 0).all()
    overlapping = StoRADARM([nn.Parameter(buffer[:4]), nn.Parameter(buffer[2:])])
    with pytest.raises(ValueError, match="share a part of their memory"):
        overlapping.step()


@pytest.mark.parametrize("prefix", ["", "module._orig_mod."])
def test_a_checkpoint_is_matched_by_name(prefix):
    model, inputs = nn.Sequential(nn.Linear(6, 6), nn.Linear(6, 6)), torch.randn(9, 6)
    optimizer = StoRADARM(model.named_parameters(), penalty=L1(0.01))
    minimise(optimizer, lambda: model(inputs).square().mean(), 10)
    with optimizer.preview():
        other, saved = copy.deepcopy(model), optimizer.state_dict()
    named = [(prefix + name, parameter) for name, parameter in other.named_parameters()]
    (resumed := StoRADARM(named[::-1], penalty=L1(0.01))).load_state_dict(saved)
    assert_identical(other.state_dict(), model.state_dict())
    for old, new in zip(model.parameters(), other.parameters(), strict=True):
        assert_identical(resumed.state[new], optimizer.state[old])

    renamed = [("new", named[2][1]), named[1], named[0], named[3]]
    with pytest.raises(ValueError, match=r"in the place of 0\.weight was 1\.weight"):
        StoRADARM(renamed, penalty=L1(0.01)).load_state_dict(saved)


@pytest.mark.parametrize(
    ("period", "average", "count"), [(1, True, 1), (5, True, 1), (25, True, 0), (1, False, 0)]
)
def test_a_loop_that_keeps_losing_the_average_is_told_once(period, average, count):
    optimizer = StoRADARM([("table", x := nn.Parameter(torch.zeros(9)))], average=average)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(300 // period):
            minimise(optimizer, lambda: (x - torch.randn(9)).square().sum(), period)
            x.data[0] = 0
    assert len(caught) == count
    assert all(str(own.message).startswith("table (shape (9,)) keeps being") for own in caught)
