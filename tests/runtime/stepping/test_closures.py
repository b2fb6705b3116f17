"""What a closure's extra pass must not disturb, and what a fault must not change."""

import copy
import random
import signal

import numpy as np
import pytest
import torch
from helpers import (
    assert_identical,
    classifier_loss,
    labelled_batches,
    minimise,
    network,
    network_optimizer,
    snapshot,
    stiefel,
    take_step,
    train,
)
from torch import nn
from torch.overrides import TorchFunctionMode

from riemann_storm import L1, Composed, PaperSchedule, StoRADARM
from riemann_storm._runtime.stepping.closures import RandomState

import geoopt

SCHEDULES = pytest.mark.parametrize("schedule", [None, PaperSchedule(3)], ids=["auto", "paper"])


def test_previous_point_first_with_the_same_random_numbers():
    x, calls = stiefel(4, 2), []
    optimizer = StoRADARM([x])

    def loss():
        noise = (torch.rand(()).item(), random.random(), np.random.rand())  # noqa: NPY002
        calls.append((x.detach().clone(), noise))
        return x.sin().sum()

    minimise(optimizer, loss, 1, closure=True)
    current = x.detach().clone()
    returned = take_step(optimizer, loss, closure=True)
    assert_identical([point for point, _ in calls[1:]], [calls[0][0], current])
    assert calls[1][1] == calls[2][1] != calls[0][1]
    assert_identical([returned, x.grad], [current.sin().sum(), current.cos()])

    minimise(optimizer, loss, 1)  # a bare step keeps no previous point, so one pass follows it
    minimise(optimizer, loss, 2, closure=True)
    assert len(calls) == 3 + 1 + 1 + 2


def test_buffers_and_other_gradients_see_each_batch_once():
    model = network(noisy=True)
    optimizer = StoRADARM(model[0].parameters(), model=model)
    for batch in labelled_batches(4):
        twin = network(noisy=True)
        twin.load_state_dict(model.state_dict())
        torch.manual_seed(5)
        classifier_loss(twin)(batch).backward()
        model.zero_grad()
        torch.manual_seed(5)
        train(optimizer, classifier_loss(model), [batch], closure=True)
        assert_identical(list(model.buffers()), list(twin.buffers()))
        assert_identical(model[-1].weight.grad, twin[-1].weight.grad)


def test_a_closure_need_not_clear_gradients():
    a, b = stiefel(4, 2), stiefel(4, 2)
    tidy, untidy = StoRADARM([a]), StoRADARM([b])
    for _ in range(5):
        take_step(tidy, lambda: a.sin().sum(), closure=True)
        untidy.step(lambda: b.sin().sum().backward())
    assert_identical(snapshot(untidy), snapshot(tidy))


@pytest.mark.parametrize("variance_reduction", [True, False])
def test_a_closure_without_backward_is_an_error(variance_reduction):
    x = stiefel(4, 2)
    with pytest.raises(RuntimeError, match=r"no gradient.*backward"):
        StoRADARM([x], variance_reduction=variance_reduction).step(x.sum)


def test_accumulated_gradients_are_refused_and_kept():
    x = stiefel(4, 2)
    optimizer = StoRADARM([x])
    minimise(optimizer, x.sum, 2, closure=True)
    optimizer.zero_grad(set_to_none=False)
    minimise(optimizer, x.sum, 1, closure=True)  # zeroed gradients are no loss
    before = snapshot(optimizer)
    x.sum().backward()
    with pytest.raises(RuntimeError, match="variance_reduction=False"):
        optimizer.step(lambda: x.sum().backward())
    assert_identical(snapshot(optimizer), before)
    assert (x.grad == 2).all()


def test_without_variance_reduction_the_closure_adds_to_the_gradients():
    a, b = stiefel(4, 2), stiefel(4, 2)
    bare, once = StoRADARM([a]), StoRADARM([b], variance_reduction=False)
    for _ in range(5):
        take_step(bare, lambda: a.sin().sum() + a.exp().sum())
        once.zero_grad()
        b.sin().sum().backward()
        once.step(lambda: b.exp().sum().backward())
    assert_identical(a, b)


def run_with_fault(schedule, closure, fault):
    model = network(noisy=closure)  # only a closure lets the optimizer undo a forward pass
    optimizer = network_optimizer(model, schedule=schedule, model=model)
    stream = labelled_batches(12)
    train(optimizer, classifier_loss(model), stream[:6], closure)
    before = snapshot(optimizer)
    fault(optimizer, model, stream[6])
    assert_identical(snapshot(optimizer), before)
    train(optimizer, classifier_loss(model), stream[6:], closure)
    return snapshot(optimizer), model.state_dict()


