"""Which weights count as pretrained, how their rate is steered, and what summary() shows."""

import copy
import functools
import itertools

import pytest
import torch
from helpers import assert_identical, minimise, stiefel
from saving import through_a_file
from torch import nn

from riemann_storm import L1, PaperSchedule, ParameterSummary, Sparsity, StoRADARM
from riemann_storm.schedules.preconditioned import rate

INPUTS = torch.randn(200, 32, 64, generator=torch.Generator().manual_seed(1))


def fit(model, optimizer, steps, first=10, after=lambda step: None):
    """The classes are read off ten inputs, so another ``first`` is a new task."""
    for step in range(*steps) if isinstance(steps, tuple) else range(steps):
        batch = INPUTS[step % len(INPUTS)]
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(batch), batch[:, first : first + 10].argmax(1)).backward()
        optimizer.step()
        after(step)


@functools.cache
def _base():
    torch.manual_seed(0)
    layers = nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)
    fit(
        model := nn.Sequential(*layers),
        torch.optim.AdamW(model.parameters(), 1e-2, weight_decay=1),
        150,
        0,
    )
    return model


def pretrained():
    return copy.deepcopy(_base())


def moved(model, layer=2):
    return (model[layer].weight - _base()[layer].weight).norm().item()


def guesses(parameters, **options):
    optimizer = StoRADARM(parameters := list(parameters), **options)
    minimise(optimizer, lambda: sum(p.sin().sum() for p in parameters), 1)
    return [row.pretrained for row in optimizer.summary()]


@pytest.mark.parametrize("outputs", [1, 2, 10])
def test_it_guesses_that_a_head_is_new_and_can_be_overruled(outputs):
    parameters = [
        *pretrained()[2].parameters(),
        *pretrained()[2].parameters(),
        nn.Linear(64, outputs).weight,
    ]
    assert guesses(parameters) == [True] * 4 + [False]
    assert guesses(parameters, pretrained=False) == [False] * 5
    assert guesses(parameters, pretrained=True) == [True] * 5


def test_a_matrix_that_training_made_nearly_orthogonal_is_not_taken_for_a_new_one():
    """MiniLM has such a matrix, which would get fifty times the rate of its neighbours."""
    start = nn.init.orthogonal_(torch.empty(64, 64))
    near = nn.Parameter(start + 0.08 * torch.randn(64, 64))
    trained = [pretrained()[2].weight for _ in range(2)]
    assert guesses([*trained, near, nn.Parameter(start)]) == [True, True, True, False]
    assert guesses([*nn.Linear(64, 64).parameters(), near]) == [False] * 3


def on_small_features(lr=1.0):
    """The loss after a short fine-tune, and the head's and the body's factor in each step."""
    body, head, factors = pretrained()[:4], nn.Linear(64, 10), []
    model = nn.Sequential(body, nn.LayerNorm(64), head)
    model[1].requires_grad_(False).weight.fill_(0.03)
    optimizer = StoRADARM(model.parameters(), lr)

    def note(_):
        own, below = optimizer.state[head.weight], optimizer.state[body[2].weight]
        factors.append((own["warmup_factor"], below["finetune_factor"]))

    fit(model, optimizer, 40, first=0, after=note)
    return nn.functional.cross_entropy(model(INPUTS[50]), INPUTS[50, :, :10].argmax(1)), factors


def test_a_head_on_small_features_runs_ahead_while_the_weights_below_it_wait(monkeypatch):
    loss, factors = on_small_features()
    changes = [now / before for (head, before), (_, now) in itertools.pairwise(factors) if head > 1]
    assert len(changes) > 5
    assert set(changes) == {1}
    assert on_small_features(lr=0.1)[0] > 1.2 * loss
    monkeypatch.setattr(rate, "HEAD_SPEED", 0.0)
    assert loss < 0.7 * on_small_features()[0]


