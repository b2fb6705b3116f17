"""The patterns of Sparsity, and plans that change or do not finish."""

import math

import pytest
import torch
from helpers import minimise, orthogonality_error
from hypothesis import given
from hypothesis import strategies as st
from saving import through_a_file
from torch import nn

from riemann_storm import L1, Sparsity, StoRADARM, make_orthogonal
from riemann_storm._method import pruning
from riemann_storm._method.pruning import smallest


def share(x):
    return (x == 0).double().mean().item()


def pruned(layer, sparsity, steps):
    target, optimizer = torch.randn(layer.weight.shape), StoRADARM([layer.weight], penalty=sparsity)
    minimise(
        optimizer, lambda: (layer.weight - target + torch.randn_like(target)).square().sum(), steps
    )
    return optimizer


LAYERS = {
    "tall": lambda: nn.Linear(16, 64),
    "wide": lambda: nn.Linear(64, 16),
    "conv": lambda: nn.Conv2d(16, 16, 3),
}


@pytest.mark.parametrize(
    "constrain", [make_orthogonal, lambda layer: layer], ids=["orthogonal", "free"]
)
@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("pattern", [{"within": 4}, {"block": (4, 8)}], ids=str)
def test_the_pattern_is_exact(name, constrain, pattern):
    layer = constrain(LAYERS[name]())
    (report,) = pruned(layer, Sparsity(0.5, steps=60, **pattern), 80).sparsify()
    zeros = layer.weight == 0
    if "within" in pattern:
        assert (zeros.unflatten(1, (-1, 4)).sum(2) == 2).all()
    else:
        tiles = zeros.reshape(len(zeros) // 4, 4, zeros.shape[1] // 8, -1)
        assert tiles.all((1, 3)).double().mean() == 0.5
    assert report.complete
    assert constrain is not make_orthogonal or orthogonality_error(layer.weight.flatten(1)) < 2e-6


def test_two_of_four_keeps_the_largest_and_survives_torchs_compression():
    from torch.sparse._semi_structured_conversions import (
        sparse_semi_structured_from_dense_cutlass as compressed,
    )
    from torch.sparse._semi_structured_conversions import (
        sparse_semi_structured_to_dense_cutlass as expanded,
    )

    runs = torch.tensor([1.0, -2, 6, -7])[torch.rand(32, 16, 4).argsort()]
    x = nn.Parameter((target := runs.flatten(1)).clone())
    optimizer = StoRADARM([x], penalty=Sparsity(0.5, steps=20, within=4))
    minimise(optimizer, lambda: (x - target).square().sum(), 30)
    assert torch.equal(x == 0, target.abs() < 3)
    assert expanded(*compressed(x.detach().half())).equal(x.half())


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((8, 10), {"within": 4}, r"runs of \[1, 2, 5, 10\].*12 inputs"),
        ((24, 32), {"block": (16, 16)}, "24 outputs"),
        ((8,), {"within": 4}, "group of their own"),
        ((8, 9), {"within": 3}, "1/3 or 2/3"),
        ((16, 16), {"within": 4}, "such as 1/4"),
        ((16, 24), {"block": (16, 4)}, "fits is 0.333"),
        ((8, 8), {"within": 4, "block": (2, 2)}, "only one"),
        ((8, 8), {"within": 4, "joint": True}, "leave out joint"),
        ((8, 8), {"block": 4}, "two positive integers"),
        ((8, 8), {"within": 1}, "at least 2"),
    ],
)
def test_a_pattern_that_does_not_fit_names_what_would(shape, options, message):
    layer = nn.Module()
    layer.weight = nn.Parameter(torch.randn(shape))
    weight = make_orthogonal(layer).weight if len(shape) > 1 else layer.weight
    with pytest.raises(ValueError, match=message):
        StoRADARM([weight], penalty=Sparsity(0.5, steps=5, **options))


@pytest.mark.parametrize("joint", [False, True])
def test_experts_reach_their_share_on_time_even_if_never_used(joint):
    experts = [nn.Linear(32, 8), *(make_orthogonal(nn.Linear(32, 8)) for _ in range(3))]
    weights = [expert.weight for expert in experts]
    optimizer = StoRADARM(weights, penalty=Sparsity(0.5, steps=40, joint=joint))
    minimise(optimizer, lambda: weights[torch.randint(3, ())].sin().sum(), 40)
    assert share(torch.stack(weights)) == 0.5
    assert all(report.complete for report in optimizer.sparsify())
    assert orthogonality_error(torch.stack(weights[1:])) < 2e-6


def test_an_unfinished_ramp_says_so_and_a_shortened_one_finishes():
    optimizer = pruned(layer := nn.Linear(10, 10), Sparsity(0.9, steps=120), 40)
    with pytest.warns(RuntimeWarning, match="has not reached its share"):
        assert not optimizer.sparsify()[0].complete
    zeros, optimizer.param_groups[0]["penalty"] = layer.weight == 0, Sparsity(0.9, steps=20)
    minimise(optimizer, lambda: layer.weight.sin().sum(), 20)
    assert optimizer.sparsify()[0].complete
    assert share(layer.weight) == 0.9
    assert zeros.any() and not layer.weight[zeros].any()


