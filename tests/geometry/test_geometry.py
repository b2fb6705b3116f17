import pytest
import torch
from helpers import minimise, orthogonality_error, pca_loss, samples, stiefel
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from riemann_storm import L1, PaperSchedule, StoRADARM
from riemann_storm.geometry.qr import batched_householder_qr, householder_qr
from riemann_storm.geometry.stiefel import Stiefel, tangent

import geoopt

STIEFELS = [geoopt.Stiefel(), geoopt.EuclideanStiefel(), geoopt.EuclideanStiefelExact()]


@given(
    shape=st.sampled_from(
        [
            (1, 1),
            (5, 1),
            (6, 6),
            (40, 7),
            (3, 8, 2),
            (2, 2, 5, 5),
            (300, 3, 3),
            (9, 7, 4),
            (310, 140),
        ]
    ),
    lr=st.sampled_from([1e-3, 1.0, 1e4]),
    seed=st.integers(0, 99),
)
def test_a_step_is_the_qr_retraction_of_a_tangent_move(shape, lr, seed):
    x = stiefel(*shape, seed=seed)
    start, x.grad = x.detach().clone(), torch.randn(shape, dtype=torch.float64)
    reference = geoopt.EuclideanStiefel()
    direction = reference.proju(start, x.grad)
    size = lr * (1 + direction.square().sum()) ** (-1 / 3)
    StoRADARM([x], lr, schedule=PaperSchedule()).step()
    torch.testing.assert_close(x.data, reference.retr(start, -size * direction))


@pytest.mark.parametrize("lr", [1.0, 1e3, 1e6])
def test_float32_stays_orthonormal_after_long_rank_one_moves(lr):
    x = stiefel(200, 60, dtype=torch.float32)
    optimizer = StoRADARM([x], lr)
    for _ in range(5):
        x.grad = torch.randn(200, 1) @ torch.randn(1, 60)
        optimizer.step()
        assert orthogonality_error(x) < 3e-6


@given(
    shape=st.sampled_from([(9, 1, 1), (9, 5, 1), (300, 3, 3), (20, 12, 5), (8, 70, 70)]),
    kind=st.sampled_from(["random", "triangular", "rank one", "zero"]),
    seed=st.integers(0, 99),
)
def test_the_batched_householder_qr_is_lapacks(shape, kind, seed):
    """A triangular matrix needs no reflection, and a singular one has no unique factor."""
    z = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    changes = {"triangular": z.triu(), "rank one": z[..., :1] * z[:, :1], "zero": 0 * z}
    z = changes.get(kind, z)
    torch.testing.assert_close(batched_householder_qr(z), householder_qr(z), rtol=0, atol=1e-12)
    assert orthogonality_error(batched_householder_qr(z.float())) < 3e-6


@pytest.mark.parametrize("shape", [(300, 3, 3), (300, 6, 6), (300, 9, 4), (20, 8, 8)], ids=str)
@pytest.mark.parametrize("length", [1.0, 1e2, 1e4, 1e6, 1e8, 1e12])
def test_many_matrices_stay_orthonormal_in_float32_however_far_they_move(shape, length):
    x = stiefel(*shape, dtype=torch.float32).detach()
    rank_one = torch.randn(*shape[:2], 1) * torch.randn(shape[0], 1, shape[2])
    move = length * tangent(x, rank_one)
    exact = householder_qr(x.double() + move)
    Stiefel().retract_(x, move, move.norm().item())
    # Beyond a length of 1e7, the rounding of the move is larger than x itself.
    assert orthogonality_error(x) < (2e-6 if length < 1e7 else 1e-5)
    assert (x - exact).abs().max() < 2e-5 * length


def test_every_stiefel_class_and_the_manifold_option_take_the_same_steps():
    data = samples(9)
    plain = nn.Parameter(stiefel(9, 3).data)
    xs = [plain, *(stiefel(9, 3, manifold=manifold) for manifold in STIEFELS)]
    for x in xs:
        optimizer = StoRADARM([x], penalty=L1(0.1), manifold=geoopt.Stiefel())
        minimise(optimizer, lambda x=x: pca_loss(x, data), 20)
        assert torch.equal(x, plain)
    assert not torch.allclose(plain, stiefel(9, 3))