def test_a_head_is_compared_with_the_layers_below_at_their_true_rate():
    """A normalised body with large weights seems very sensitive, but takes only short steps."""
    body, head = [nn.Parameter(torch.randn(64, 64)) for _ in range(3)], nn.Linear(64, 10).weight
    optimizer = StoRADARM([{"params": body, "pretrained": True}, {"params": [head]}])
    for _ in range(2):
        for parameter in (*body, head):
            size = 1 if parameter is head else 8
            parameter.grad = size * torch.randn_like(parameter) / parameter.numel() ** 0.5
            parameter.grad /= parameter.detach().norm()
        optimizer.step()
    assert optimizer.state[head]["layerwise_factor"] == pytest.approx(1, abs=0.01)
    assert [row.mode for row in optimizer.summary()] == ["network layer"] * 3 + ["new head"]


def test_biases_with_outliers_count_as_trained_and_leave_the_head_new():
    head = nn.Linear(64, 10).weight
    assert guesses([*map(nn.Parameter, torch.randn(4, 64) ** 5), head]) == [True] * 4 + [False]
    assert guesses([*map(nn.Parameter, torch.randn(4, 64)), head]) == [False] * 5
    with pytest.raises(TypeError, match="True, False or None"):
        StoRADARM([head], pretrained="yes")


@pytest.mark.parametrize(("distance", "noise", "rises"), [(1.0, 1.0, True), (0.0, 1.0, False)])
def test_the_factor_rises_only_while_the_weights_have_far_to_go(distance, noise, rises):
    weight = nn.Parameter(torch.randn(64, 64))
    target = weight.detach() + distance * torch.randn(64, 64)
    optimizer = StoRADARM([weight], pretrained=True)
    minimise(optimizer, lambda: (weight - target - noise * torch.randn(64, 64)).square().sum(), 60)
    growth = optimizer.state[weight]["finetune_factor"] / (2 / 64)
    assert growth > 20 if rises else growth < 2


@pytest.mark.parametrize(("kernels", "matrices", "first"), [(3, 1, 0.1), (1, 3, 2 / 64)])
def test_a_conv_net_starts_higher_than_a_transformer_with_one_convolution(kernels, matrices, first):
    shapes = [(64, 64, 3, 3)] * kernels + [(64, 64)] * matrices + [(64,)] * 8
    weights = [nn.Parameter(torch.randn(shape)) for shape in shapes]
    optimizer = StoRADARM(weights, pretrained=True)
    minimise(optimizer, lambda: sum(p.sin().sum() for p in weights), 1)
    assert {optimizer.state[p]["finetune_factor"] for p in weights} == {first}


@pytest.mark.parametrize("steps", [20, 300])
def test_a_lower_lr_is_felt(steps):
    models = pretrained(), pretrained()
    for model, lr in zip(models, (1.0, 0.1), strict=True):
        fit(model, StoRADARM(model.parameters(), lr), steps)
    assert 0.01 * moved(models[0]) < moved(models[1]) < 0.5 * moved(models[0])


def test_the_steering_does_not_make_up_for_a_lower_lr_once_noise_limits_the_rate():
    def late_step(lr):
        torch.manual_seed(0)
        weight = nn.Parameter(torch.randn(128, 128))
        target = weight.detach() + 0.02 * torch.randn(128, 128)
        optimizer = StoRADARM([weight], lr, pretrained=True)
        minimise(optimizer, lambda: (weight - target - torch.randn(128, 128)).square().sum(), 500)
        return optimizer.summary()[0].step

    assert late_step(0.1) < 0.5 * late_step(1.0)


def test_groups_keep_the_ratio_of_their_rates():
    first, second = (nn.Parameter(torch.ones(64, 64).triu()) for _ in range(2))
    optimizer = StoRADARM([{"params": [first]}, {"params": [second], "lr": 0.2}], pretrained=True)
    for _ in range(40):
        first.grad = second.grad = torch.randn(64, 64)
        optimizer.step()
    fast, slow = (row.step for row in optimizer.summary())
    assert slow == pytest.approx(0.2 * fast, rel=0.02)


