"""``sparsify()`` keeps what a converged run has found, and gives it the solution's structure."""

import pytest
import torch
from helpers import minimise, stiefel
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import riemann_storm as rs

SHAPE = (8, 5)


def shrunk_singular_values(v, t):
    left, values, right = torch.linalg.svd(v, full_matrices=False)
    return left * (values - t).relu() @ right


# Each takes the strength. Those that are constraints ignore it.
PENALTIES = {
    "L1": rs.L1,
    "GroupL1": rs.GroupL1,
    "L2": rs.L2,
    "Max": rs.Max,
    "LInf": lambda mu: rs.LInf(mu, dim=0),
    "NuclearNorm": rs.NuclearNorm,
    "Hinge": lambda mu: rs.Hinge(mu, margin=0),
    "Box": lambda mu: rs.Box(0, 0.7),
    "Simplex": lambda mu: rs.Simplex(),
    "ball": lambda mu: rs.Prox(lambda v, t: v / v.norm().clamp_min(1), lambda x: 0.0),
    "own L1": lambda mu: rs.Prox(lambda v, t: v - v.clamp(-mu * t, mu * t), rs.L1(mu).value),
    "own nuclear norm": lambda mu: rs.Prox(
        lambda v, t: shrunk_singular_values(v, mu * t), rs.NuclearNorm(mu).value
    ),
    "sum": lambda mu: [rs.L1(mu), rs.Box(-0.5, 0.5)],
    "Composed": lambda mu: rs.Composed(rs.L1(mu), torch.diff),
    "fused lasso": lambda mu: [rs.L1(mu), rs.Composed(rs.L1(mu), torch.diff)],
}


def before_and_after(x, penalty, loss, steps):
    optimizer = rs.StoRADARM([x], penalty=penalty)
    minimise(optimizer, loss, steps)
    before = (loss() + optimizer.penalty_value()).item()
    optimizer.sparsify()
    return before, (loss() + optimizer.penalty_value()).item()


@pytest.mark.quality
@pytest.mark.parametrize("name", PENALTIES)
@settings(max_examples=2)
@given(
    seed=st.integers(0, 999),
    strength=st.floats(0.05, 1),
    start=st.sampled_from([1.0, 0.0, 20.0]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    steps=st.integers(500, 900),
)
def test_sparsify_never_makes_a_converged_run_worse(name, seed, strength, start, dtype, steps):
    torch.manual_seed(seed)
    inputs, targets = torch.randn(30, 8, dtype=dtype) / 30**0.5, torch.randn(30, 5, dtype=dtype)
    x = nn.Parameter(start * torch.randn(SHAPE, dtype=dtype))
    loss = lambda: (inputs @ x - targets).square().sum() / 2  # noqa: E731
    before, after = before_and_after(x, PENALTIES[name](strength), loss, steps)
    assert after < (1 + 2e-6) * before


@pytest.mark.parametrize("name", ["L1", "GroupL1", "LInf", "own L1", "Composed"])
def test_nor_does_it_on_a_manifold(name):
    x, target = stiefel(*SHAPE, dtype=torch.float32), torch.randn(SHAPE)
    before, after = before_and_after(
        x, PENALTIES[name](0.3), lambda: (x - target).square().sum(), 700
    )
    assert after < (1 + 1e-5) * before


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("share", [1.0, 0.5], ids=["exact", "minibatch"])
def test_the_nuclear_norm_finishes_at_the_rank_of_the_optimum(share, dtype):
    truth, seen = (torch.randn(40, 4) @ torch.randn(4, 30)).to(dtype), torch.rand(40, 30) < 0.5
    target, best = truth + 0.3 * torch.randn(40, 30), torch.zeros_like(truth)
    for _ in range(400):  # Proximal gradient descent.
        best = shrunk_singular_values(torch.where(seen, target, best), 3.0)
    optimizer = rs.StoRADARM([x := nn.Parameter(0 * truth)], penalty=rs.NuclearNorm(3.0))
    chosen = lambda: seen & (torch.rand(40, 30) < share)  # noqa: E731
    minimise(optimizer, lambda: (x - target)[chosen()].square().sum() / (2 * share), 800)
    optimizer.sparsify()
    assert torch.linalg.matrix_rank(x) == torch.linalg.matrix_rank(best) < 10
    assert (x - best).norm() < 0.03 * best.norm()