@pytest.mark.parametrize("dim", [None, (1, 2, 3)])
def test_a_joint_budget_is_fair_to_layers_of_any_size_and_cuts_none(dim):
    weights = [nn.Conv2d(*sizes).weight for sizes in ((1, 32, 3), (64, 32, 3), (16, 64, 1))]
    faint = nn.Parameter(1e-4 * weights[2].detach())  # of the same kind as that one
    optimizer = StoRADARM(
        [*weights, faint], 1e-6, penalty=Sparsity(0.8, steps=20, dim=dim, joint=True)
    )
    minimise(optimizer, lambda: sum(w.sin().sum() for w in [*weights, faint]), 20)
    assert all(0.5 < share(weight) < 0.9 for weight in weights)
    assert 0.9 < share(faint) < 0.97


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (None, Sparsity(0.5, steps=20)),
        (Sparsity(0.25, steps=10), Sparsity(0.5, steps=20)),
        (Sparsity(0.5, steps=100), Sparsity(0.5, steps=20)),
        (Sparsity(0.1, steps=10), Sparsity(0.5, steps=20, within=4)),
        (Sparsity(0.5, steps=10), Sparsity(0.5, steps=20, within=4)),
        (Sparsity(0.7, steps=10), Sparsity(0.5, steps=20)),
    ],
    ids=str,
)
def test_a_checkpoint_resumes_under_another_plan(old, new):
    layer = make_orthogonal(nn.Linear(40, 6))
    saved, zeros = through_a_file(pruned(layer, old, 30).state_dict()), layer.weight == 0
    (resumed := StoRADARM([layer.weight], penalty=new)).load_state_dict(saved)
    minimise(resumed, lambda: layer.weight.sin().sum(), 20)
    assert resumed.sparsify()[0].complete
    assert share(layer.weight) == 0.5
    assert not new.within or (layer.weight.view(-1, 4).count_nonzero(1) == 2).all()
    if zeros.double().mean() < 0.5:
        assert layer.weight[zeros].count_nonzero() <= (new.within is not None)


def test_a_new_optimizer_goes_on_from_the_zeros_of_a_pruned_model():
    pruned(layer := nn.Linear(10, 10), Sparsity(0.4, steps=5), 5)
    zeros, blank = layer.weight == 0, nn.Parameter(torch.zeros(10, 10))
    optimizer = StoRADARM([layer.weight, blank], penalty=Sparsity(0.6, steps=60))
    minimise(optimizer, lambda: (layer.weight + blank).sin().sum(), 5)
    assert torch.equal(layer.weight == 0, zeros)
    assert blank.all()


def test_losing_or_keeping_no_zeros_is_not_silent():
    saved = pruned(layer := nn.Linear(4, 4), Sparsity(0.5, steps=2), 3).state_dict()
    with pytest.warns(RuntimeWarning, match="no Sparsity"):
        StoRADARM([layer.weight]).load_state_dict(saved)
    with pytest.warns(RuntimeWarning, match="no zeros to keep"):
        pruned(nn.Linear(4, 4), L1(1e-9), 3).sparsify(keep=True)


def test_ties_go_to_the_first():
    assert smallest(torch.tensor([2.0, 1, 0, 1, 1]), 3).tolist() == [0, 1, 1, 1, 0]


def test_reports_print_as_a_table():
    optimizer = StoRADARM(nn.Linear(4, 2).named_parameters(), penalty=Sparsity(0.5, steps=1))
    minimise(optimizer, lambda: sum(p.sum() for p in optimizer.param_groups[0]["params"]), 1)
    rows = [line.split() for line in str(optimizer.sparsify()).splitlines()]
    assert [row[:2] for row in rows] == [
        ["parameter", "zeros"],
        ["weight", "50.0%"],
        ["bias", "50.0%"],
    ]


def test_a_ramp_counts_the_steps_at_a_rate_of_zero():
    optimizer = StoRADARM(
        [x := torch.nn.Parameter(torch.randn(8, 8))], penalty=Sparsity(0.5, steps=6)
    )
    for lr in (0.0, 1.0, 1.0, 1.0, 1.0, 0.0):
        optimizer.param_groups[0]["lr"], x.grad = lr, torch.randn(8, 8)
        optimizer.step()
    assert (x == 0).sum() == 32
    assert optimizer.sparsify()[0].complete


@given(
    parts=st.lists(
        st.tuples(
            st.lists(st.sampled_from([-1, 0, 0.5, 2, 3, math.inf]), min_size=1), st.integers(1, 3)
        ),
        min_size=2,
        max_size=4,
    ),
    share=st.floats(0, 0.99),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_a_joint_budget_goes_to_the_lowest_scores_as_a_stable_sort_finds_them(parts, share, dtype):
    groups = [(score, size) for scores, size in parts for score in scores]
    unit = math.gcd(*(size for _, size in groups))
    left, expected = unit * round(share * sum(size for _, size in groups) / unit), set()
    for index, (score, size) in sorted(enumerate(groups), key=lambda pair: pair[1][0]):
        if size <= 2 * left and score < math.inf:
            expected.add(index)
        left -= size
    pool = [
        pruning.Candidates(torch.tensor(s, dtype=dtype), n, None, torch.ones(())) for s, n in parts
    ]
    assert set(torch.cat(pruning.choose(pool, share)).nonzero().flatten().tolist()) == expected
