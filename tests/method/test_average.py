"""The average of the weights, and the preview of the finished model."""

import copy

import pytest
import torch
from helpers import (
    assert_identical,
    batches,
    classifier_loss,
    labelled_batches,
    minimise,
    network,
    network_optimizer,
    orthogonality_error,
    pca_loss,
    samples,
    snapshot,
    stiefel,
    train,
)
from lasso import exact_lasso, found_and_lost, regression, squared_error
from saving import by_objects, through_a_file
from torch import nn

from riemann_storm import L1, Composed, GroupL1, PaperSchedule, Prox, Sparsity, StoRADARM
from riemann_storm.geometry.polar import polar, polar_from_inside

import geoopt

STREAM = labelled_batches(200)


def noisy_fit(x, steps=300, **options):
    torch.manual_seed(1)
    target, optimizer = x.detach().clone(), StoRADARM([x], **options)
    minimise(optimizer, lambda: (x - target - torch.randn_like(x)).square().sum(), steps)
    return optimizer, target


@pytest.mark.parametrize(
    ("shape", "penalty", "recency"),
    [
        ((1000,), None, lambda n: 4),
        ((50, 20), None, lambda n: min(max(4, n / 50), 13)),
        ((50, 20), Composed(L1(0.1), torch.tanh), lambda n: 13),
    ],
    ids=["regression", "layer", "penalised"],
)
def test_the_average_is_the_stated_mean_of_the_iterates(shape, penalty, recency):
    optimizer = StoRADARM([x := nn.Parameter(torch.zeros(shape).double())], penalty=penalty)
    expected, count = 0, 0
    for _ in range(300):
        minimise(optimizer, lambda: (x - torch.randn_like(x)).square().sum(), 1)
        weight, count = recency(count), optimizer.state[x]["average_count"]
        expected += min(weight / count, 1) * (x.detach() - expected)
    assert count > 200
    optimizer.sparsify()
    torch.testing.assert_close(x.data, expected)


@pytest.mark.quality
@pytest.mark.parametrize(
    ("manifold", "shape"),
    [
        (geoopt.Euclidean(), (30, 8)),
        (geoopt.Sphere(), (30, 8)),
        (geoopt.Stiefel(), (30, 8)),
        (geoopt.PoincareBall(), (30, 8)),
        (geoopt.SymmetricPositiveDefinite(), (6, 4, 4)),
    ],
    ids=str,
)
def test_the_average_removes_noise_on_every_manifold(manifold, shape):
    start = manifold.projx(
        torch.randn(shape, dtype=torch.float64) / 10 + torch.eye(*shape[-2:]) / 2
    )
    errors = []
    for average in (True, False):
        x = geoopt.ManifoldParameter(start.clone(), manifold=manifold)
        optimizer, target = noisy_fit(x, 600, lr=3.0, average=average)
        assert optimizer.sparsify()[0].violation < 1e-12
        errors.append((x - target).norm())
    assert errors[0] < 0.95 * errors[1]


@pytest.mark.parametrize("least", [0.9, 0.02, 0.0])
def test_a_mean_of_orthonormal_matrices_goes_to_the_nearest_one(least):
    z = stiefel(3, 20, 6).data * torch.linspace(least, 1, 6) @ stiefel(6, 6, seed=1).data
    result = polar_from_inside(z)
    assert orthogonality_error(result) < 1e-14
    torch.testing.assert_close((result * z).sum(), (polar(z) * z).sum())


def test_averaging_changes_no_iterate_and_the_published_schedule_has_none():
    runs = [noisy_fit(stiefel(9, 3), 40, penalty=L1(0.1), average=a)[0] for a in (True, False)]
    assert_identical(*(snapshot(run)[0] for run in runs))
    runs.append(noisy_fit(stiefel(9, 3), 5, schedule=PaperSchedule())[0])
    assert [snapshot(run)[1][0]["average"] is not None for run in runs] == [True, False, False]


def test_the_option_can_change_and_is_checked():
    optimizer, target = noisy_fit(x := nn.Parameter(torch.ones(40)), 100)
    for average in (False, True):
        optimizer.param_groups[0]["average"] = average
        minimise(optimizer, lambda: (x - target).square().sum(), 1)
        assert (optimizer.state[x]["average"] is not None) == average
        assert optimizer.sparsify()[0].distance == 0
    with pytest.raises(TypeError, match="True or False"):
        StoRADARM([x], average=0.99)


