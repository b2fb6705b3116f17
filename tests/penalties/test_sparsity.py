"""A requested share of zeros, and zeros that are kept."""

import copy
import re

import pytest
import torch
from helpers import (
    assert_identical,
    classifier_loss,
    labelled_batches,
    minimise,
    network,
    orthogonality_error,
    pca_loss,
    samples,
    snapshot,
    stiefel,
    take_step,
    train,
)
from saving import through_a_file
from torch import nn

from riemann_storm import (
    L1,
    Composed,
    GroupL1,
    PaperSchedule,
    Prox,
    Sparsity,
    StoRADARM,
    make_orthogonal,
)

import geoopt


def share(*parameters):
    return torch.cat([(p == 0).flatten() for p in parameters]).double().mean().item()


def conv():
    return make_orthogonal(nn.Conv2d(10, 6, 3)).weight


KINDS = {
    "free": (lambda: nn.Parameter(torch.randn(30, 20)), None),
    "free filters": (lambda: nn.Parameter(torch.randn(10, 4, 3, 3)), (1, 2, 3)),
    "sphere": (lambda: geoopt.ManifoldParameter(geoopt.Sphere().random(6, 50)), None),
    "stiefel": (lambda: stiefel(60, 10, dtype=torch.float32), None),
    "stiefel near its limit": (lambda: stiefel(96, 48, dtype=torch.float32), None),
    "stiefel rows": (lambda: stiefel(60, 10, dtype=torch.float32), 1),
    "stack": (lambda: stiefel(3, 40, 5, dtype=torch.float32), None),
    "convolution": (conv, None),
    "channels": (conv, (0, 2, 3)),
}


def violation(x):
    if isinstance(getattr(x, "manifold", None), geoopt.Sphere):
        return (x.norm(dim=-1) - 1).abs().max().item()
    return orthogonality_error(x.flatten(1) if x.ndim == 4 else x) if hasattr(x, "manifold") else 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("steps", "closure"), [(1, True), (100, False)])
def test_the_share_is_met_and_stays_exact(kind, steps, closure):
    make, dim = KINDS[kind]
    x = make()
    target, optimizer = (
        torch.randn(x.shape),
        StoRADARM([x], penalty=Sparsity(0.7, steps=steps, dim=dim)),
    )

    def loss():
        return (x - target - torch.randn(x.shape)).square().sum()

    minimise(optimizer, loss, steps, closure)
    zeros = x == 0
    assert share(x) == pytest.approx(0.7, abs=0.005)
    assert dim is None or torch.equal(zeros.all(dim), zeros.any(dim))
    for _ in range(60):
        assert violation(x) < 1.5e-3
        take_step(optimizer, loss, closure)
        assert share(x) == pytest.approx(0.7, abs=0.005)
        assert x[zeros].count_nonzero() <= 2  # orthogonality may have forced a chance zero
    (report,) = optimizer.sparsify()
    assert violation(x) < 2e-6
    assert report.complete
    assert report.zeros == pytest.approx(0.7, abs=0.005)


def test_the_largest_weights_are_kept_and_not_shrunk():
    target = torch.randn(200, dtype=torch.float64)
    optimizer = StoRADARM(
        [x := nn.Parameter(torch.zeros_like(target))], penalty=Sparsity(0.8, steps=900)
    )
    minimise(optimizer, lambda: (x - target).square().sum(), 1000)
    torch.testing.assert_close(x.data, target * (target.abs() > target.abs().kthvalue(160).values))


def test_rows_of_pca_are_the_eigenvectors_on_their_support():
    data, x = samples(30), stiefel(30, 3)
    minimise(
        StoRADARM([x], penalty=Sparsity(0.6, steps=300, dim=1)), lambda: pca_loss(x, data), 900
    )
    kept = data[:, x.any(1)]
    best = torch.linalg.eigvalsh(kept.T @ kept)[-3:].sum()
    assert (data @ x).square().sum().item() == pytest.approx(best.item(), rel=1e-5)


