"""PCA with no penalty, against the eigenvalues."""

import copy
import itertools

import pytest
import torch
from helpers import (
    assert_identical,
    batches,
    minimise,
    pca_loss,
    samples,
    snapshot,
    stiefel,
    take_step,
    train,
)
from sklearn.datasets import load_digits

from riemann_storm import L1, StoRADARM


def spectrum(size, condition=1000.0):
    basis = stiefel(size, size, seed=5).detach()
    return basis * condition ** -torch.linspace(0, 1, size, dtype=basis.dtype) @ basis.T


def shortfall(x, covariance):
    most = torch.linalg.eigvalsh(covariance)[-x.shape[1] :].sum()
    return (most - (x.T @ covariance @ x).trace()).item()


def descend(optimizer, x, covariances):
    for covariance in covariances:
        take_step(optimizer, lambda c=covariance: -(x * (c @ x)).sum())


@pytest.mark.parametrize(
    ("shift", "scale"),
    [(0.0, 1e-6), (-1.0, 1e6), (30.0, 1.0)],
    ids=["concave", "convex", "shifted"],
)
@pytest.mark.parametrize("shape", [(100, 5), (40, 30)])
def test_exact_gradients_get_there_soon_and_stay(shape, shift, scale):
    x, covariance = stiefel(*shape), spectrum(shape[0])
    seen = scale * (covariance + shift * torch.eye(shape[0]))
    optimizer, first, left = StoRADARM([x]), shortfall(x, covariance), []
    for _ in range(50):
        descend(optimizer, x, [seen] * 10)
        left.append(shortfall(x, covariance) / first)
    assert max(left[7:]) < 1e-2
    assert max(left[40:]) < 2e-4


@pytest.mark.parametrize("order", ["random", "shuffled"])
def test_noise_keeps_being_averaged_out(order):
    """Shuffled batches oppose each other, which must not bring the step to a halt."""
    data = stiefel(300, 40).detach() * 300**0.5 @ torch.linalg.cholesky(spectrum(40, 30.0)).T
    generator = torch.Generator().manual_seed(0)
    epochs = (data[torch.randperm(300, generator=generator)].split(60) for _ in itertools.count())
    stream = (
        iter(batches(data, 2400, 60))
        if order == "random"
        else itertools.chain.from_iterable(epochs)
    )
    x, covariance = stiefel(40, 6), data.T @ data / len(data)
    optimizer, first, left = StoRADARM([x]), shortfall(x, covariance), []
    for steps in (60, 240, 2100):
        descend(optimizer, x, (b.T @ b for b in itertools.islice(stream, steps)))
        left.append(shortfall(x, covariance) / first)
    assert left[0] < 0.05
    assert left[2] < left[1] / 3


def test_a_new_covariance_is_followed_after_a_long_rest():
    x, covariance = stiefel(30, 4), spectrum(30)
    optimizer, other = StoRADARM([x]), covariance.flip(0, 1)
    descend(optimizer, x, [covariance] * 2000)
    first = shortfall(x, other)
    descend(optimizer, x, [other] * 300)
    assert shortfall(x, other) < 1e-4 * first


def test_a_penalty_that_comes_later_gets_its_search():
    data = samples(30)
    covariance, objectives = data.T @ data / len(data), []
    for wait in (0, 300):
        x = stiefel(30, 4)
        optimizer = StoRADARM([x])
        descend(optimizer, x, [covariance] * wait)
        optimizer.param_groups[0]["penalty"] = L1(0.5)
        minimise(optimizer, lambda x=x: -(x * (covariance @ x)).sum(), 600)
        optimizer.sparsify()
        objectives.append((0.5 * x.abs().sum() - (x * (covariance @ x)).sum()).item())
    assert objectives[1] == pytest.approx(objectives[0], rel=0.005)


def test_a_checkpoint_resumes_exactly():
    x, stream = stiefel(20, 3), [b.T @ b for b in batches(samples(20), 60)]
    optimizer = StoRADARM([x])
    descend(optimizer, x, stream[:21])
    resumed = StoRADARM([other := copy.deepcopy(x)])
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    descend(optimizer, x, stream[21:])
    descend(resumed, other, stream[21:])
    assert_identical(snapshot(resumed), snapshot(optimizer))


def test_a_long_run_finishes_as_well_as_a_plain_running_average():
    data, x = torch.tensor(load_digits().data[:360]).float(), stiefel(64, 8, dtype=torch.float32)
    data -= data.mean(0)
    optimizer, plain = StoRADARM([x]), x.detach().clone()
    for step, batch in enumerate(batches(data, 900), 1):
        train(optimizer, lambda batch: pca_loss(x, batch), [batch])
        plain.lerp_(x.detach(), 3 / (step + 2))
    optimizer.sparsify()
    best = torch.linalg.svdvals(data)[:8].square().sum()
    ours, theirs = (best - (data @ point).square().sum() for point in (x, torch.linalg.qr(plain).Q))
    assert ours < theirs