@pytest.mark.parametrize("case", ["exact", "cosine", "changing", "short"])
def test_the_average_is_no_worse_than_the_last_point(case):
    inputs, targets = regression((12,), rows=2000, features=20)
    steps, excesses = {"short": 20, "exact": 120}.get(case, 600), []
    final = -targets if case == "changing" else targets
    least = squared_error(inputs, final, torch.linalg.lstsq(inputs, final).solution)
    for average in (True, False):
        torch.manual_seed(1)
        optimizer = StoRADARM([w := nn.Parameter(torch.zeros(20, 12).double())], average=average)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps, case != "cosine")
        for step in range(steps):
            i = torch.arange(2000) if case == "exact" else torch.randint(2000, (32,))
            wanted = targets if step < steps - 60 else final
            minimise(optimizer, lambda i=i, b=wanted, w=w: squared_error(inputs[i], b[i], w), 1)
            scheduler.step()
        optimizer.sparsify()
        excesses.append(squared_error(inputs, final, w) - least)
    # With exact gradients the excess falls by a sixth in every step.
    assert excesses[0] < (1.3 if case == "exact" else 1.1) * excesses[1]


def test_the_average_finds_no_fewer_true_zeros():
    inputs, targets = regression((4,), rows=3000)
    exact, results = exact_lasso(inputs, targets, 0.03), []
    for average in (True, False):
        torch.manual_seed(1)
        w = nn.Parameter(torch.zeros_like(exact))
        optimizer = StoRADARM([w], penalty=L1(0.03), average=average)
        stream = torch.randint(3000, (1000, 16))
        train(optimizer, lambda i, w=w: squared_error(inputs[i], targets[i], w), stream)
        optimizer.sparsify()
        results.append(found_and_lost(w, exact))
    assert results[0][0] >= max(results[1][0], 0.9)
    assert results[0][1] == 0


def test_a_search_that_stops_halfway_is_usable():
    data, x, objectives = samples(60), stiefel(60, 10), []
    optimizer = StoRADARM([x], penalty=L1(0.3))
    for steps in (120, 800):
        train(optimizer, lambda batch: pca_loss(x, batch), batches(data, steps, 100))
        last = pca_loss(x, data) + optimizer.penalty_value()
        with optimizer.preview():
            objectives.append((last, pca_loss(x, data) + optimizer.penalty_value()))
            assert orthogonality_error(x) < 1e-13
    (last, halfway), (_, final) = objectives
    assert halfway - final < 0.6 * (last - final)


