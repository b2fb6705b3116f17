"""The preconditioned step, and what both default steps must survive, against exact answers."""

import copy
import math

import numpy as np
import pytest
import torch
from helpers import minimise, orthogonality_error, stiefel, take_step, train
from lasso import exact_lasso, found_and_lost, regression, squared_error
from pca import problems
from scipy.optimize import lsq_linear
from sklearn.linear_model import Lasso, MultiTaskLasso
from torch import nn

from riemann_storm import L1, Composed, GroupL1, Prox, StoRADARM
from riemann_storm._kernels.backends import Eager
from riemann_storm._method import preconditioner
from riemann_storm._method.block import Block
from riemann_storm._method.layout import Layout, parts_of
from riemann_storm._method.plan import Plan, StepKind
from riemann_storm._method.state import State
from riemann_storm.geometry import Euclidean

import geoopt


def own_l1(strength):
    return Prox(
        lambda v, t: v.sign() * (v.abs() - t * strength).relu(), lambda x: strength * x.abs().sum()
    )


UNITS = {
    "one large": lambda: torch.tensor([1e3] + [1.0] * 49),
    "two huge": lambda: torch.tensor([1e5, 1, 1, 1, 1, 1, 1e4] + [1.0] * 43),
    "all over": lambda: 10 ** (5 * torch.rand(50) - 2),
}


@pytest.mark.parametrize(
    ("units", "penalty", "outputs"),
    [*((units, L1, ()) for units in UNITS), ("two huge", own_l1, ()), ("all over", L1, (3,))],
)
def test_features_in_very_different_units(units, penalty, outputs):
    inputs, targets = regression(outputs)
    inputs *= UNITS[units]()
    exact = exact_lasso(inputs, targets, 0.1)
    optimizer = StoRADARM([w := nn.Parameter(torch.zeros_like(exact))], penalty=penalty(0.1))
    minimise(optimizer, lambda: squared_error(inputs, targets, w), 1500)
    optimizer.sparsify()
    ours, best = (squared_error(inputs, targets, v) + 0.1 * v.abs().sum() for v in (w, exact))
    assert ours < 1.005 * best


@pytest.mark.parametrize(("size", "steps"), [(1e-6, 2000), (1.0, 1100), (1e6, 1100)])
@pytest.mark.parametrize("outputs", [(), (12,)])
def test_a_lasso_settles_whatever_the_size_of_its_weights(size, steps, outputs):
    """For tiny weights the rate must first fall, which takes 300 to 700 steps, by chance."""
    inputs, targets = regression(outputs, features=20)
    exact = size * exact_lasso(inputs, targets, 0.1)
    optimizer = StoRADARM([w := nn.Parameter(torch.zeros_like(exact))], penalty=L1(0.1 * size))
    minimise(optimizer, lambda: squared_error(inputs, size * targets, w), steps)
    optimizer.sparsify()
    assert (w - exact).norm() < 1e-7 * exact.norm()
    assert torch.equal(w == 0, exact == 0)


@pytest.mark.quality
@pytest.mark.parametrize("shape", [(20, 5), (60, 20), (4, 9, 3)])
def test_procrustes_settles_and_stays(shape):
    x, target = stiefel(*shape), torch.randn(shape, dtype=torch.float64)
    left, _, right = torch.linalg.svd(target, full_matrices=False)
    optimizer = StoRADARM([x])
    minimise(optimizer, lambda: (x - target).square().sum(), 600)
    for _ in range(100):
        minimise(optimizer, lambda: (x - target).square().sum(), 10)
        assert (x - left @ right).abs().max() < 1e-6


def test_the_preconditioned_step_ignores_the_scale_of_the_objective(closure):
    inputs, targets = regression((12,))
    results = []
    for scale in (1.0, 2.0**-20, 2.0**20):
        optimizer = StoRADARM(
            [w := nn.Parameter(torch.zeros(50, 12).double())], penalty=L1(0.1 * scale)
        )
        rows = torch.arange(200).split(20) * 3
        train(
            optimizer,
            lambda i, s=scale, w=w: s * squared_error(inputs[i], targets[i], w),
            rows,
            closure,
        )
        results.append(w.detach())
    torch.testing.assert_close(results[1:], results[:1] * 2, rtol=0, atol=1e-8)


