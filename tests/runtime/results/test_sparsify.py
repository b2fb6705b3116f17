import pytest
import torch
from helpers import (
    assert_identical,
    batches,
    minimise,
    orthogonality_error,
    pca_loss,
    samples,
    snapshot,
    stiefel,
    train,
)
from sklearn.datasets import load_digits
from torch import nn

from riemann_storm import L1, Composed, GroupL1, PaperSchedule, Prox, StoRADARM, make_orthogonal
from riemann_storm._method.zeros import set_zeros
from riemann_storm.geometry import Stiefel

import geoopt

PENALTIES = {
    "l1": L1(0.5),
    "rows": GroupL1(2.5),
    "sum": [L1(0.3), GroupL1(0.5)],
    "prox": Prox(lambda v, t: v.sign() * (v.abs() - 0.5 * t).relu(), lambda x: 0.5 * x.abs().sum()),
}


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-6), (torch.float64, 1e-13)])
def test_exact_zeros_on_the_manifold_at_no_cost(name, dtype, tolerance):
    data, x = samples(60, dtype=dtype), stiefel(60, 5, dtype=dtype)
    optimizer = StoRADARM([("loadings", x)], penalty=PENALTIES[name])
    train(optimizer, lambda batch: pca_loss(x, batch), batches(data, 600, 100))
    dense, before = x.detach().clone(), pca_loss(x, data) + optimizer.penalty_value()

    (report,) = optimizer.sparsify()

    assert orthogonality_error(x) < tolerance
    assert pca_loss(x, data) + optimizer.penalty_value() < before * (1 + 1e-4)
    assert report.zeros == (x == 0).double().mean().item() > 0.2
    assert report.distance == pytest.approx((x - dense).norm().item(), rel=1e-4)
    assert report.violation == pytest.approx(orthogonality_error(x), abs=1e-15)
    assert (report.name, report.complete) == ("loadings", True)
    if name == "rows":
        assert torch.equal((x == 0).any(1), (x == 0).all(1))

    train(optimizer, lambda batch: pca_loss(x, batch), batches(data, 50, 100), closure=True)
    assert pca_loss(x, data) + optimizer.penalty_value() < before * 1.005


def test_the_published_schedule_and_stacks():
    data, x = samples(20), stiefel(2, 20, 3)
    optimizer = StoRADARM([x], penalty=L1(0.5), schedule=PaperSchedule())
    minimise(optimizer, lambda: pca_loss(x, data), 500, closure=True)
    assert optimizer.sparsify()[0].zeros > 0.1
    assert orthogonality_error(x) < 1e-13


def test_an_impossible_support_is_reported_and_the_point_stays_feasible():
    data, x = samples(20), stiefel(20, 3)
    optimizer = StoRADARM([x], penalty=L1(50.0), schedule=PaperSchedule())
    minimise(optimizer, lambda: pca_loss(x, data), 1)
    with pytest.warns(RuntimeWarning, match="no point on the manifold"):
        (report,) = optimizer.sparsify()
    assert not report.complete
    assert orthogonality_error(x) < 1e-13


def test_a_square_matrix_keeps_most_zeros_of_a_support_that_is_too_small():
    blocks = torch.block_diag(*(stiefel(4, 4, seed=seed).data for seed in range(6)))
    skew = 1e-3 * torch.randn(24, 24, dtype=torch.float64)
    x = (blocks @ torch.matrix_exp(skew - skew.T))[None]
    point, _ = set_zeros(Stiefel(), x, x.abs() < 2e-3)
    assert (point == 0).double().mean() > 0.5
    assert (point - x).norm() < 0.05
    assert orthogonality_error(point) < 1e-13


def test_columns_that_overlap_in_tiny_entries_are_parted_and_lose_no_zero():
    """As L1 leaves a wide layer: the stray entries are nearly zero, but are not marked so."""
    blocks = torch.block_diag(*(stiefel(4, 2, seed=seed).data for seed in range(16)))
    stray = torch.rand_like(blocks) < 0.2
    x = geoopt.EuclideanStiefel().projx(blocks + 0.01 * torch.randn_like(blocks))[None]
    zeros = ((blocks == 0) & ~stray)[None]
    point, complete = set_zeros(Stiefel(), x, zeros)
    assert complete
    assert not point[zeros].any()
    assert (point == 0).sum() > zeros.sum()
    assert (point - x).norm() < 1.1 * (blocks - x).norm()
    assert orthogonality_error(point) < 1e-13


def test_columns_that_overlap_in_one_entry():
    x = geoopt.Stiefel().projx(torch.tensor([[1.0, 0.0], [0.1, 1.0], [0.0, 0.3]]))[None]
    zeros = torch.tensor([[[False, True], [False, False], [True, False]]])
    point, complete = set_zeros(Stiefel(), x, zeros)
    assert complete
    assert not point[zeros].any()
    assert orthogonality_error(point) < 2e-7


@pytest.mark.parametrize("penalty", [None, Composed(L1(1.0), torch.sin)])
def test_nothing_changes_with_no_zeros_to_set_and_no_average(penalty):
    data, x = samples(8), stiefel(8, 2)
    optimizer = StoRADARM([x], penalty=penalty, average=False)
    assert optimizer.sparsify()[0].distance == 0
    minimise(optimizer, lambda: pca_loss(x, data), 9)
    before = snapshot(optimizer)
    with torch.inference_mode():
        assert optimizer.sparsify()[0].complete
        optimizer.stationarity()
    assert_identical(snapshot(optimizer), before)


def _largest_sixth(v, t):
    return v * (v.abs() >= v.abs().flatten().topk(v.numel() // 6).values[-1])


@pytest.mark.parametrize(
    ("prox", "is_convex"),
    [
        (lambda v, t: v - v.clamp(-t, t), True),
        (lambda v, t: v / (1 + t), True),
        (lambda v, t: v / v.norm().clamp_min(1), True),
        (lambda v, t: v * (v.abs() > t.sqrt()), False),
        (_largest_sixth, False),
    ],
)
def test_a_prox_shows_whether_it_is_convex(prox, is_convex):
    for beta in (0.01, 0.5):
        assert Prox(prox)._seems_convex(torch.randn(1, 8, 9) / beta, beta) == is_convex


def test_a_prox_that_is_not_convex_does_not_spoil_a_layer_in_silence():
    pixels, classes = map(torch.tensor, load_digits(return_X_y=True))
    pixels = (pixels - pixels.mean(0)).float() / 16
    model = nn.Sequential(make_orthogonal(nn.Linear(64, 16)), nn.ReLU(), nn.Linear(16, 10))
    weight, *rest = model.parameters()
    optimizer = StoRADARM([{"params": [weight], "penalty": Prox(_largest_sixth)}, {"params": rest}])

    def loss(rows=slice(None)):
        return nn.functional.cross_entropy(model(pixels[rows]), classes[rows])

    train(optimizer, loss, torch.randint(len(pixels), (700, 64)))
    before = loss()
    with pytest.warns(Warning, match="not convex"):
        assert not optimizer.sparsify()[0].complete
    assert loss() < 1.5 * before
