"""Finite gradients never lead to weights or a state that is not finite, however long they go on."""

import math

import pytest
import torch
from helpers import stiefel
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import riemann_storm as rs

import geoopt


def free(*shape):
    return nn.Parameter(torch.randn(shape) / 3)


def frame(*shape):
    return stiefel(*shape, dtype=torch.float32)


def on(manifold, *shape):
    return geoopt.ManifoldParameter(manifold.random(*shape), manifold=manifold)


# Each gives the parameters and the optimizer's options.
SETUPS = {
    "vector": lambda: ([free(7)], {}),
    "lasso": lambda: ([free(7)], {"penalty": rs.L1(0.2)}),
    "box": lambda: ([free(7)], {"penalty": rs.Box(0)}),
    "simplex": lambda: ([free(3, 4)], {"penalty": rs.Simplex()}),
    "network": lambda: ([free(10, 12), free(10), frame(12, 10)], {"penalty": rs.GroupL1(0.1)}),
    "fine-tune": lambda: ([free(10, 12), free(10)], {"pretrained": True}),
    "pruned": lambda: ([frame(12, 3)], {"penalty": rs.Sparsity(0.4, steps=50)}),
    "subspace": lambda: ([frame(8, 2)], {}),
    "sparse subspace": lambda: ([frame(8, 2)], {"penalty": rs.L1(0.2)}),
    "sphere": lambda: ([on(geoopt.Sphere(), 6)], {"penalty": rs.Box(0)}),
    "hyperbolic": lambda: ([on(geoopt.PoincareBall(), 3, 2)], {}),
    "composed": lambda: ([free(7)], {"penalty": rs.Composed(rs.L1(0.2), torch.diff)}),
    "composed constraint": lambda: ([free(7)], {"penalty": rs.Composed(rs.Box(0), torch.diff)}),
    "paper": lambda: ([frame(8, 2)], {"penalty": rs.L1(0.2), "schedule": rs.PaperSchedule()}),
}
GRADIENTS = {
    "zero": lambda x, target, step: 0 * target,
    "constant": lambda x, target, step: target,
    "alternating": lambda x, target, step: (-1) ** step * target,
    "noise": lambda x, target, step: torch.randn_like(x),
    "converging": lambda x, target, step: (x - target).clamp(-10, 10),
}


def train(name, stretches):
    """A stretch is a kind of gradient, its scale and its steps. A skipped step is an error."""
    torch.manual_seed(0)
    parameters, options = SETUPS[name]()
    optimizer = rs.StoRADARM(parameters, **options)
    if "subspace" in name:  # The first gradient chooses that mode.
        parameters[0].grad = -torch.arange(8.0)[:, None] * parameters[0].detach()
        optimizer.step()
    for kind, scale, steps in stretches:
        targets = [torch.randn_like(p) / 3 for p in parameters]
        for step in range(steps):
            for parameter, target in zip(parameters, targets, strict=True):
                parameter.grad = scale * GRADIENTS[kind](parameter.detach(), target, step)
            optimizer.step()
        values = [v for record in optimizer.state.values() for v in record.values()]
        for value in [*parameters, *(value for value in values if value is not None)]:
            assert value.isfinite().all() if torch.is_tensor(value) else math.isfinite(value)
    optimizer.load_state_dict(optimizer.state_dict())
    return optimizer


@pytest.mark.quality
@settings(max_examples=14)
@given(
    name=st.sampled_from(list(SETUPS)),
    stretches=st.lists(
        st.tuples(
            st.sampled_from(list(GRADIENTS)),
            st.sampled_from([1.0, 1e-25, 1e-12, 1e-4, 1e4, 1e12, 1e16]),
            st.sampled_from([400, 1, 30]),
        ),
        min_size=3,
        max_size=3,
    ),
)
def test_any_sequence_of_finite_gradients(name, stretches):
    train(name, stretches)


@pytest.mark.quality
@pytest.mark.parametrize(
    ("name", "kind", "scale"),
    [
        ("vector", "constant", 1.0),
        ("composed", "constant", 1.0),
        ("lasso", "converging", 2.0),
        ("box", "converging", 2.0),
        ("box", "alternating", 1e16),
        ("simplex", "zero", 1.0),
    ],
)
def test_a_long_stretch(name, kind, scale):
    train(name, [("noise", 1.0, 20), (kind, scale, 2200)])


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_a_converged_run_follows_a_loss_of_another_scale(scale):
    """A converged entry keeps its second moment, which must not trap it."""
    optimizer = rs.StoRADARM([x := nn.Parameter(torch.zeros(20))])
    for factor, steps in ((1.0, 500), (scale, 800)):
        target = torch.randn(20)
        for _ in range(steps):
            x.grad = factor * (x.detach() - target)
            optimizer.step()
        torch.testing.assert_close(x.detach(), target, rtol=0, atol=1e-4)