@pytest.mark.quality
@pytest.mark.parametrize(
    ("kind", "closure"),
    [
        ("lasso", False),
        ("own prox", False),
        ("group lasso", True),
        ("lasso with cosine decay", False),
    ],
)
def test_the_true_zeros_under_noise(kind, closure):
    inputs, targets = regression((3,) if kind == "group lasso" else (), rows=3000, features=80)
    inputs += 0.5 * inputs.roll(1, 1)
    targets += torch.randn_like(targets)
    exact = exact_lasso(inputs, targets, 0.08, MultiTaskLasso if kind == "group lasso" else Lasso)
    penalty = {"own prox": own_l1, "group lasso": GroupL1}.get(kind, L1)(0.08)
    optimizer = StoRADARM([w := nn.Parameter(torch.zeros_like(exact))], penalty=penalty)
    for step, i in enumerate(torch.randint(3000, (2500, 32))):
        if "cosine" in kind:
            optimizer.param_groups[0]["lr"] = (1 + math.cos(math.pi * step / 2500)) / 2
        take_step(optimizer, lambda i=i: squared_error(inputs[i], targets[i], w), closure)
    optimizer.sparsify()
    found, lost = found_and_lost(w, exact)
    assert found >= 0.9
    assert lost <= 0.1


@pytest.mark.quality
def test_the_true_zeros_of_sparse_pca_under_noise(closure):
    planted = torch.block_diag(*torch.rand(3, 1, 12) + 0.5, torch.zeros(0, 44))
    data = (torch.randn(4000, 3) @ planted + torch.randn(4000, 80)).double()
    x = stiefel(80, 3)
    optimizer = StoRADARM([x], penalty=L1(0.3))
    stream = (data[i] for i in torch.randint(4000, (1500, 32)))
    train(optimizer, lambda batch: -0.5 * (batch @ x).square().sum() / 32, stream, closure)
    optimizer.sparsify()
    exact, covariance = (
        geoopt.ManifoldParameter(x.data.clone(), manifold=x.manifold),
        data.T @ data / 4000,
    )
    polisher = StoRADARM([exact], 0.01, penalty=L1(0.3))
    minimise(polisher, lambda: -0.5 * (exact * (covariance @ exact)).sum(), 1500)
    assert polisher.stationarity().gradient < 1e-4
    polisher.sparsify()
    found, lost = found_and_lost(x, exact)
    assert found >= 0.9
    assert lost <= 0.1


def test_a_long_run_does_not_widen_what_counts_as_zero_in_a_layer():
    def beta_after(steps):
        torch.manual_seed(0)
        optimizer = StoRADARM([w := nn.Parameter(torch.randn(32, 32))], penalty=L1(1e-4))
        for step in range(200):
            if step == 100:  # as if the run had been this long
                saved = copy.deepcopy(optimizer.state[w])
                optimizer.state[w] = saved | {"step": steps}
            w.grad = w.detach() + torch.randn_like(w)
            optimizer.step()
        return optimizer.state[w]["smoothing"]

    assert beta_after(300_000) < 1.5 * beta_after(3000)
    assert beta_after(3000) > 2 * beta_after(300)


def test_rows_that_a_search_has_zeroed_do_not_escape_again(closure):
    # The penalty leaves 12 rows of the identity, where the loss is sharply concave in the others.
    data, penalty = problems.synthetic(5000, 400, 0).float(), GroupL1(4.5)
    optimizer = StoRADARM([x := stiefel(400, 12, dtype=torch.float32)], penalty=penalty)

    def loss(batch):
        return 200 - 0.5 * (batch @ x).square().sum(1).mean()

    for hundreds in range(1, 11):
        train(optimizer, loss, (data[i] for i in torch.randint(5000, (100, 100))), closure)
        if hundreds >= 5:
            assert loss(data) + penalty.value(x) < 1.02 * (200 - 12 / 2 + 4.5 * 12)


