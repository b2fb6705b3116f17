import copy
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from helpers import (
    assert_identical,
    classifier_loss,
    minimise,
    network,
    network_optimizer,
    snapshot,
    stiefel,
    train,
)
from saving import STREAM, build, by_objects, by_state_dicts, through_a_file
from torch import nn

from riemann_storm import L1, PaperSchedule, Sparsity, StoRADARM

import geoopt

SCHEDULES = pytest.mark.parametrize("schedule", [None, PaperSchedule(3)], ids=["auto", "paper"])


def finish(model, optimizer, closure):
    torch.manual_seed(7)
    train(optimizer, classifier_loss(model), STREAM[7:], closure)
    optimizer.sparsify()
    return snapshot(optimizer), model.state_dict()


@SCHEDULES
def test_resuming_and_deepcopy_continue_bit_for_bit(schedule, closure):
    model, optimizer = build(schedule)
    train(optimizer, classifier_loss(model), STREAM[:7], closure)
    optimizer.param_groups[0]["penalty"][1].strength = 0.03
    optimizer.param_groups[2]["lr"] = 0.25
    weights, state = through_a_file([model.state_dict(), optimizer.state_dict()])
    copied = copy.deepcopy((model, optimizer))
    resumed = build(schedule and PaperSchedule())
    resumed[1].load_state_dict(state)
    resumed[0].load_state_dict(weights)

    expected = finish(model, optimizer, closure)
    assert_identical(finish(*resumed, closure), expected)
    assert_identical(finish(*copied, closure), expected)
    assert resumed[1].param_groups[2]["note"]() == "not saved"


def test_resuming_into_another_memory_layout():
    a = stiefel(300, 15, dtype=torch.float32)
    optimizer = StoRADARM([a], penalty=L1(0.1))
    minimise(optimizer, lambda: a.pow(3).sum(), 3)
    b = geoopt.ManifoldParameter(a.detach().contiguous(), manifold=a.manifold)
    assert a.stride() != b.stride()
    resumed = StoRADARM([b], penalty=L1(0.1))
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    minimise(optimizer, lambda: a.pow(3).sum(), 5)
    minimise(resumed, lambda: b.pow(3).sum(), 5)
    assert_identical(a.data, b.data)


def test_pickle_and_a_scheduler(closure):
    model = network(dtype=torch.float64)
    optimizer = network_optimizer(model, variance_reduction=False)
    torch.optim.lr_scheduler.StepLR(optimizer, 5)
    train(optimizer, classifier_loss(model), STREAM[:7], closure)
    twin = pickle.loads(pickle.dumps((model, optimizer)))
    assert through_a_file(optimizer.state_dict())["param_groups"][0]["initial_lr"] == 1
    assert_identical(finish(*twin, closure), finish(model, optimizer, closure))


def test_a_checkpoint_shares_no_memory_with_either_optimizer():
    model, source = build()
    train(source, classifier_loss(model), STREAM[:3])
    state, target = source.state_dict(), build()[1]
    target.load_state_dict(state)
    before = [snapshot(source), snapshot(target)]
    state["state"][0]["estimate"].add_(1)
    assert_identical([snapshot(source), snapshot(target)], before)


def test_a_post_hook_has_the_last_word():
    def halve(_, saved):
        for record in saved["state"].values():
            record.update({k: v.bfloat16() for k, v in record.items() if torch.is_tensor(v)})

    model, optimizer = build()
    optimizer.register_state_dict_post_hook(halve)
    train(optimizer, classifier_loss(model), STREAM[:3])
    saved = optimizer.state_dict()
    assert {v.dtype for v in saved["state"][0].values() if torch.is_tensor(v)} == {torch.bfloat16}
    optimizer.load_state_dict(saved)
    assert optimizer.state[model[0].weight]["estimate"].dtype == torch.float64


def test_the_users_own_state_survives_steps_copies_and_checkpoints():
    (model, optimizer), (twin, resumed) = build(), build()
    optimizer.state[model[0].bias]["mine"], optimizer.state["epoch"] = torch.arange(3), {"n": 2}
    train(optimizer, classifier_loss(model), STREAM[:3], closure=True)
    optimizer.state[model[0].bias]["note"] = "text"
    train(optimizer, classifier_loss(model), STREAM[:3])
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    for net, own in ((twin, resumed), copy.deepcopy((model, optimizer))):
        assert own.state[net[0].bias]["mine"].tolist() == [0, 1, 2]
        assert (own.state[net[0].bias]["note"], own.state["epoch"]) == ("text", {"n": 2})


def test_parameters_can_be_removed_swapped_and_put_back():
    model = network(dtype=torch.float64)
    train(optimizer := network_optimizer(model), classifier_loss(model), STREAM[:3])
    listed = optimizer.param_groups[0]["params"]
    removed = listed.pop(1)
    listed[-1] = model[-1].bias = nn.Parameter(torch.zeros(3, dtype=torch.float64))
    train(optimizer, classifier_loss(model), STREAM[:2])
    listed.append(removed)
    train(optimizer, classifier_loss(model), STREAM[:1])
    assert [own["step"] for own in optimizer.state_dict()["state"].values()] == [6, 6, 3, 4]


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("saved_with", [False, True])
def test_dcp_loads_across_variance_reduction_and_into_a_new_plan(saved_with, tmp_path):
    source, target = network(dtype=torch.float64), network(dtype=torch.float64)
    optimizer = StoRADARM(source.parameters(), variance_reduction=saved_with)
    train(optimizer, classifier_loss(source), STREAM[:3], closure=True)
    plan = Sparsity(0.3, steps=5)
    resumed = StoRADARM(target.parameters(), penalty=plan, variance_reduction=not saved_with)
    by_objects((source, optimizer), (target, resumed), tmp_path)
    train(resumed, classifier_loss(target), STREAM[:5], closure=True)
    assert resumed.state[target[0].weight]["step"] == 8
    assert resumed.sparsify()[0].zeros == 0.3


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_new_optimizers_plain_state_dict_has_room_for_dcp_load(tmp_path):
    source, target = (network_optimizer(network(dtype=torch.float64)) for _ in range(2))
    minimise(source, lambda: sum(p.sin().sum() for p in source.param_groups[0]["params"]), 3)
    dcp.save({"o": source.state_dict()}, checkpoint_id=tmp_path)
    dcp.load(loaded := {"o": target.state_dict()}, checkpoint_id=tmp_path)
    target.load_state_dict(loaded["o"])
    assert_identical(snapshot(target)[1], snapshot(source)[1])