def test_a_warm_up_by_hand_equals_a_schedulers_and_a_decay_ends_at_zero():
    def factor(step):
        return min((step + 1) / 10, (30 - step) / 20)

    models = pretrained(), pretrained()
    by_hand, scheduled = StoRADARM(models[0].parameters(), 0.1), StoRADARM(models[1].parameters())
    scheduler = torch.optim.lr_scheduler.LambdaLR(scheduled, factor)
    fit(models[0], by_hand, 30, after=lambda n: by_hand.param_groups[0].update(lr=factor(n + 1)))
    fit(models[1], scheduled, 30, after=lambda _: scheduler.step())
    fit(models[1], scheduled, 2)
    assert_identical(*(model.state_dict() for model in models))


def test_a_fine_tune_resumes_exactly_and_the_average_changes_no_iterate():
    model, twin = pretrained(), pretrained()
    fit(model, optimizer := StoRADARM(model.parameters()), 12)
    fit(twin, first := StoRADARM(twin.parameters(), average=False), 12)
    (resumed := StoRADARM(twin.parameters())).load_state_dict(through_a_file(first.state_dict()))
    fit(model, optimizer, (12, 24))
    fit(twin, resumed, (12, 24))
    assert_identical(model.state_dict(), twin.state_dict())


def test_a_layer_that_is_unfrozen_later_joins_the_others():
    model = pretrained()
    model[0].requires_grad_(False)
    fit(model, optimizer := StoRADARM(model.parameters(), pretrained=True), 8)
    model[0].requires_grad_(True)
    fit(model, optimizer, 2)
    assert len({state["finetune_factor"] for state in optimizer.state.values()}) == 1


def test_a_low_lr_slows_the_body_whatever_the_rate_of_the_head():
    def body_step(head_lr):
        torch.manual_seed(0)
        model = nn.Sequential(*pretrained()[:4], nn.Linear(64, 10))
        groups = [
            {"params": model[:4].parameters(), "lr": 0.01},
            {"params": model[4].weight, "lr": head_lr},
            # In a deeper model, the head's bias goes with the majority.
            {"params": model[4].bias, "lr": head_lr, "pretrained": True},
        ]
        fit(model, optimizer := StoRADARM(groups), 200)
        return optimizer.summary()[2].step

    assert body_step(1.0) < 1.5 * body_step(0.01)


@pytest.mark.parametrize("schedule", [None, PaperSchedule()], ids=["default", "paper"])
def test_the_summary_reports_the_true_step(schedule):
    x, layer = stiefel(30, 3, dtype=torch.float32), nn.Linear(12, 12)
    layer.bias.requires_grad_(False)
    groups = [{"params": [("x", x)], "penalty": L1(0.1)}, {"params": layer.named_parameters()}]
    optimizer = StoRADARM(groups, lr=0.02, schedule=schedule)
    assert [row.mode for row in optimizer.summary()] == ["not started", "not started", "frozen"]

    def loss():
        return (torch.arange(30)[:, None] * x).square().sum() + layer.weight.sin().sum()

    minimise(optimizer, loss, 5)
    before = [p.detach().clone() for p in (x, layer.weight)]
    minimise(optimizer, loss, 1)
    rows = optimizer.summary()
    steps = [
        ((p - b).norm() / p.norm()).item() for p, b in zip((x, layer.weight), before, strict=True)
    ]
    assert [row.step for row in rows] == pytest.approx([*steps, 0], rel=0.02)
    modes = ["paper"] * 2 if schedule else ["subspace search", "network layer"]
    assert [row.mode for row in rows[:2]] == modes
    assert rows[2] == ParameterSummary("bias", (12,), "Euclidean", None, None, "frozen", 0, 0)
    assert repr(rows).splitlines()[1].split()[:5] == ["x", "(30,", "3)", "Stiefel", "L1(0.1)"]


def test_the_summary_counts_the_zeros():
    optimizer = StoRADARM([x := nn.Parameter(torch.randn(20))], penalty=Sparsity(0.25, steps=2))
    minimise(optimizer, lambda: x.sin().sum(), 2)
    assert optimizer.summary()[0].zeros == 0.25