@pytest.mark.quality
@pytest.mark.parametrize("searches", [True, False])
def test_one_wild_batch_does_no_lasting_harm(searches):
    data = torch.randn(2000, 8) @ torch.randn(8, 60) ** 3 / 10
    weights = torch.ones(4) if searches else torch.linspace(1, 2, 4)

    def run(at, factor):
        x, random = stiefel(60, 4, dtype=torch.float32), torch.Generator().manual_seed(0)
        optimizer = StoRADARM([x], penalty=L1(0.3))

        def loss(batch):
            return -0.5 * ((batch @ x).square() @ weights).mean()

        rows = enumerate(torch.randint(2000, (800, 100), generator=random))
        train(optimizer, loss, (data[i] * (factor if step == at else 1) for step, i in rows))
        optimizer.sparsify()
        return (loss(data) + optimizer.penalty_value()).item()

    disturbed = [run(0, 1e4), run(100, 100), run(600, 1e4)]
    assert disturbed == pytest.approx([run(0, 1)] * 3, rel=0.015)


@pytest.mark.quality
def test_a_stream_that_changes_is_followed():
    def follow(optimizer, seed, steps, unit):
        (x,), axes = optimizer.param_groups[0]["params"], stiefel(30, 3, seed=seed).data
        stream = (
            2 * torch.randn(32, 3).double() @ axes.T + torch.randn(32, 30) for _ in range(steps)
        )
        train(optimizer, lambda batch: -(unit * batch @ x).square().mean(), stream)
        return (axes.T @ x).square().sum() / 3

    assert follow(settled := StoRADARM([stiefel(30, 3)]), 1, 2000, 1.0) > 0.97
    for unit in (1.0, 0.001, 0.03, 30.0):
        assert follow(copy.deepcopy(settled), 2, 700, unit) > 0.97, unit


@pytest.mark.quality
def test_a_regression_that_changes_is_followed():
    def error(optimizer, steps, unit):
        (w,), truth = optimizer.param_groups[0]["params"], torch.randn(20)
        for inputs in torch.randn(steps, 32, 20):
            targets = inputs @ truth + 0.3 * torch.randn(32)
            take_step(optimizer, lambda a=unit * inputs, b=unit * targets: squared_error(a, b, w))
        return (w - truth).norm() / truth.norm()

    assert error(settled := StoRADARM([nn.Parameter(torch.zeros(20))]), 2000, 1.0) < 0.06
    for unit in (1.0, 0.03, 30.0):
        assert error(copy.deepcopy(settled), 700, unit) < 0.06, unit


@pytest.mark.quality
@pytest.mark.parametrize(("order", "strength"), [(1, 5.0), (2, 50.0)])
def test_trend_filtering_reaches_its_exact_objective(order, strength):
    signal = abs(np.linspace(-3, 3, 200)) + 0.3 * np.random.default_rng(1).normal(size=200)
    differences = np.diff(np.eye(200), order, axis=0)
    dual = lsq_linear(differences.T, signal, (-strength, strength), "bvls", 1e-14, max_iter=5000).x
    target, exact = torch.tensor(signal), torch.tensor(signal - differences.T @ dual)
    penalty = Composed(L1(strength), lambda x: x.diff(order))
    optimizer = StoRADARM([w := nn.Parameter(target.clone())], penalty=penalty)
    minimise(optimizer, lambda: 0.5 * (w - target).square().sum(), 1500)
    ours, best = (0.5 * (x - target).square().sum() + penalty.value(x) for x in (w, exact))
    assert ours < 1.005 * best


@pytest.mark.parametrize("size", [2, 5, 40])
@pytest.mark.parametrize("lr", [1.0, 3.0])
@pytest.mark.parametrize("penalty", [None, L1(1.0)])
def test_a_direction_of_pure_rounding_noise_keeps_the_weights_orthogonal(size, lr, penalty):
    for _ in range(4):
        covariance = torch.randn(100, size).T.cov()
        start = torch.eye(size) if penalty else torch.linalg.eigh(covariance).eigenvectors
        x = geoopt.ManifoldParameter(start, manifold=geoopt.Stiefel())
        optimizer = StoRADARM([x], lr, penalty=penalty)
        for _ in range(40):
            take_step(optimizer, lambda x=x, c=covariance: -(x * (c @ x)).sum())
            assert orthogonality_error(x) < 3e-6


