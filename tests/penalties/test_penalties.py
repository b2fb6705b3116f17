import pytest
import torch
from helpers import minimise, stiefel
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from riemann_storm import L1, L2, Composed, GroupL1, Hinge, LInf, Max, NuclearNorm, Prox, StoRADARM

# Each penalty, with its value written out independently.
DEFINITIONS = {
    "L1": (L1, lambda x: x.abs().sum()),
    "rows": (GroupL1, lambda x: x.square().sum(1).sqrt().sum()),
    "columns": (lambda mu: GroupL1(mu, dim=0), lambda x: x.square().sum(0).sqrt().sum()),
    "L2": (L2, lambda x: x.square().sum().sqrt()),
    "Max": (Max, lambda x: x.max()),
    "LInf": (LInf, lambda x: x.abs().max()),
    "LInf of rows": (lambda mu: LInf(mu, dim=-1), lambda x: sum(row.abs().max() for row in x)),
    "LInf of columns": (lambda mu: LInf(mu, dim=0), lambda x: sum(row.abs().max() for row in x.T)),
    "NuclearNorm": (NuclearNorm, lambda x: torch.linalg.matrix_norm(x, "nuc")),
    "Hinge": (Hinge, lambda x: (1 - x).clamp(min=0).sum()),
}


def soft(v, t):
    return v.sign() * (v.abs() - t).relu()


def proximal_point(penalty, target, steps=700):
    """Minimise h(x) + |x - target|^2 / 2 with the optimizer."""
    x = nn.Parameter(torch.zeros_like(target))
    optimizer = StoRADARM([x], penalty=penalty)
    minimise(optimizer, lambda: 0.5 * (x - target).square().sum(), steps)
    optimizer.sparsify()
    return x.detach()


@pytest.mark.parametrize("name", DEFINITIONS)
@given(seed=st.integers(0, 999), mu=st.floats(0, 3), weight=st.floats(0.01, 10))
def test_dual_step_is_a_subgradient_at_the_proximal_point(name, seed, mu, weight):
    make, value = DEFINITIONS[name]
    torch.manual_seed(seed)
    stack = torch.randn(2, 4, 3, dtype=torch.float64)
    stack[0, 1] = 0
    weights = torch.tensor([weight, 2 * weight], dtype=torch.float64).view(2, 1, 1)
    duals = make(mu)._dual_step(stack / weights, weights)
    for v, w, y in zip(stack, weights, duals, strict=True):
        p = v - w * y
        assert make(mu).value(v).item() == pytest.approx(mu * value(v).item())
        others = [0 * p, 2 * p, *(p + 0.1 * torch.randn(20, 4, 3))]
        for other in others:
            assert mu * value(other) >= mu * value(p) + (y * (other - p)).sum() - 1e-9


@pytest.mark.parametrize("name", DEFINITIONS)
@pytest.mark.parametrize("mu", [0.0, 0.7])
def test_a_tiny_weight_gives_the_gradient_in_float32(name, mu):
    make, value = DEFINITIONS[name]
    x = torch.randn(4, 3, requires_grad=True)
    (expected,) = torch.autograd.grad(mu * value(x), x)
    dual = make(mu)._dual_step(1e9 * x.detach()[None], torch.full((1, 1, 1), 1e-9))
    torch.testing.assert_close(dual[0], expected)
    assert make(mu)._dual_step(torch.zeros(1, 4, 3), torch.ones(1, 1, 1)).isfinite().all()


def closed_forms():
    v = torch.randn(5, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(3))
    weights = torch.linspace(0, 1.5, 5, dtype=torch.float64)
    left, values, right = torch.linalg.svd(v, full_matrices=False)

    def rows(x, t):
        return x * (1 - t / x.norm(dim=1, keepdim=True)).relu()

    return {
        "L1": (L1(0.5), v, soft(v, 0.5)),
        "weights": (L1(weights[:, None]), v, soft(v, weights[:, None])),
        "row weights": (GroupL1(2 * weights), v, rows(v, 2 * weights[:, None])),
        "sum": ([L1(0.3), GroupL1(0.9)], v, rows(soft(v, 0.3), 0.9)),
        "nuclear": (NuclearNorm(1.5), v, left * soft(values, 1.5) @ right),
        "L2 to zero": (L2(50.0), v, 0 * v),
        "prox": (Prox(lambda x, t: x.sub_(0.5 * t).relu_()), v, (v - 0.5).relu()),
        "large map": (Composed(L1(0.005), lambda x: 100 * x), v, soft(v, 0.5)),
        "small map": (Composed(L1(50.0), lambda x: x.T / 100), v, soft(v, 0.5)),
    }