def test_one_budget_goes_where_the_weights_are_small():
    targets = [scale * (1 + torch.rand(size)) for scale, size in ((3, 40), (0.1, 60), (1, 100))]
    xs, frame = (
        [nn.Parameter(target.clone()) for target in targets],
        stiefel(10, 2, dtype=torch.float32),
    )
    optimizer = StoRADARM([*xs, frame], penalty=Sparsity(0.5, steps=100, joint=True))
    minimise(
        optimizer,
        lambda: sum((x - t).square().sum() for x, t in zip(xs, targets, strict=True)),
        120,
    )
    assert share(*xs, frame) == 0.5
    assert [int(x.count_nonzero()) for x in xs[:2]] == [40, 7]  # a quarter of an equal share stays
    assert orthogonality_error(frame) < 1e-3  # it is small too, but keeps the entries it needs


def test_one_budget_over_groups_of_different_sizes():
    xs = [nn.Parameter(torch.randn(300, size)) for size in (2, 5)]
    optimizer = StoRADARM(xs, penalty=Sparsity(0.6, steps=5, dim=1, joint=True))
    minimise(optimizer, lambda: sum(x.sin().sum() for x in xs), 5)
    assert share(*xs) == pytest.approx(0.6, abs=0.002)


@pytest.mark.parametrize(
    ("shape", "options", "largest"),
    [
        ((20, 20), {}, 0.422),
        ((40, 10), {}, 0.847),
        ((40, 10), {"dim": 1}, 0.75),
        ((40, 10), {"dim": 0}, 0),
    ],
)
def test_a_share_without_room_is_refused_with_one_that_works(shape, options, largest):
    x = stiefel(*shape, dtype=torch.float32)
    with pytest.raises(ValueError, match="largest share") as caught:
        StoRADARM([x], penalty=Sparsity(0.9, steps=100, **options))
    advised = float(re.search(r"fits is ([\d.]+\d)", str(caught.value))[1])
    assert advised == largest
    optimizer, target = (
        StoRADARM([x], penalty=Sparsity(advised, steps=100, **options)),
        torch.randn(shape),
    )
    minimise(optimizer, lambda: (x - target).square().sum(), 200)
    assert orthogonality_error(x) < 1e-3
    (report,) = optimizer.sparsify()
    assert report.zeros == pytest.approx(advised, abs=0.005)
    assert report.distance < 0.1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Sparsity(80, steps=5), "give 0.8"),
        (lambda: Sparsity(0.5, steps=0), "positive integer"),
        (lambda: Sparsity(0.5, steps=5, dim="rows"), "integer"),
        (lambda: StoRADARM([stiefel(4, 2)], penalty=Sparsity(0.1, steps=5, dim=2)), "Change dim"),
        (lambda: StoRADARM([stiefel(9, 2)], penalty=[Sparsity(0.1, steps=5)] * 2), "only one"),
        (lambda: Composed(Sparsity(0.1, steps=5), torch.sin), "one penalty"),
        (
            lambda: StoRADARM(
                [nn.Parameter(torch.zeros(3))],
                penalty=Sparsity(0.1, steps=5),
                manifold=geoopt.PoincareBall(),
            ),
            "Sphere and Stiefel",
        ),
    ],
)
def test_bad_requests(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def pruned_network(schedule):
    model = network()
    penalty = [Sparsity(0.5, steps=30, joint=True), L1(1e-3), Composed(L1(1e-3), torch.tanh)]
    groups = [{"params": [model[0].weight, model[2].weight], "penalty": penalty}]
    return model, StoRADARM(
        [*groups, {"params": [model[0].bias, model[2].bias]}], schedule=schedule
    )


@pytest.mark.parametrize("schedule", [None, PaperSchedule(3)], ids=["auto", "paper"])
def test_a_run_resumes_in_mid_ramp_beside_other_penalties(schedule, closure):
    stream, (model, optimizer), (twin, resumed) = (
        labelled_batches(40),
        *map(pruned_network, [schedule] * 2),
    )
    train(optimizer, classifier_loss(model), stream[:13], closure)
    assert 0.1 < share(model[0].weight, model[2].weight) < 0.45
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    for net, own in ((model, optimizer), (twin, resumed)):
        train(own, classifier_loss(net), stream[13:], closure)
    assert_identical(snapshot(resumed), snapshot(optimizer))
    assert share(model[0].weight, model[2].weight) == 0.5


def test_a_higher_share_later_ramps_on_from_the_zeros_that_are_there():
    optimizer = StoRADARM([x := nn.Parameter(torch.randn(100))], penalty=Sparsity(0.4, steps=10))
    minimise(optimizer, lambda: x.sin().sum(), 20)
    zeros, optimizer.param_groups[0]["penalty"] = x == 0, Sparsity(0.8, steps=30)
    minimise(optimizer, lambda: x.sin().sum(), 8)
    assert torch.equal(x == 0, zeros)
    minimise(optimizer, lambda: x.sin().sum(), 22)
    assert share(x) == 0.8
    assert not x[zeros].any()


SOFT = Prox(lambda v, t: v.sign() * (v.abs() - 0.5 * t).relu())


@pytest.mark.quality
@pytest.mark.parametrize(
    ("penalty", "closure"),
    [(L1(0.5), False), (GroupL1(1.2), True), (SOFT, True), ([L1(0.3), GroupL1(0.5)], False)],
    ids=str,
)
def test_kept_zeros_stay_and_the_rest_is_no_longer_shrunk(penalty, closure):
    target = torch.randn(12, 3, dtype=torch.float64)
    optimizer = StoRADARM([x := nn.Parameter(torch.zeros_like(target))], penalty=penalty)
    minimise(optimizer, lambda: 0.5 * (x - target).square().sum(), 400, closure)
    optimizer.sparsify(keep=True)
    zeros, resumed = x == 0, StoRADARM([x], penalty=copy.deepcopy(penalty))
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    minimise(resumed, lambda: 0.5 * (x - target).square().sum(), 400, closure)
    assert zeros.any()
    torch.testing.assert_close(x.data, target.masked_fill(zeros, 0), rtol=0, atol=1e-6)


def test_the_zeros_of_a_pruned_model_can_be_kept_from_the_start():
    pruned, fresh = nn.Parameter(torch.tensor([0.0, 1, 0, 2])), nn.Parameter(torch.zeros(2))
    optimizer = StoRADARM([pruned, fresh], penalty=L1(0.0))
    optimizer.sparsify(keep=True)
    optimizer.load_state_dict(optimizer.state_dict())
    minimise(optimizer, lambda: (torch.cat([pruned, fresh]) - 3).square().sum(), 400)
    assert [*pruned.tolist(), *fresh.tolist()] == pytest.approx([0, 3, 0, 3, 3, 3], abs=1e-4)


def test_a_constraint_still_holds_once_the_zeros_are_kept():
    penalty = Prox(lambda v, t: (v - 0.5 * t).clamp(0, 1))
    target = torch.tensor([-1, 0.2, 0.8, 3.0], dtype=torch.float64)
    optimizer = StoRADARM([x := nn.Parameter(torch.zeros_like(target))], penalty=penalty)
    for keep in (True, False):
        minimise(optimizer, lambda: 0.5 * (x - target).square().sum(), 400)
        optimizer.sparsify(keep)
    assert x.tolist() == pytest.approx([0, 0, 0.8, 1], abs=1e-6)


@pytest.mark.quality
@pytest.mark.parametrize("schedule", [None, PaperSchedule()], ids=["auto", "paper"])
def test_kept_zeros_on_the_manifold(schedule, closure):
    data, x = samples(40, dtype=torch.float32), stiefel(40, 4, dtype=torch.float32)
    optimizer = StoRADARM([x], penalty=L1(0.5), schedule=schedule)
    minimise(optimizer, lambda: pca_loss(x, data), 600, closure)
    optimizer.sparsify(keep=True)
    zeros, before = x == 0, pca_loss(x, data).item()
    for _ in range(150):
        take_step(optimizer, lambda: pca_loss(x, data), closure)
        assert not x[zeros].any()
        assert orthogonality_error(x) < 1e-3
    optimizer.sparsify()
    assert orthogonality_error(x) < 2e-6
    assert share(x) >= zeros.double().mean() > 0.1
    assert pca_loss(x, data) < before


def test_zeros_that_would_move_a_weight_far_are_not_all_set():
    x = stiefel(200, 2)
    optimizer = StoRADARM([x], 1e-6, penalty=L1(0.1), schedule=PaperSchedule())
    minimise(optimizer, x.sum, 1)
    with pytest.warns(RuntimeWarning, match="only those that fit"):
        (report,) = optimizer.sparsify()
    assert 0 < report.distance <= 0.5 * 2**0.5
    assert not report.complete
