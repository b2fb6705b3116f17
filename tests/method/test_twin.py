"""Each step of the default schedule against the plain twin, from the same state and plan."""

import pytest
import torch
import twin
from helpers import batches, pca_loss, samples, stiefel, take_step
from torch import nn

from riemann_storm import L1, StoRADARM
from riemann_storm._method import move


def regression(x, batch):
    return (batch @ x - batch[:, : x.shape[1]]).square().mean()


def free(*shape):
    return nn.Parameter(torch.randn(shape, dtype=torch.float64) / 4)


# The parameter, its loss, the batch size, and its mode.
CASES = {
    "plain": (lambda: stiefel(20, 4), pca_loss, 32, "subspace search"),
    "orthogonal layer": (lambda: stiefel(20, 12), regression, 32, "network layer"),
    "free layer": (lambda: free(20, 12), regression, 32, "network layer"),
    "settling": (lambda: free(20, 1), regression, None, "regression"),
}


@pytest.mark.parametrize("name", CASES)
def test_every_step_is_that_of_the_twin(name, closure, monkeypatch):
    make, loss, size, mode = CASES[name]
    x, data, plans, take = make(), samples(20), [], move.take
    monkeypatch.setattr(move, "take", lambda b, *rest: (plans.append(b.plan), take(b, *rest)))
    optimizer = StoRADARM([x], penalty=L1(0.02), weight_decay=1.0)
    state, gradient, skips = optimizer.state[x], torch.func.grad(loss), 0
    for batch in batches(data, 60, size) if size else [data] * 200:
        old = {key: v.clone() for key, v in state.items() if torch.is_tensor(v)}
        start, zeros = x.data.clone(), torch.zeros_like(x.data)
        old = dict.fromkeys(["dual0", "estimate", "second_moment", "average"], zeros) | old
        take_step(optimizer, lambda batch=batch: loss(x, batch), closure)

        g_previous = gradient(old["previous"], batch) if "previous" in old else None
        whitening = None if state["whitening_blocks"] is None else state["whitening_blocks"][0]
        problem = gradient(start, batch), g_previous, 0.02, hasattr(x, "manifold"), whitening
        point, new = twin.step(plans[-1], old, start, *problem)
        points = twin.retractions(start, point) if hasattr(x, "manifold") else [point]
        # An orthogonal matrix skips a move that is far longer than the host had guessed.
        skips += x.equal(start)
        assert min(x.dist(point) for point in points) < 1e-9 or (x.equal(start) and skips == 1)
        new["average"] = old["average"].lerp(x.data, plans[-1].average_weight)
        torch.testing.assert_close({key: state[key] for key in new}, new, rtol=1e-6, atol=1e-9)
    assert optimizer.summary()[0].mode == mode
    assert size or any(plan.sign_adaptation for plan in plans)