@pytest.mark.parametrize("name", closed_forms())
def test_the_optimizer_finds_closed_form_answers(name):
    penalty, target, expected = closed_forms()[name]
    found = proximal_point(penalty, target)
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)
    if not isinstance(penalty, Composed):
        assert torch.equal(found == 0, expected == 0)


@pytest.mark.quality
@pytest.mark.parametrize(("mu", "a_end", "b_end"), [(0.25, 0.75, -0.75), (3.0, 0.0, 0.0)])
def test_a_joint_map_fuses_two_parameters(mu, a_end, b_end):
    a, b = nn.Parameter(torch.ones(3).double()), nn.Parameter(torch.ones(1, 3).double())
    frozen = nn.Parameter(torch.tensor(1.0).double(), requires_grad=False)
    fused = Composed(L1(mu), lambda s, a, b: s * (a - b[0]), joint=True)
    optimizer = StoRADARM([frozen, a, b], penalty=fused)
    minimise(optimizer, lambda: 0.5 * ((a - 1).square().sum() + (b + 1).square().sum()), 700)
    assert a.tolist() == pytest.approx([a_end] * 3, abs=1e-4)
    assert b[0].tolist() == pytest.approx([b_end] * 3, abs=1e-4)
    assert optimizer.penalty_value().item() == pytest.approx(3 * mu * (a_end - b_end), abs=1e-3)
    assert frozen.item() == 1


def test_a_composed_term_alone_drives_the_step():
    data = torch.tensor([-3.0, 0.5, 2.0, 2.5, 40.0])
    x = nn.Parameter(torch.zeros(()))
    optimizer = StoRADARM([x], penalty=Composed(L1(1.0), lambda x: x - data))
    for _ in range(500):
        optimizer.step()
    assert x.item() == pytest.approx(data.median().item(), abs=1e-3)


@pytest.mark.quality
def test_a_map_whose_jacobian_grows_a_thousandfold():
    truth = torch.randn(40, 2) @ torch.randn(2, 50)
    noisy = truth + 20 * torch.randn(40, 50) * (torch.rand(40, 50) < 0.1)
    u, v = stiefel(40, 2, dtype=torch.float32), nn.Parameter(torch.zeros(50, 2))
    optimizer = StoRADARM([u, v], penalty=Composed(L1(1), lambda u, v: u @ v.T - noisy, joint=True))
    for _ in range(800):
        optimizer.step()
    assert (u @ v.T - truth).norm() < 1e-3 * truth.norm()


def test_strength_can_change_during_training():
    target = torch.tensor([2.0, -0.6, 0.2], dtype=torch.float64)
    x, penalty = nn.Parameter(torch.zeros_like(target)), L1(0.0)
    optimizer = StoRADARM([x], penalty=penalty)
    for strength in (0.0, 1.0, 0.3):
        penalty.strength = strength
        minimise(optimizer, lambda: 0.5 * (x - target).square().sum(), 400)
        torch.testing.assert_close(x.data, soft(target, strength), rtol=0, atol=0.01)
    optimizer.param_groups[0]["penalty"] = None
    minimise(optimizer, lambda: 0.5 * (x - target).square().sum(), 400)
    torch.testing.assert_close(x.data, target, rtol=0, atol=0.01)
    assert optimizer.state[x].get("dual0") is None


def test_penalty_value_adds_terms_parameters_and_groups():
    a, b, c = (nn.Parameter(torch.full((2, 2), value)) for value in (1.0, -2.0, 3.0))
    own = Prox(soft, value=lambda x: x.abs().sum())
    groups = [{"params": [a, b]}, {"params": [c], "penalty": Composed(own, torch.square)}]
    optimizer = StoRADARM(groups, penalty=[L1(0.5), Max(2.0)])
    assert optimizer.penalty_value().item() == 0.5 * 12 + 2 * (1 - 2) + 36
    assert StoRADARM([a]).penalty_value().item() == 0
    with pytest.raises(ValueError, match="value=h"):
        StoRADARM([a], penalty=Prox(soft)).penalty_value()
