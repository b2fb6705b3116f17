"""Small problems, each of which goes wrong without one rule. The ablation switches those off."""

import pytest
import torch
from helpers import batches, minimise, pca_loss, samples, stiefel, take_step, train
from torch import nn

from riemann_storm import L1, Box, Composed, StoRADARM


def test_the_zeros_outlast_a_geometric_decay_to_almost_nothing():
    data, x = samples(40, dtype=torch.float32), stiefel(40, 3, dtype=torch.float32)
    optimizer = StoRADARM([x], penalty=L1(0.3))
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 1e-12 ** (1 / 2500))
    for _ in range(2500):
        take_step(optimizer, lambda: pca_loss(x, data))
        scheduler.step()
    optimizer.sparsify()
    assert (x == 0).sum() > 40


@pytest.mark.quality
def test_a_multiplier_far_above_the_gradient_of_the_loss_is_reached():
    x, target = nn.Parameter(torch.randn(60).double()), torch.randn(60).double().cumsum(0).flip(0)
    optimizer = StoRADARM([x], penalty=Composed(Box(0.0), lambda own: own.diff(n=2)))
    minimise(optimizer, lambda: (x - target).square().sum(), 600)
    optimizer.sparsify()
    assert x.diff(n=2).min() > -1e-4


def test_least_deviations_follow_a_late_change_of_the_targets():
    def objective(seed):
        torch.manual_seed(seed)
        data, truth, x = torch.randn(100, 10), torch.randn(10), nn.Parameter(torch.zeros(10))
        targets = data @ truth + 0.1 * torch.randn(100)
        optimizer = StoRADARM([x], penalty=Composed(L1(0.01), lambda own: data @ own - targets))
        for step in range(650):
            if step == 500:
                targets += data @ (3 * torch.randn(10))
            optimizer.step()
        optimizer.sparsify()
        return optimizer.penalty_value().item()

    assert (objective(0) + objective(1)) / 2 < 0.105  # The noise alone leaves 0.08.


@pytest.mark.quality
def test_noise_in_few_directions_is_not_taken_for_lag():
    def excess(seed):
        torch.manual_seed(seed)
        data = torch.randn(2000, 2) @ torch.randn(2, 100) + 0.03 * torch.randn(2000, 100)
        targets, found = data @ torch.randn(100) / 10 + torch.randn(2000), []
        best = torch.linalg.lstsq(data, targets[:, None]).solution[:, 0]
        optimizer = StoRADARM([x := nn.Parameter(torch.zeros(100))])
        for step in range(1, 1201):
            rows = torch.randint(2000, (8,))
            take_step(optimizer, lambda rows=rows: (data[rows] @ x - targets[rows]).square().mean())
            if step > 600 and step % 100 == 0:
                with optimizer.preview():
                    found.append((data @ x - targets).square().mean().item())
        return sum(found) / len(found) / (data @ best - targets).square().mean() - 1

    assert sum(map(excess, range(4))) / 4 < 0.064


def test_a_penalty_that_is_raised_late_finds_as_good_a_basis_as_a_fresh_run():
    data = samples(100, dtype=torch.float32, seed=0)

    def objective(*phases):
        x, penalty = stiefel(100, 10, dtype=torch.float32, seed=1), L1()
        optimizer = StoRADARM([x], penalty=penalty)
        for strength, steps in phases:
            penalty.strength = strength
            train(optimizer, lambda batch: pca_loss(x, batch), batches(data, steps))
        optimizer.sparsify()
        return pca_loss(x, data) + penalty.value(x)

    assert objective((0.05, 700), (1.0, 200)) < 1.007 * objective((1.0, 500))


def test_a_far_optimum_of_a_thin_matrix_is_reached_soon():
    target, x = 1000 * torch.randn(20, 4), nn.Parameter(torch.zeros(20, 4))
    minimise(StoRADARM([x]), lambda: (x - target).square().sum(), 110)
    assert (x - target).norm() < 0.03 * target.norm()


@pytest.mark.quality
def test_a_single_number_grows_under_noise():
    def error(seed):
        torch.manual_seed(seed)
        optimizer = StoRADARM([x := nn.Parameter(torch.zeros(1))])
        minimise(optimizer, lambda: (x - 30 - 60 * torch.randn(1)).square().sum(), 500)
        optimizer.sparsify()
        return abs(x.item() - 30)

    assert sum(map(error, range(16))) / 16 < 7  # The noise alone leaves about 4.


def test_a_plain_term_beside_a_composed_one_settles():
    target = (torch.arange(100) // 20 % 2).float() + 0.2 * torch.randn(100)

    x = nn.Parameter(torch.zeros(100))
    optimizer = StoRADARM([x], penalty=[L1(0.3), Composed(L1(1.0), torch.diff)])
    minimise(optimizer, lambda: (x - target).square().sum() / 2, 400)
    optimizer.sparsify()

    def objective(own):
        return (own - target).square().sum() / 2 + 0.3 * own.abs().sum() + own.diff().abs().sum()

    # The prox of this sum is the soft threshold of that of the total variation.
    dual = torch.zeros(99)
    for _ in range(5000):
        smooth = target + nn.functional.pad(dual, (1, 1)).diff()
        dual = (dual + smooth.diff() / 4).clamp(-1, 1)
    best = nn.functional.softshrink(smooth, 0.3)
    assert objective(x).item() == pytest.approx(objective(best).item(), rel=5e-4)


@pytest.mark.quality
def test_a_bound_on_a_manifold_lets_the_weights_travel_before_it_holds_them():
    def loss(seed):
        target = torch.block_diag(*torch.rand(3, 6, 1)) + 0.2 * torch.randn(18, 3)
        x = stiefel(18, 3, seed=seed, dtype=torch.float32)
        optimizer = StoRADARM([x], penalty=Box(0.0))
        minimise(optimizer, lambda: (x - target).square().sum(), 400)
        optimizer.sparsify()
        return (x - target).square().sum().item()

    assert sum(map(loss, range(6))) / 6 < 2.7
