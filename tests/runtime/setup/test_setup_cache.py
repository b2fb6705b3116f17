"""What the optimizer keeps between steps must never show, whatever the user does in between."""

import warnings
from unittest import mock

import pytest
import torch
from helpers import assert_identical, minimise, snapshot
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch import nn

from riemann_storm import L1, Box, GroupL1, PaperSchedule, Sparsity, StoRADARM, make_orthogonal
from riemann_storm._runtime.setup import bucketing
from riemann_storm._runtime.setup.bucket import Bucket

import geoopt


class Run:
    """Each group has a packed block, and the first has a lone one too."""

    def __init__(self):
        torch.manual_seed(0)
        sizes = [(24, 12), (12, 16), (16, 12), (12, 3)]
        self.model = nn.ModuleList(nn.Linear(*size) for size in sizes)
        make_orthogonal(self.model[0])
        weights, biases = [m.weight for m in self.model], [m.bias for m in self.model]
        self.optimizer = StoRADARM([{"params": weights, "penalty": L1(0.05)}, {"params": biases}])
        self.saved = self.optimizer.state_dict()
        self.has_closure = False
        #: Whatever an event replaces stays alive here, so that its end cannot give the event away.
        self.replaced = []

    @property
    def group(self):
        return self.optimizer.param_groups[0]

    def record(self, position):
        record = self.optimizer.state[self.group["params"][position]]
        self.replaced.append(dict(record))
        return record

    def step(self):
        def loss():
            own = [p for group in self.optimizer.param_groups for p in group["params"]]
            return sum((p + torch.randn(p.shape)).sin().sum() for p in own)

        minimise(self.optimizer, loss, 1, self.has_closure)


EVENTS = {}


def event(function):
    EVENTS[function.__name__] = function


@event
def swap_a_parameter(run):
    old = run.group["params"][1]
    run.group["params"][1] = run.model[1].weight = new = nn.Parameter(old.detach().clone())
    run.optimizer.state[new] = run.optimizer.state.pop(old)


@event
def reverse_a_group(run):
    run.optimizer.param_groups[1]["params"].reverse()
    run.saved = run.optimizer.state_dict()


@event
def exchange_two_records(run):
    state, first, second = run.optimizer.state, run.model[0].bias, run.model[2].bias
    state[first], state[second] = state[second], state[first]


@event
def save(run):
    run.saved = run.optimizer.state_dict()


@event
def load(run):
    run.record(0), run.record(1)
    run.optimizer.load_state_dict(run.saved)


@event
def cast_the_model(run):
    run.optimizer.zero_grad()
    run.model.to(torch.float64 if run.model[1].weight.dtype is torch.float32 else torch.float32)


@event
def edit_weights(run):
    run.model[1].weight.data.mul_(0.5)


@event
def move_weights(run):
    run.model[0].weight.data = run.model[0].weight.data.T.contiguous().T


@event
def replace_a_tensor_of_the_state(run):
    for record in filter(None, map(run.record, (0, 2))):
        record["estimate"] = -record["estimate"]


@event
def move_the_memory_of_the_state(run):
    for record in filter(None, map(run.record, (0, 2))):
        record["estimate"].data = -record["estimate"]


@event
def clear_a_record(run):
    run.record(2).clear()


@event
def freeze_or_thaw(run):
    run.model[2].weight.requires_grad_(not run.model[2].weight.requires_grad)


@event
def constrain_a_bias(run):
    run.model[1].bias.data /= run.model[1].bias.data.norm()
    run.model[1].bias.manifold = geoopt.Sphere()


@event
def change_the_strength(run):
    if isinstance(run.group["penalty"], L1):
        run.group["penalty"].strength = torch.tensor(0.2)


@event
def add_a_term(run):
    run.group["penalty"] = [L1(0.1), GroupL1(0.1)]


@event
def edit_the_list_of_terms(run):
    if isinstance(run.group["penalty"], list):
        run.group["penalty"].pop()
        run.group["penalty"].append(Box(-2.0, 2.0))


@event
def prune(run):
    run.group["penalty"] = Sparsity(0.2, steps=3)


@event
def keep_the_zeros(run):
    run.optimizer.sparsify(keep=True)


@event
def switch_the_average(run):
    run.group["average"] = not run.group["average"]


@event
def switch_the_schedule(run):
    run.group["schedule"] = PaperSchedule(2)


@event
def switch_the_closure(run):
    run.has_closure = not run.has_closure


@event
def add_a_group(run):
    run.optimizer.add_param_group({"params": [nn.Parameter(torch.randn(5))]})


def history(names, rebuilds):
    """The weights and the state after each step, and the message of each refusal."""
    run, found = Run(), []
    for name in [None, None, *names]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if name:
                    EVENTS[name](run)
                for _ in range(2):
                    if rebuilds:
                        run.optimizer._setup.clear()
                    run.step()
        except ValueError as error:
            assert name == "load", error  # A checkpoint no longer fits after some of the events.
        found.append(snapshot(run.optimizer))
    return found


@settings(max_examples=12)
@given(st.lists(st.sampled_from(sorted(EVENTS)), min_size=4, max_size=8))
@example(list(EVENTS))
def test_any_mix_of_events_gives_what_rebuilding_in_every_step_gives(names):
    assert_identical(history(names, rebuilds=False), history(names, rebuilds=True))


@pytest.mark.parametrize("position", [0, 1], ids=["lone", "packed"])
def test_a_backward_pass_through_the_weights_before_a_step_is_refused(position):
    run = Run()
    run.step()
    stale = run.model[position].weight.square().sum()
    run.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.parametrize("has_closure", [False, True])
def test_a_run_that_nobody_disturbs_builds_nothing(has_closure):
    run = Run()
    run.has_closure = has_closure
    for _ in range(4):
        run.step()
    build = Bucket._new_views
    with (
        mock.patch.object(bucketing, "arrange", wraps=bucketing.arrange) as arrange,
        mock.patch.object(Bucket, "_new_views", autospec=True, side_effect=build) as views,
    ):
        for _ in range(12):
            run.group["lr"] *= 0.9
            run.group["penalty"].strength *= 1.1
            run.step()
        assert arrange.call_count == views.call_count == 0
        EVENTS["add_a_term"](run)
        run.step()
        assert arrange.call_count and views.call_count
