"""PaperSchedule against ``reference.algorithm_1``, and that against a known solution."""

import pytest
import torch
from helpers import batches, pca_loss, samples, stiefel, take_step
from torch.nn.functional import softshrink

from riemann_storm import L1, Composed, GroupL1, PaperSchedule, Prox, StoRADARM
from riemann_storm.reference import algorithm_1

MU = 0.3
CHANGED = {"inner_steps": 4, "xi0": 0.5, "xi_min": 0.2, "delta0": 3.0, "lambda1": 0.01}
CHANGED |= {"beta1": 2.0, "rho": 1.2, "tau1": 0.7, "tau2": 0.8}


def shrink(v, t):
    return softshrink(v, float(t * MU))


def shrink_rows(v, t):
    return v * (1 - t * MU / v.norm(dim=-1, keepdim=True)).relu()


CASES = {
    "l1": (L1(MU), shrink, torch.clone),
    "rows": (GroupL1(MU), shrink_rows, torch.clone),
    "prox": (Prox(shrink), shrink, torch.clone),
    "nonlinear": (Composed(L1(MU), lambda x: x @ x.T), shrink, lambda x: x @ x.mT),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("constants", "count", "lr"), [({}, 1, 1.0), (CHANGED, 3, 0.5)])
def test_it_has_the_iterates_of_algorithm_1(case, constants, count, lr, closure):
    penalty, prox, A = CASES[case]
    xs, stream = [stiefel(12, 3, seed=seed) for seed in range(count)], batches(samples(12), 80)

    def f(stack, batch):
        """Without a closure, a batch has the same gradient at the previous point."""
        point = stack if closure else stack - stack.detach() + present
        return sum(pca_loss(x, batch) for x in point)

    scaled = constants | {name: lr * constants[name] for name in ("xi0", "xi_min") if constants}
    present = torch.stack(xs).detach()
    optimizer = StoRADARM(xs, lr, penalty=penalty, schedule=PaperSchedule(**constants))
    iterates = algorithm_1(f, prox, present, stream, A=A, **scaled)
    for batch, present in zip(stream, iterates, strict=True):
        take_step(optimizer, lambda batch=batch: sum(pca_loss(x, batch) for x in xs), closure)
        torch.testing.assert_close(torch.stack(xs).detach(), present, rtol=0, atol=1e-8)


def test_algorithm_1_denoises_in_flat_space():
    target = torch.randn(30, dtype=torch.float64)
    flat = {"tangent": lambda x, g: g, "retract": torch.add}
    *_, x = algorithm_1(lambda x, _: x.dist(target) ** 2 / 2, shrink, 0 * target, range(95), **flat)
    torch.testing.assert_close(x, shrink(target, 1), rtol=0, atol=0.02)


@pytest.mark.parametrize(
    "bad", [{"inner_steps": 0}, {"inner_steps": 2.5}, {"xi0": -1}, {"lambda1": 0}, {"tau2": 2}]
)
def test_bad_constants_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        PaperSchedule(**bad)
