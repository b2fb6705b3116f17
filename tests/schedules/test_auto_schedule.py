"""The default schedule against published values, and its freedom from tuning."""

import pytest
import torch
from helpers import batches, minimise, pca_loss, samples, stiefel, train
from pca.reference_problems import COMPRESSED_MODES, PITPROPS, kinetic_energy, pitprops_correlation

from riemann_storm import L1, GroupL1, PaperSchedule, StoRADARM
from riemann_storm.schedules.plain import adagrad


def best_objective(loss, shape, penalty, steps, goal):
    """Try up to four starts, since there are local minima."""
    values = []
    for seed in range(4):
        x = stiefel(*shape, seed=seed)
        optimizer = StoRADARM([x], penalty=penalty)
        minimise(optimizer, lambda x=x: loss(x), steps)
        optimizer.sparsify()
        values.append(((loss(x) + optimizer.penalty_value()).item(), x.detach()))
        if values[-1][0] < goal:
            break
    return min(values, key=lambda pair: pair[0])


@pytest.mark.quality
@pytest.mark.parametrize("case", [c for c in COMPRESSED_MODES if c.n <= 128], ids=str)
def test_compressed_modes(case):
    shape, goal = (case.n, case.rank), case.objective + 2e-3
    value, x = best_objective(kinetic_energy, shape, L1(case.mu), 1000, goal)
    assert case.objective - 0.01 < value < goal
    assert (x == 0).double().mean().item() == pytest.approx(case.zeros, abs=0.04)


@pytest.mark.parametrize(("rank", "penalty", "objective", "zero_rows"), PITPROPS, ids=str)
def test_pitprops(rank, penalty, objective, zero_rows):
    correlation = pitprops_correlation()
    assert correlation.sum().item() == pytest.approx(36.712)

    def loss(x):
        return 13 - (x * (correlation @ x)).sum()

    value, x = best_objective(loss, (13, rank), penalty, 600, objective + 1e-5)
    assert value == pytest.approx(objective, abs=1e-5)
    assert (x == 0).all(1).nonzero().flatten().tolist() == zero_rows


def sparse_pca(scale=1.0, closure=False, dtype=torch.float32, steps=600):
    data, x = samples(40, dtype=dtype), stiefel(40, 3, dtype=dtype)
    optimizer = StoRADARM([x], penalty=L1(0.5 * scale))
    train(optimizer, lambda batch: scale * pca_loss(x, batch), batches(data, steps), closure)
    optimizer.sparsify()
    return (pca_loss(x, data) + L1(0.5).value(x)).item(), x.detach()


@pytest.mark.quality
def test_the_scale_of_the_objective_does_not_matter(closure):
    value, x = sparse_pca(closure=closure)
    for scale in (1e-6, 1e6):
        assert sparse_pca(scale, closure)[0] == pytest.approx(value, rel=0.005)
    # A power of two changes no rounding, so it must change nothing at all.
    assert torch.equal(sparse_pca(2.0**20, closure)[1], x)
    assert (x == 0).float().mean() > 0.3


def test_without_a_penalty_it_is_pca(closure):
    data, x = samples(20), stiefel(20, 3)
    minimise(optimizer := StoRADARM([x]), lambda: pca_loss(x, data), 500, closure)
    optimum = 0.5 * torch.linalg.eigvalsh(data.T @ data / len(data))[:-3].sum()
    for _ in range(60):  # and it stays there
        assert pca_loss(x, data).item() == pytest.approx(optimum.item(), rel=1e-7)
        minimise(optimizer, lambda: pca_loss(x, data), 25, closure)


@pytest.mark.parametrize("first_strength", [0.0, 1.5])
def test_a_late_change_of_strength_is_followed(first_strength):
    data, x = samples(40, dtype=torch.float32), stiefel(40, 3, dtype=torch.float32)
    optimizer = StoRADARM([x], penalty=L1(first_strength))
    train(optimizer, lambda batch: pca_loss(x, batch), batches(data, 1000))
    optimizer.param_groups[0]["penalty"].strength = 0.5
    train(optimizer, lambda batch: pca_loss(x, batch), batches(data, 300))
    assert pca_loss(x, data) + optimizer.penalty_value() < 1.01 * sparse_pca()[0]


