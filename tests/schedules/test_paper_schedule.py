"""PaperSchedule against a slow, literal NumPy transcription of Algorithm 1."""

import numpy as np
import pytest
import torch
from helpers import batches, pca_loss, samples, stiefel, take_step

from riemann_storm import L1, Composed, GroupL1, PaperSchedule, Prox, StoRADARM

MU = 0.3
PUBLISHED = {"inner_steps": 10, "xi0": 1.0, "xi_min": 0.01, "delta0": 1.0, "lambda1": 1e-6}
PUBLISHED |= {"beta1": 1.0, "rho": 1.5, "tau1": 0.999, "tau2": 0.9}
CHANGED = {"inner_steps": 4, "xi0": 0.5, "xi_min": 0.2, "delta0": 3.0, "lambda1": 0.01}
CHANGED |= {"beta1": 2.0, "rho": 1.2, "tau1": 0.7, "tau2": 0.8}


def algorithm_1(x, stream, c, project, a, a_adjoint, lr=1.0, recursive=True):
    """Yield the iterates. `x` is a stack of matrices, that is, a point of a product manifold."""

    def gradient(x, batch):
        return -batch.T @ batch @ x / len(batch)

    def tangent(x, g):
        return g - x @ (x.mT @ g + g.mT @ x) / 2

    def retract(z):
        q, r = np.linalg.qr(z)
        return q * np.sign(np.diagonal(r, axis1=-2, axis2=-1))[..., None, :]

    y, d = np.zeros_like(a(x)), gradient(x, stream[0])
    beta1, delta, energy, n = c["beta1"], 0.0, 0.0, 0
    for k in range(1, len(stream)):
        lam, beta = c["lambda1"] * k ** (-1 / 3), beta1 / k ** c["rho"]
        xi = max(c["xi0"] / k**0.5, c["xi_min"])
        for _ in range(c["inner_steps"]):
            n += 1
            big_d = tangent(x, d + a_adjoint(x, project((a(x) + beta * y) / (lam + beta))))
            alpha = n ** (-2 / 3)
            energy += (big_d**2).sum()
            zeta = lr * xi * alpha ** (1 / 3) / (c["delta0"] + energy) ** (1 / 3)
            x_old, x = x, retract(x - zeta * big_d)
            yield x
            g = gradient(x, stream[n])
            d = g + (1 - alpha) * (d - (gradient(x_old, stream[n]) if recursive else g))
        y_old, y = y, project((a(x) + beta * y) / (lam + beta))
        delta_old, delta = delta, np.abs((lam + beta) * y - beta * y_old).max()
        if delta >= c["tau1"] * delta_old:
            beta1 *= c["tau2"]


def clamp(v):
    return np.clip(v, -MU, MU)


def shrink_rows(v):
    return v * MU / np.maximum(np.linalg.norm(v, axis=-1, keepdims=True), MU)


IDENTITY = (lambda x: x, lambda x, u: u)
PROJECTOR = (lambda x: x @ x.mT, lambda x, u: (u + u.mT) @ x)
CASES = {
    "l1": (L1(MU), clamp, *IDENTITY),
    "rows": (GroupL1(MU), shrink_rows, *IDENTITY),
    "prox": (Prox(lambda v, t: v.sign() * (v.abs() - t * MU).relu()), clamp, *IDENTITY),
    "nonlinear": (Composed(L1(MU), lambda x: x @ x.T), clamp, *PROJECTOR),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("constants", "count", "lr"), [({}, 1, 1.0), (CHANGED, 3, 0.5)])
def test_agrees_with_the_transcription(case, constants, count, lr, closure):
    penalty, *maths = CASES[case]
    xs = [stiefel(12, 3, seed=seed) for seed in range(count)]
    stream = batches(samples(12), 80)
    start = torch.stack(xs).detach().numpy()
    twin = algorithm_1(
        start, [b.numpy() for b in stream], PUBLISHED | constants, *maths, lr, closure
    )
    optimizer = StoRADARM(xs, lr, penalty=penalty, schedule=PaperSchedule(**constants))
    for batch, expected in zip(stream, twin, strict=False):
        take_step(optimizer, lambda batch=batch: sum(pca_loss(x, batch) for x in xs), closure)
        np.testing.assert_allclose(torch.stack(xs).detach(), expected, rtol=0, atol=1e-8)
    assert optimizer.state[xs[0]]["step"] == 80


@pytest.mark.parametrize(
    "bad", [{"inner_steps": 0}, {"inner_steps": 2.5}, {"xi0": -1}, {"lambda1": 0}, {"tau2": 2}]
)
def test_bad_constants_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        PaperSchedule(**bad)