def test_a_checkpoint_from_before_the_first_step_loads_only_what_the_user_added():
    source, target = build()[1], build()[1]
    source.state[source.param_groups[1]["params"][0]]["mine"] = torch.arange(3)
    target.load_state_dict(source.state_dict())
    assert [record["mine"].tolist() for record in target.state.values()] == [[0, 1, 2]]


def test_hooks_run():
    optimizer, events = build()[1], []
    optimizer.register_state_dict_post_hook(lambda _, state: state | {"extra": 1})
    optimizer.register_load_state_dict_pre_hook(lambda _, state: events.append(state.pop("extra")))
    optimizer.register_load_state_dict_post_hook(lambda _: events.append(2))
    optimizer.load_state_dict(optimizer.state_dict())
    assert events == [1, 2]


DAMAGE = {
    "Upgrade": lambda s: s.update(format_version=5),
    "not a StoRADARM": lambda s: [part.pop("format_version") for part in (s, *s["param_groups"])],
    "number of groups": lambda s: s["param_groups"].pop(),
    "size of group": lambda s: s["param_groups"][2]["params"].pop(),
    "schedule of group": lambda s: s["param_groups"][2]["schedule"].update(kind="PaperSchedule"),
    "penalty of group": lambda s: s["param_groups"][0]["penalty"][1].update(dim=[1]),
    "non-negative": lambda s: s["param_groups"][2]["penalty"][0].update(strength=-1.0),
    "lr must": lambda s: s["param_groups"][2].update(lr=-1.0),
    "KeyError": lambda s: s["param_groups"][2].pop("layout"),
    "incomplete": lambda s: s["state"][5].pop("estimate"),
    "misshapen": lambda s: s["state"][5].update(estimate=torch.zeros(1)),
    "not finite": lambda s: s["state"][5].update(sum_of_squares=float("nan")),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_bad_checkpoint_is_refused_with_the_optimizer_untouched(message):
    model, optimizer = build()
    train(optimizer, classifier_loss(model), STREAM[:2])
    state = optimizer.state_dict()
    optimizer.param_groups[0]["lr"] = optimizer.param_groups[0]["penalty"][1].strength = 0.2
    train(optimizer, classifier_loss(model), STREAM[2:4])
    before = snapshot(optimizer)
    DAMAGE[message](state)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(state)
    assert_identical(snapshot(optimizer), before)
    assert (
        optimizer.param_groups[0]["lr"] == optimizer.param_groups[0]["penalty"][1].strength == 0.2
    )


@pytest.mark.parametrize("change", ["unconstrained", "reshaped"])
def test_a_missing_manifold_or_another_shape_is_noticed(change):
    model = network()
    state = network_optimizer(model).state_dict()
    if change == "unconstrained":
        model[0] = nn.Linear(10, 6)
    else:
        model[-1].bias = nn.Parameter(torch.zeros(1))
    message = "shape of" if change == "reshaped" else "was OrthogonalWeight, and is now Euclidean"
    with pytest.raises(ValueError, match=message):
        network_optimizer(model).load_state_dict(state)


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled", "ignore:sparsify")
@SCHEDULES
@pytest.mark.parametrize("route", [by_objects, by_state_dicts])
@pytest.mark.parametrize("warm_steps", [0, 2])
def test_distributed_checkpoints_resume_bit_for_bit(schedule, closure, route, warm_steps, tmp_path):
    source, target = build(schedule), build(schedule)
    train(source[1], classifier_loss(source[0]), STREAM[:7], closure)
    source[1].sparsify(keep=warm_steps == 0)
    train(target[1], classifier_loss(target[0]), STREAM[:warm_steps], not closure)
    for _, optimizer in (source, target):
        del optimizer.param_groups[2]["note"]
    route(source, target, tmp_path)
    assert_identical(snapshot(target[1]), snapshot(source[1]))
    assert_identical(finish(*target, closure), finish(*source, closure))


@pytest.mark.parametrize(
    "make",
    [
        lambda optimizer: torch.optim.lr_scheduler.LinearLR(optimizer, 0.3, 0.0, 8),
        lambda optimizer: torch.optim.lr_scheduler.OneCycleLR(
            optimizer, 1.0, 8, anneal_strategy="linear", cycle_momentum=False
        ),
    ],
)
def test_a_scheduler_that_ends_below_zero_counts_as_zero(make):
    model = network(dtype=torch.float64)
    scheduler = make(optimizer := network_optimizer(model))
    for batch in STREAM[:8]:
        train(optimizer, classifier_loss(model), [batch])
        scheduler.step()
    assert optimizer.param_groups[0]["lr"] < 0
    before = snapshot(optimizer)
    optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
    optimizer.step()
    assert_identical(snapshot(optimizer), before)