def test_loadings_grow_back_after_a_strong_penalty_is_lowered():
    data, penalty = samples(100, dtype=torch.float32, seed=0), L1(2.0)
    optimizer = StoRADARM([x := stiefel(100, 6, dtype=torch.float32)], penalty=penalty)
    train(optimizer, lambda batch: pca_loss(x, batch), batches(data, 1000))
    penalty.strength = 0.3
    fresh = StoRADARM([y := stiefel(100, 6, dtype=torch.float32)], penalty=penalty)
    train(optimizer, lambda batch: pca_loss(x, batch), batches(data, 400, seed=5))
    train(fresh, lambda batch: pca_loss(y, batch), batches(data, 600))
    optimizer.sparsify(), fresh.sparsify()
    assert pca_loss(x, data) + penalty.value(x) < 1.05 * (pca_loss(y, data) + penalty.value(y))


def finished(x, streams, strength=0.3, **options):
    optimizer = StoRADARM([x], penalty=L1(strength), **options)
    for stream in streams:
        train(optimizer, lambda batch: pca_loss(x, batch), stream)
    optimizer.sparsify()
    return x.detach()


def test_sparse_loadings_follow_a_change_of_the_data_long_after_the_search():
    old, new = samples(40, seed=0), samples(40, seed=5)
    followed = finished(stiefel(40, 3), [batches(old, 1000), batches(new, 300)])
    fresh = finished(stiefel(40, 3), [batches(new, 400)])
    followed, fresh = (pca_loss(x, new) + L1(0.3).value(x) for x in (followed, fresh))
    assert followed < 1.02 * fresh


def test_tiny_batches_find_most_of_the_zeros_that_exact_gradients_do():
    data = samples(40, seed=0)
    x = stiefel(40, 6)
    noisy = finished(x, [data[torch.randint(len(data), (2000, 4))]]).clone()
    exact = finished(x, [[data] * 600], lr=0.01)
    assert (noisy == 0).sum() > 0.93 * (exact == 0).sum()


def test_a_search_ends_sooner_once_its_basis_has_settled_or_if_there_is_none_to_find():
    def length(penalty, **options):
        data, x = samples(40, seed=0), stiefel(40, 3)
        optimizer = StoRADARM([x], penalty=penalty, **options)
        for step, batch in enumerate(batches(data, 400), 1):
            train(optimizer, lambda batch: pca_loss(x, batch), [batch])
            if adagrad.steps_since_search(optimizer.state[x]["decay_step"]) >= 0:
                return step

    # Without the average there is no evidence, and the search takes its full length.
    assert length(L1(0.3)) < 300 < length(L1(0.3), average=False) == adagrad.SEARCH_END
    assert length(GroupL1(0.3)) < 130 < length(GroupL1(0.3, dim=0))


def test_lr_is_the_relative_length_of_the_first_move():
    data, x = samples(20), stiefel(20, 4)
    start = x.detach().clone()
    minimise(StoRADARM([x], lr=1e-3), lambda: pca_loss(x, data), 1)
    assert (x - start).norm().item() == pytest.approx(1e-3 * start.norm().item(), rel=1e-3)


def test_zero_gradients_neither_move_nor_spoil_the_run():
    data, x = samples(20), stiefel(20, 3)
    optimizer = StoRADARM([x])
    minimise(optimizer, lambda: 0 * x.sum(), 5)
    torch.testing.assert_close(x.data, stiefel(20, 3).data)
    minimise(optimizer, lambda: pca_loss(x, data), 600)
    assert optimizer.stationarity().gradient < 1e-3


@pytest.mark.parametrize("schedule", [None, PaperSchedule()], ids=["auto", "paper"])
def test_stationarity_shrinks_and_matches_the_true_gradient(schedule):
    data, x = samples(12), stiefel(12, 2)
    optimizer = StoRADARM([x], penalty=L1(0.3), schedule=schedule)
    with pytest.raises(RuntimeError, match="step"):
        optimizer.stationarity()
    minimise(optimizer, lambda: pca_loss(x, data), 3, closure=True)
    early = optimizer.stationarity()
    minimise(optimizer, lambda: pca_loss(x, data), 1000, closure=True)
    late = optimizer.stationarity()
    if schedule is None:  # under the published schedule the multiplier keeps chattering
        assert late.gradient < 0.01 * early.gradient
    assert late.gap < 0.01 * early.gap

    y = torch.nn.Parameter(torch.tensor([3.0, -4.0]))
    optimizer = StoRADARM([y], lr=1e-6, schedule=schedule)
    minimise(optimizer, lambda: 0.5 * y.square().sum(), 1)
    assert optimizer.stationarity() == pytest.approx((5.0, 0.0))