@pytest.mark.filterwarnings("ignore:StoRADARM skipped")
@pytest.mark.parametrize("searches", [True, False])
def test_no_finite_gradient_spoils_the_weights(searches):
    x, free = stiefel(12, 4, dtype=torch.float32), nn.Parameter(torch.randn(12, 4))
    optimizer = StoRADARM([x, free], penalty=L1(0.01))
    for step, power in enumerate([0, *torch.randint(-44, 38, (400,)).tolist()]):
        normal = step % 2 == 0 and searches
        x.grad = 10.0**power * (x.detach() if normal else torch.rand(12, 4).round())
        free.grad = x.grad.clone()
        optimizer.step()
        assert orthogonality_error(x) < 3e-6
        assert free.isfinite().all()
    optimizer.load_state_dict(optimizer.state_dict())  # which refuses a state that is not finite


def test_noise_does_not_blow_the_weights_up():
    optimizer = StoRADARM([table := nn.Parameter(0.02 * torch.randn(100, 20))], lr=3.0)
    for _ in range(2000):
        table.grad = torch.randn_like(table)
        optimizer.step()
    assert optimizer.state[table]["param_rms"] < 0.03
    assert table.std() < 1


@pytest.mark.parametrize("size", [0.02, 1.0, 50.0])
def test_weight_decay_shrinks_an_unused_row_as_adamw_does(size):
    start, tables = size * torch.randn(20, 12).double(), []
    for kind in (StoRADARM, torch.optim.AdamW):
        optimizer = kind([table := nn.Parameter(start.clone())], weight_decay=0.1)
        minimise(optimizer, lambda table=table: table[1:].sin().sum(), 100)
        tables.append(table.detach())
    torch.testing.assert_close(tables[0][0], tables[1][0], rtol=1e-12, atol=0)
    torch.testing.assert_close(tables[0][0], (1 - 1e-4) ** 100 * start[0])


def test_weight_decay_leaves_a_manifold_alone():
    frame, twin = stiefel(5, 2), stiefel(5, 2)
    optimizer = StoRADARM([{"params": [twin]}, {"params": [frame], "weight_decay": 0.1}])
    take_step(optimizer, lambda: frame.sum() + twin.sum())
    assert torch.equal(frame, twin)


@pytest.mark.parametrize("shape", [(40, 12), (6, 300), (300, 300), (200, 131)])
def test_the_preconditioner_is_positive_definite_and_whitens(shape):
    rank = min(*shape, 6)
    strong = torch.randn(shape[0], rank) * torch.logspace(1, 0, rank) @ torch.randn(rank, shape[1])
    direction = (strong + torch.randn(shape)).double()[None]
    squares = (1 + torch.rand_like(direction)).square()
    squares[..., ::5] *= torch.logspace(-12, 0, shape[0])[:, None]
    direction *= squares.sqrt()
    state = State(direction, None, second_moment=squares)
    state.whitening_blocks = [
        preconditioner.initial_whitening(Euclidean(), torch.Size(shape), direction)[None]
    ]
    layout = Layout(parts_of((torch.Size(shape),)))
    block = Block(Euclidean(), layout, Eager(layout), [], state, None, None)

    def times(vector, damping=None):
        plan = Plan(StepKind.PRECONDITIONED, whitening_threshold=0.3)
        plan = plan._replace(refresh_whitening=bool(damping), whitening_damping=damping)
        preconditioner.apply_(block, vector := vector.clone(), plan)
        return vector

    before, after = (torch.linalg.svdvals(m[0]) for m in (direction, times(direction, 0.01)))
    assert after[0] / after[rank - 1] < 0.5 * before[0] / before[rank - 1]
    a, b = torch.randn(2, *direction.shape).double()
    assert (a * times(b)).sum().item() == pytest.approx((b * times(a)).sum().item())
    assert (a * times(a)).sum() > 0 < (direction * times(direction)).sum()