EDITS = {
    "scaled": lambda x: x * 1.01,
    "one entry": lambda x: x.flatten().index_fill(0, torch.tensor(7), 0.5).view_as(x),
    "columns swapped": lambda x: x[:, [1, 0, 2, 3]],
    "signs flipped": lambda x: x * torch.tensor([-1, -1, 1, 1]),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("steps", [0, 1])
def test_weights_that_the_user_changed_are_finished_as_they_are(edit, dtype, steps):
    optimizer, _ = noisy_fit(x := nn.Parameter(torch.randn(10, 4).to(dtype)))
    assert copy.deepcopy(optimizer).sparsify()[0].distance > 0
    x.data.copy_(EDITS[edit](x.data))  # which torch does not record
    minimise(optimizer, x.sum, steps)
    changed = x.detach().clone()
    optimizer.sparsify()
    assert_identical(x.data, changed)


def test_loading_the_same_weights_or_widening_them_keeps_the_average():
    optimizer, _ = noisy_fit(x := nn.Parameter(torch.randn(10, 4)))
    (twin := copy.deepcopy(optimizer)).sparsify()
    x.data = x.detach().double().T.contiguous().T
    optimizer.sparsify()
    assert_identical(x.data.float(), snapshot(twin)[0][0])


PENALTIES = {
    "none": lambda: None,
    "sum": lambda: [L1(0.01), GroupL1(0.01)],
    "prox": lambda: Prox(lambda v, t: v.sign() * (v.abs() - 0.01 * t).relu()),
    "composed": lambda: Composed(L1(0.01), torch.tanh),
    "held": lambda: Sparsity(0.4, steps=30),
}


def noisy_run(penalty="sum", dtype=torch.float32):
    model = network(noisy=True).to(dtype)
    weights = {"params": [model[0].weight, model[-1].weight], "penalty": PENALTIES[penalty]()}
    others = {"params": [p for p in model.parameters() if p.ndim == 1]}
    return model, StoRADARM([weights, others], model=model)


@pytest.mark.filterwarnings("ignore:The ramp")
@pytest.mark.parametrize(
    ("penalty", "dtype", "closure"),
    [
        *((name, torch.float32, False) for name in PENALTIES),
        ("held", torch.float32, True),
        ("sum", torch.bfloat16, True),
    ],
)
def test_a_preview_shows_the_finished_model_and_leaves_no_trace(penalty, dtype, closure):
    stream, results = labelled_batches(60, dtype=dtype), []
    for looks in (False, True):
        model, optimizer = noisy_run(penalty, dtype)
        for start in (0, 20, 40):
            if looks:
                finished, twin = copy.deepcopy((model, optimizer))
                expected = twin.sparsify()
                with (
                    pytest.raises(KeyError),
                    torch.inference_mode(),
                    optimizer.preview() as reports,
                ):
                    assert reports == expected
                    assert_identical(model.state_dict(), finished.state_dict())
                    model[1].running_mean.add_(1)
                    raise KeyError
            train(optimizer, classifier_loss(model), stream[start : start + 20], closure)
        results.append((snapshot(optimizer), model.state_dict()))
    assert_identical(*results)
    assert any(report.distance for report in reports)


def test_what_would_lose_the_training_weights_is_refused_inside_a_preview():
    model, optimizer = noisy_run()
    train(optimizer, classifier_loss(model), STREAM[:50])
    before, saved = snapshot(optimizer), optimizer.state_dict()
    calls = [optimizer.step, lambda: optimizer.step(lambda: 0), optimizer.sparsify]
    with optimizer.preview():
        with optimizer.preview():
            pass
        for call in [*calls, lambda: optimizer.load_state_dict(saved)]:
            with pytest.raises(RuntimeError, match=r"inside preview\(\)"):
                call()
    assert_identical(snapshot(optimizer), before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_checkpoint_from_a_preview_holds_the_finished_model_and_resumes_exactly(dtype, closure):
    stream, runs = labelled_batches(90, dtype=dtype), [noisy_run(dtype=dtype) for _ in range(2)]
    (model, optimizer), (twin, resumed) = runs
    train(optimizer, classifier_loss(model), stream[:80], closure)
    with optimizer.preview():
        weights, state = through_a_file([model.state_dict(), optimizer.state_dict()])
    assert (weights["0.weight"] == 0).any()
    twin.load_state_dict(weights)
    resumed.load_state_dict(state)
    for net, own in runs:
        torch.manual_seed(1)
        train(own, classifier_loss(net), stream[80:], closure)
        own.sparsify()
    assert_identical(snapshot(resumed), snapshot(optimizer))


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_distributed_checkpoint_from_a_preview_resumes_exactly(tmp_path):
    source, target = ((model, network_optimizer(model)) for model in (network(), network()))
    train(source[1], classifier_loss(source[0]), STREAM[:50])
    with source[1].preview():
        by_objects(source, target, tmp_path)
    for model, optimizer in (source, target):
        train(optimizer, classifier_loss(model), STREAM[50:55])
    assert_identical(snapshot(target[1]), snapshot(source[1]))


def test_batch_norm_statistics_still_fit():
    model, optimizer = noisy_run("none")
    (everything,), loss = labelled_batches(1, 4000), classifier_loss(model)
    train(optimizer, loss, labelled_batches(600, 64))
    model.eval()
    last = loss(everything) + optimizer.penalty_value()
    optimizer.sparsify()
    kept = loss(everything) + optimizer.penalty_value()
    torch.optim.swa_utils.update_bn([everything], model)
    assert kept < 1.03 * min(last, loss(everything) + optimizer.penalty_value())