def test_stacking_changes_nothing(closure):
    data = samples(9)
    together, apart = ([stiefel(9, 3, seed=seed) for seed in range(3)] for _ in range(2))
    optimizer = StoRADARM(together, 0.1, penalty=L1(0.1))
    minimise(
        optimizer,
        lambda: sum(pca_loss(x, 5**i * data) for i, x in enumerate(together)),
        15,
        closure,
    )
    for i, x in enumerate(apart):
        optimizer = StoRADARM([x], 0.1, penalty=L1(0.1))
        minimise(optimizer, lambda i=i, x=x: pca_loss(x, 5**i * data), 15, closure)
    torch.testing.assert_close(together, apart)


def test_sphere_stiefel_and_euclidean_in_one_group(closure):
    target = torch.randn(6, 3, dtype=torch.float64)
    sphere = geoopt.ManifoldParameter(geoopt.Sphere().random(6, 3, dtype=torch.float64))
    frame, free = stiefel(6, 3), nn.Parameter(torch.zeros_like(target))
    optimizer = StoRADARM([sphere, frame, free], penalty=L1(0.0))
    minimise(
        optimizer,
        lambda: sum((x - target).square().sum() for x in (sphere, frame, free)),
        600,
        closure,
    )
    left, _, right = torch.linalg.svd(target, full_matrices=False)
    expected = [target / target.norm(dim=1, keepdim=True), left @ right, target]
    torch.testing.assert_close([sphere.data, frame.data, free.data], expected, rtol=0, atol=1e-3)


def test_sparse_point_on_the_sphere_has_its_closed_form():
    target = torch.tensor([3.0, -2.0, 0.5, -0.1], dtype=torch.float64)
    x = geoopt.ManifoldParameter(torch.full_like(target, 0.5), manifold=geoopt.Sphere())
    optimizer = StoRADARM([x], penalty=L1(1.0))
    minimise(optimizer, lambda: -x @ target, 500)
    optimizer.sparsify()
    assert x[:2].tolist() == pytest.approx([2 / 5**0.5, -1 / 5**0.5], abs=1e-6)
    assert x[2:].tolist() == [0, 0]


