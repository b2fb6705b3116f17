"""DDP averages only the loss's gradient, so the rest of a step must give every rank the same bits.

Two runs in one process stand in for two ranks.
"""

import sys

import pytest
import torch
from device_problems import free, nearest
from helpers import assert_identical

import riemann_storm as rs

#: CUDA's cumulative sum of a row this long differs from call to call.
SIZE = 100_000


@pytest.fixture
def process_group(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    store = (tmp_path / "store").as_uri()
    torch.distributed.init_process_group("gloo", store, world_size=1, rank=0)
    yield
    torch.distributed.destroy_process_group()


def assert_repeatable(device, size, penalty):
    def run():
        torch.manual_seed(0)
        problem = nearest(device, free(size), penalty=penalty).train(range(4))
        problem.optimizer.sparsify()
        return problem.weights()

    assert_identical(run(), run())
    assert not torch.are_deterministic_algorithms_enabled()


@pytest.mark.filterwarnings("ignore:sparsify")
@pytest.mark.parametrize("penalty", [rs.Simplex(1e4), rs.Max(1e4), rs.LInf(1e4)], ids=str)
def test_our_own_penalties_always_repeat(penalty, device):
    assert_repeatable(device, SIZE, penalty)


def test_a_users_map_repeats_among_ranks(device, process_group):
    """Differences along the edges of a graph have a gradient that adds atomically."""
    heads, tails = torch.randint(100, (2, SIZE)).to(device)
    penalty = rs.Composed(rs.L1(1e-4), lambda x: x.index_select(0, heads) - x.gather(0, tails))
    assert_repeatable(device, 100, penalty)


def test_a_users_prox_repeats_among_ranks(device, process_group):
    def onto_sum_of_zero(v, t):
        return v - v.cumsum(0)[-1] / len(v)

    assert_repeatable(device, SIZE, rs.Prox(onto_sum_of_zero))
