"""Complex weights: unitary matrices, and penalties on the modulus."""

import pytest
import torch
from helpers import assert_identical, minimise
from hypothesis import given
from hypothesis import strategies as st
from saving import through_a_file
from torch import nn

import riemann_storm as rs
from riemann_storm.geometry import Stiefel, qr

import geoopt


def normal(*shape, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype)


def polar(z):
    left, _, right = torch.linalg.svd(z, full_matrices=False)
    return left @ right


def point(*shape, dtype=torch.complex128):
    return geoopt.ManifoldParameter(polar(normal(*shape, dtype=dtype)), manifold=geoopt.Stiefel())


def error(x):
    gram = x.mH @ x if x.shape[-2] >= x.shape[-1] else x @ x.mH
    return (gram - torch.eye(gram.shape[-1])).abs().max()


def distance(x, target):
    return (x - target).abs().square().sum()


@given(
    st.sampled_from([(1, 7, 3), (1, 3, 7), (9, 5, 5), (300, 3, 2), (1, 140, 130)]),
    st.sampled_from([1e-3, 0.3, 3.0, 50.0]),
)
def test_every_retraction_stays_on_the_manifold(shape, length):
    x, gradient = polar(normal(*shape)), normal(*shape)
    move = Stiefel().tangent(x, gradient)
    overlap = x.mH @ move if shape[1] >= shape[2] else move @ x.mH
    assert (overlap + overlap.mH).abs().max() < 1e-12
    assert ((gradient - move).conj() * move).sum().real.abs() < 1e-9
    move *= length / move.norm()
    moved = x.clone()
    Stiefel().retract_(moved, move.clone(), length, length**2)
    assert error(moved) < 1e-12
    assert (moved - x - move).norm() < length**2


def test_the_batched_householder_qr_is_that_of_torch():
    z = normal(9, 6, 4)
    torch.testing.assert_close(qr.batched_householder_qr(z), qr.householder_qr(z))


@pytest.mark.quality
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("shape", [(12, 12), (3, 9), (2, 6, 4)])
def test_procrustes_is_solved(shape, dtype, closure):
    start, target = polar(normal(*shape, dtype=dtype)), normal(*shape, dtype=dtype)
    target = 2 * polar(target) + 0.1 * target
    layer = nn.ParameterDict({"weight": nn.Parameter(start)})
    x = rs.make_orthogonal(layer).weight if len(shape) == 2 else point(*shape, dtype=dtype)
    minimise(optimizer := rs.StoRADARM([x]), lambda: distance(x, target), 400, closure)
    optimizer.sparsify()
    torch.testing.assert_close(x.data, polar(target), rtol=0, atol=2e-3)
    assert error(x) < 30 * torch.finfo(dtype).eps


def test_make_orthogonal_takes_the_nearest_unitary_weight():
    layer = nn.Conv1d(4, 6, 3, dtype=torch.complex64)
    nearest = polar(layer.weight.detach().flatten(1))
    weight = rs.make_orthogonal(layer).weight
    torch.testing.assert_close(weight.data.flatten(1), nearest)
    assert weight.manifold.check_point_on_manifold(weight)
    minimise(geoopt.optim.RiemannianSGD([weight], 0.1), lambda: weight.real.sum(), 3)
    assert error(weight.flatten(1)) < 1e-5
    with pytest.raises(ValueError, match="any determinant"):
        rs.make_orthogonal(nn.Linear(3, 3, dtype=torch.complex64), rotation=True)


def test_complex_pca_is_recognised_and_solved():
    covariance = (rows := normal(40, 15)).mH @ rows
    optimizer = rs.StoRADARM([x := point(15, 3)])
    minimise(optimizer, lambda: -(x.mH @ covariance @ x).trace().real, 200)
    assert optimizer.summary()[0].mode == "subspace descent"
    best = torch.linalg.eigvalsh(covariance)[-3:].sum()
    torch.testing.assert_close((x.mH @ covariance @ x).trace().real, best)


@pytest.mark.parametrize(
    ("penalty", "sizes"),
    [
        (rs.L1(1.6), torch.abs),
        (rs.L1(torch.full((5,), 1.6)), torch.abs),
        (rs.GroupL1(4.2), lambda z: z.norm(dim=1, keepdim=True)),
        (rs.GroupL1(7.8, dim=0), lambda z: z.norm(dim=0)),
    ],
    ids=["entries", "weighted entries", "rows", "columns"],
)
@pytest.mark.parametrize("fused", [False, True])
def test_a_penalty_shrinks_the_modulus_and_keeps_the_phase(penalty, sizes, fused):
    x, target = nn.Parameter(normal(16, 5)), normal(16, 5)
    result = rs.minimize(lambda: distance(x, target), [x], penalty=penalty, tol=1e-8, fused=fused)
    wanted = target * (1 - penalty.strength / 2 / sizes(target)).relu()
    torch.testing.assert_close(x.data, wanted, rtol=0, atol=1e-6)
    assert torch.equal(x == 0, wanted == 0)
    assert 0 < result.reports[0].zeros == (wanted == 0).double().mean() < 1
    value = distance(x, target) + (penalty.strength * sizes(x)).sum()
    assert result.objective == pytest.approx(value.item())


def test_a_sparse_complex_direction_on_the_sphere():
    x, target = nn.Parameter(polar(normal(12, 1))[:, 0]), normal(12)
    rs.minimize(lambda: distance(x, target), [x], penalty=rs.L1(1.5), manifold=geoopt.Sphere())
    wanted = target.sgn() * (target.abs() - 0.75).relu()
    torch.testing.assert_close(x.data, wanted / wanted.norm(), rtol=0, atol=1e-4)
    assert torch.equal(x == 0, wanted == 0)


@pytest.mark.parametrize("pattern", [{}, {"dim": 0}, {"within": 4}], ids=str)
def test_sparsity_counts_complex_entries_and_resumes(pattern):
    target = normal(6, 24)

    def build():
        torch.manual_seed(1)
        weight = rs.make_orthogonal(nn.Linear(24, 6, dtype=torch.complex128)).weight
        return weight, rs.StoRADARM([weight], penalty=rs.Sparsity(0.5, steps=40, **pattern))

    (x, optimizer), (twin, resumed) = build(), build()
    minimise(optimizer, lambda: distance(x, target), 25)
    twin.data.copy_(x)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    for own, z in ((optimizer, x), (resumed, twin)):
        minimise(own, lambda z=z: distance(z, target), 40)
        assert own.sparsify()[0].complete
    assert_identical(twin.data, x.data)
    assert (x == 0).sum() == (x.real == 0).sum() == 72
    assert error(x) < 1e-12


def test_the_zeros_of_a_unitary_weight_can_be_kept():
    x, target = point(20, 3), normal(20, 3)
    minimise(optimizer := rs.StoRADARM([x], penalty=rs.L1(1.5)), lambda: distance(x, target), 200)
    optimizer.sparsify(keep=True)
    zeros = x == 0
    minimise(optimizer, lambda: distance(x, target), 30)
    optimizer.sparsify()
    assert zeros.sum() > 10
    assert torch.equal(x == 0, zeros)
    assert error(x) < 1e-12


@pytest.mark.parametrize(
    "penalty", [rs.Box(0), rs.Hinge(), rs.Prox(lambda v, t: v), rs.Composed(rs.L1(), torch.abs)]
)
def test_a_term_that_needs_real_numbers_is_refused(penalty):
    with pytest.raises(TypeError, match="act on the modulus"):
        rs.StoRADARM([point(4, 2)], penalty=penalty)