OTHERS = {
    "ball": (geoopt.PoincareBall(), (4, 3)),
    "lorentz": (geoopt.Lorentz().double(), (2, 4)),
    "spd": (geoopt.SymmetricPositiveDefinite(), (3, 3)),
    "scaled": (geoopt.Scaled(geoopt.Sphere(), 3.0), (5,)),
    "product": (geoopt.ProductManifold((geoopt.Sphere(), 3), (geoopt.Euclidean(), 2)), (5,)),
    "subsphere": (geoopt.Sphere(intersection=torch.eye(5, 3, dtype=torch.float64)), (5,)),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_manifolds_reach_a_target_and_survive_nan(name):
    manifold, shape = OTHERS[name]

    def point():
        noise = 0.25 * torch.randn(shape, dtype=torch.float64)
        return manifold.projx(noise + torch.eye(3) if name == "spd" else noise).detach()

    target, x = point(), geoopt.ManifoldParameter(point(), manifold=manifold)
    optimizer = StoRADARM([x], penalty=L1(1e-9))
    minimise(optimizer, lambda: (x - target).square().sum(), 400)
    x.grad = torch.full_like(x, torch.nan)
    with pytest.warns(RuntimeWarning, match="skipped"):
        optimizer.step()
    assert manifold.check_point_on_manifold(x)
    torch.testing.assert_close(x.data, target, rtol=0, atol=2e-3)


def noise(*shape):
    return 0.3 * torch.randn(shape, dtype=torch.float64)


def positive_definite(count):
    return torch.matrix_exp((root := noise(count, 3, 3) / 3) + root.mT)


def in_product(count):
    return torch.cat(
        [nn.functional.normalize(noise(count, 3), dim=1), noise(count, 2).tanh() / 2], 1
    )


SCALED_BALL = geoopt.Scaled(geoopt.PoincareBall(), 0.2)
# Each manifold, with a function that gives points which are on it or close enough to project.
EVERY = {
    "ball": (geoopt.PoincareBall(), lambda n: noise(n, 4).tanh() / 2),
    "exact ball": (geoopt.PoincareBallExact(c=0.5), lambda n: noise(n, 4).tanh() / 2),
    "sphere projection": (geoopt.SphereProjection(), lambda n: noise(n, 4)),
    "stereographic": (geoopt.Stereographic(-0.3), lambda n: noise(n, 4)),
    "lorentz": (geoopt.Lorentz(), lambda n: noise(n, 4)),
    "sphere": (geoopt.SphereExact(), lambda n: noise(n, 4)),
    "stiefel": (geoopt.Stiefel(), lambda n: noise(n, 4, 2)),
    "rotations": (geoopt.Stiefel(), lambda n: torch.matrix_exp((a := noise(n, 3, 3)) - a.mT)),
    "spd": (geoopt.SymmetricPositiveDefinite(), positive_definite),
    "birkhoff": (geoopt.BirkhoffPolytope(), lambda n: noise(n, 3, 3).exp()),
    "euclidean": (geoopt.Euclidean(1), lambda n: noise(n, 4)),
    "small sphere": (geoopt.Scaled(geoopt.Sphere(), 0.1), lambda n: noise(n, 4)),
    "scaled ball": (SCALED_BALL, lambda n: noise(n, 4).tanh() / 2),
    "product": (geoopt.ProductManifold((geoopt.Sphere(), 3), (SCALED_BALL, 2)), in_product),
}


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("count", [1, 2000])
def test_every_manifold_reaches_a_known_optimum(name, count):
    manifold, draw = EVERY[name]
    target, start = (manifold.double().projx(draw(count)).detach() for _ in range(2))
    optimizer = StoRADARM([x := geoopt.ManifoldParameter(start, manifold=manifold)])
    minimise(optimizer, lambda: (x - target).square().mean(), 250)
    assert (x - target).norm() < 0.01 * count**0.5


@pytest.mark.parametrize("scale", [0.1, 30.0])
def test_a_scaled_manifold_has_the_answer_of_its_base(scale):
    manifold, target = geoopt.Scaled(geoopt.Sphere(), scale), torch.tensor([3.0, -2, 0.5, -0.3])
    x = geoopt.ManifoldParameter(torch.full((4,), 0.5), manifold=manifold)
    optimizer = StoRADARM([x], penalty=L1(1.0))
    minimise(optimizer, lambda: -x @ target, 500)
    optimizer.sparsify()
    assert x.tolist() == [
        pytest.approx(2 / 5**0.5, abs=1e-5),
        pytest.approx(-(5**-0.5), abs=1e-5),
        0,
        0,
    ]


def test_a_learned_curvature_trains_and_resumes():
    manifold = geoopt.Lorentz(learnable=True)
    x = geoopt.ManifoldParameter(
        manifold.projx(0.3 * torch.randn(4, 3)).detach(), manifold=manifold
    )
    optimizer = StoRADARM([x, manifold.k])

    def loss():
        return (manifold.dist(x[:2], x[2:]) - 3).square().sum()

    for _ in range(3):
        minimise(optimizer, loss, 100)
        optimizer.load_state_dict(optimizer.state_dict())
    assert loss() < 1e-3
    assert manifold.k != 1
    torch.testing.assert_close(x.data, manifold.projx(x).data, rtol=0, atol=1e-3)


def test_zeros_in_a_manifold_with_its_own_metric():
    target = torch.tensor([0.6, -0.05, 0.1], dtype=torch.float64)
    x = geoopt.ManifoldParameter(torch.full_like(target, 0.3), manifold=geoopt.PoincareBall())
    optimizer = StoRADARM([x], penalty=L1(0.2))
    minimise(optimizer, lambda: 0.5 * (x - target).square().sum(), 400)
    optimizer.sparsify()
    assert x.tolist() == [pytest.approx(0.4, abs=1e-4), 0, 0]