@SCHEDULES
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("where", ["input", "last bias"])
def test_a_batch_that_is_not_finite_is_skipped(schedule, closure, bad, where):
    def fault(optimizer, model, batch):
        def loss():
            if where == "input":
                return classifier_loss(model)((batch[0] * bad, batch[1]))
            return classifier_loss(model)(batch) + bad * model[-1].bias[0]

        with pytest.warns(RuntimeWarning, match="skipped a step"):
            take_step(optimizer, loss, closure)

    clean = run_with_fault(schedule, closure, lambda *_: None)
    assert_identical(run_with_fault(schedule, closure, fault), clean)


@SCHEDULES
@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("failing_pass", [0, 1])
def test_an_exception_in_either_pass_leaves_no_trace(schedule, error, failing_pass):
    def fault(optimizer, model, batch):
        passes = iter(range(2))

        def closure():
            classifier_loss(model)(batch).backward()
            if next(passes) == failing_pass:
                raise error

        with pytest.raises(error):
            optimizer.step(closure)

    clean = run_with_fault(schedule, True, lambda *_: None)
    assert_identical(run_with_fault(schedule, True, fault), clean)


class Interrupt(TorchFunctionMode):
    """Presses Ctrl-C at the given torch call."""

    def __init__(self, at):
        super().__init__()
        self.left = at

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.left -= 1
        if self.left == 0:
            signal.raise_signal(signal.SIGINT)
        return func(*args, **(kwargs or {}))


def test_an_interrupt_leaves_a_whole_step_or_none():
    def prepared():
        model = network()
        optimizer = network_optimizer(model)
        train(optimizer, classifier_loss(model), labelled_batches(3))
        return optimizer

    optimizer, outcomes = prepared(), set()
    whole = {3: snapshot(optimizer)}
    with Interrupt(0) as counter:
        optimizer.step()
    whole[4] = snapshot(optimizer)
    for at in range(1, -counter.left, -counter.left // 25):
        optimizer = prepared()
        with pytest.raises(KeyboardInterrupt), Interrupt(at):
            optimizer.step()
        outcomes.add(steps := snapshot(optimizer)[1][0]["step"])
        assert_identical(snapshot(optimizer), whole[steps])
    assert outcomes == {3, 4}
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_foreign_retraction_that_raises_changes_nothing():
    class Fragile(geoopt.PoincareBall):
        broken = False

        def retr(self, x, u):
            return 1 / 0 if self.broken else super().retr(x, u)

    a, b = stiefel(4, 2), geoopt.ManifoldParameter(torch.zeros(3), manifold=Fragile())
    optimizer = StoRADARM([a, b], penalty=L1(0.1))
    minimise(optimizer, lambda: a.sum() + b.sum(), 3)
    before, b.manifold.broken = snapshot(optimizer), True
    with pytest.raises(ZeroDivisionError):
        optimizer.step()
    assert_identical(snapshot(optimizer), before)


def test_a_first_step_with_an_infinite_map_is_skipped():
    x = nn.Parameter(torch.zeros(2))
    optimizer = StoRADARM([x], penalty=Composed(L1(1), lambda x: x + torch.inf))
    before = snapshot(optimizer)
    with pytest.warns(RuntimeWarning, match="skipped"):
        optimizer.step()
    assert_identical(snapshot(optimizer), before)


@pytest.mark.filterwarnings("ignore:StoRADARM skipped")
def test_a_closure_that_draws_its_own_bad_batch_moves_on():
    x, data = nn.Parameter(torch.zeros(())), torch.tensor([1.0, 1.0, 1.0, torch.nan])
    minimise(StoRADARM([x]), lambda: (x - data[torch.randint(4, ())]) ** 2, 300, closure=True)
    assert x.item() == pytest.approx(1, abs=0.01)


class Cache(torch.nn.Linear):
    """It replaces a buffer for a longer input, and notes that in an attribute, as RoPE does."""

    def __init__(self):
        super().__init__(3, 1)
        self.length = 2
        self.register_buffer("scales", torch.arange(2.0))
        self.register_buffer("mask", torch.ones(1).expand(8))

    def forward(self, inputs):
        if len(inputs) > self.length:
            self.length, self.scales = len(inputs), torch.arange(float(len(inputs)))
        return super().forward(inputs).square().sum() * self.scales.sum() * self.mask.mean()


def test_a_replaced_buffer_comes_back_with_its_attribute_and_an_expanded_one_is_no_error():
    optimizer = StoRADARM((model := Cache()).parameters(), model=model)
    for inputs in (torch.randn(2, 3), torch.randn(5, 3)):
        expected = copy.deepcopy(model)(inputs)
        assert take_step(optimizer, lambda inputs=inputs: model(inputs), closure=True) == expected


def test_the_random_state_of_a_gpu_with_no_trained_parameter_is_replayed(monkeypatch):
    restored = {}
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda device: f"state {device.index}")
    monkeypatch.setattr(
        torch.cuda, "set_rng_state", lambda state, d: restored.update({d.index: state})
    )
    RandomState([torch.zeros(1)]).restore()
    assert restored == {0: "state 0", 1: "state 1"}
