"""The default step on models that people bring: awkward inputs, starts and losses."""

import pytest
import torch
from helpers import minimise, train
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from riemann_storm import StoRADARM
from riemann_storm._method import initial_stats


@given(
    shape=st.sampled_from([(16, 16), (4, 300), (200, 12), (8, 6, 3, 3), (40,)]),
    share=st.floats(0.05, 0.95),
    closure=st.booleans(),
)
def test_entries_that_never_have_a_gradient_never_move(shape, share, closure):
    torch.manual_seed(0)
    start, target, is_live = *torch.randn(2, *shape), torch.rand(shape) < share
    is_live.view(-1)[0] = True
    optimizer = StoRADARM([x := nn.Parameter(start.clone())])
    minimise(
        optimizer, lambda: (is_live * (x - target - torch.randn(shape))).square().sum(), 25, closure
    )
    optimizer.sparsify()
    assert torch.equal(x != start, is_live)


@pytest.mark.parametrize("factor", [1e-2, 1e-4, 1e-8])
def test_entries_with_a_tiny_gradient_move_like_the_others(factor):
    is_faint, mixing = torch.rand(32, 32) < 0.5, torch.randn(4, 32)
    optimizer = StoRADARM([x := nn.Parameter(torch.zeros(32, 32))])
    for _ in range(100):
        x.grad = torch.randn(32, 4) @ mixing * torch.where(is_faint, factor, 1.0)
        optimizer.step()
    assert 0.3 < x[is_faint].abs().mean() / x[~is_faint].abs().mean() < 3


def test_a_lone_number_under_noise_does_not_stall():
    optimizer = StoRADARM([x := nn.Parameter(torch.tensor(0.0))])
    minimise(optimizer, lambda: (x - 1 - torch.randn(())).square(), 1500)
    optimizer.sparsify()
    assert x.item() == pytest.approx(1, abs=0.15)


STARTS = {
    "normal": nn.init.normal_,
    "tiny": lambda w: nn.init.normal_(w, std=1e-12),
    "positive": nn.init.uniform_,
    "masked": lambda w: nn.init.uniform_(w).tril_(),
    "uneven": lambda w: nn.init.normal_(w).mul_(1 + 3 * torch.rand(w.shape[1])),
}


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("shape", [(64, 64), (600, 300), (40, 2000)])
def test_a_random_start_has_the_correlation_one(start, shape):
    weights = STARTS[start](torch.empty(shape))
    assert initial_stats.correlation(weights[None]).item() == pytest.approx(1, abs=0.2)


def test_the_correlation_is_its_definition():
    w = torch.randn(5, 9).double()
    w -= w.mean()
    pairs = [w[i] * w[j] for i in range(5) for j in range(5) if i != j]
    expected = sum(p.sum() ** 2 for p in pairs) / sum(p.square().sum() for p in pairs)
    torch.testing.assert_close(initial_stats.correlation(w[None])[0], expected)


def test_a_faint_layer_does_not_slow_a_free_one():
    def run(faintness):
        torch.manual_seed(0)
        a, b, target = *map(nn.Parameter, torch.randn(2, 16, 16)), torch.randn(16, 16)
        loss = lambda x: (a - target - x).square().sum() + faintness * (b * x).sum()  # noqa: E731
        train(StoRADARM([a, b]), loss, torch.randn(100, 16, 16))
        return a.detach()

    torch.testing.assert_close(run(1e-12), run(1e-3))
