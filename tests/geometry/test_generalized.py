"""The manifold of the matrices with W'BW = I, against SciPy's generalised eigenvalues."""

import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from helpers import assert_identical, minimise, stiefel
from hypothesis import given
from hypothesis import strategies as st
from saving import through_a_file
from sklearn.datasets import load_digits
from sklearn.preprocessing import scale

import riemann_storm as rs
from riemann_storm import GeneralizedStiefel

import geoopt


def definite(size, condition, seed=0):
    basis = stiefel(size, size, seed=seed).data
    return basis * torch.logspace(0, -np.log10(condition), size).double() @ basis.T


def chain(size, diagonal):
    return scipy.sparse.diags([-1.0, diagonal, -1.0], [-1, 0, 1], shape=(size, size)).tocsr()


def start(b, rank, **options):
    return geoopt.ManifoldParameter(GeneralizedStiefel(b).random(b.shape[0], rank, **options))


def error(x, b):
    x = x.detach().double().numpy()
    return abs(x.swapaxes(-1, -2) @ (b @ x) - np.eye(x.shape[-1])).max()


@pytest.fixture(scope="module")
def discriminants():
    """The covariances between and within the classes of the digits."""
    pixels, classes = load_digits(return_X_y=True)
    x = scale(pixels[:, pixels.std(0) > 0])
    means = np.stack([x[classes == one].mean(0) for one in range(10)])[classes]
    return torch.tensor(np.cov(means.T)), np.cov((x - means).T) + 0.01 * np.eye(61)


@given(st.integers(1, 8), st.integers(0, 5), st.booleans(), st.sampled_from([(), (3,)]))
def test_the_gradient_is_tangent_and_leads_uphill(rank, spare, is_sparse, stack):
    b = definite(rank + spare, 1e3)
    manifold = GeneralizedStiefel(b.to_sparse() if is_sparse else b)
    x = manifold.random(*stack, len(b), rank).data
    gradient, symmetric = torch.randn_like(x), x.mT @ x
    move = manifold.egrad2rgrad(x, gradient)
    assert (x.mT @ b @ move + move.mT @ b @ x).abs().max() < 1e-8
    assert (move * gradient).sum() > -1e-12
    assert manifold.egrad2rgrad(x, b @ x @ symmetric).abs().max() < 1e-5
    assert error(manifold.retr(x, 0.01 * move), b.numpy()) < 1e-9
    if not is_sparse:
        other = manifold.proju(x, torch.randn_like(x))
        torch.testing.assert_close(manifold.inner(x, move, other), (gradient * other).sum((-2, -1)))


@pytest.mark.parametrize("stored", [torch.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("condition", [1.0, 1e4])
def test_the_eigenvalues_are_those_of_scipy(condition, stored):
    a, b = definite(30, 100, seed=1), definite(30, condition)
    x = start(stored(b), 3)
    assert rs.minimize(lambda: -(x.T @ a @ x).trace(), [x]).converged
    found = torch.linalg.eigvalsh(x.data.T @ a @ x.data)
    np.testing.assert_allclose(found, scipy.linalg.eigh(a, b)[0][-3:], rtol=1e-8)
    assert error(x, b.numpy()) < 1e-11


def test_canonical_correlations_are_found():
    rows = torch.randn(200, 3).double() @ torch.randn(3, 13).double() + torch.randn(200, 13)
    first, second = rows[:, :6], rows[:, 6:]
    u, v = start(first.T @ first, 2), start(second.T @ second, 2)
    result = rs.minimize(lambda: -((first @ u) * (second @ v)).sum(), [u, v])
    correlations = np.cos(scipy.linalg.subspace_angles(first, second))
    assert -result.objective == pytest.approx(np.sort(correlations)[-2:].sum(), rel=1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("penalty", "zeros", "objective"), [(rs.L1(0.5), 0.6, -6.6), (rs.GroupL1(1.0), 0.3, -2.1)]
)
def test_sparse_lda_ends_with_exact_zeros(penalty, zeros, objective, dtype, discriminants):
    between, within = discriminants[0].to(dtype), discriminants[1]
    optimizer = rs.StoRADARM([x := start(within, 4, dtype=dtype)], penalty=penalty)
    minimise(optimizer, lambda: -(x.T @ between @ x).trace(), 500)
    (report,) = optimizer.sparsify()
    assert report.complete and report.zeros > zeros
    assert error(x, within) < 30 * torch.finfo(dtype).eps
    assert penalty.value(x) - (x.T @ between @ x).trace() < objective


@pytest.mark.parametrize("strength", [30.0, 1e4])
def test_a_penalty_that_outweighs_the_loss_leaves_one_entry_in_each_column(strength, discriminants):
    optimizer = rs.StoRADARM([x := start(torch.eye(61).double(), 3)], penalty=rs.L1(strength))
    minimise(optimizer, lambda: -(x.T @ discriminants[0] @ x).trace(), 450)
    optimizer.sparsify()
    assert x.count_nonzero() == 3


@pytest.mark.quality
def test_a_large_sparse_b_is_never_made_dense():
    b, loadings = chain(100_000, 3.0), torch.zeros(100_000, 1, dtype=torch.float64)
    loadings[:5] = 1
    optimizer = rs.StoRADARM([x := start(b, 1)], penalty=rs.L1(0.5))
    minimise(optimizer, lambda: -(loadings * x).sum(), 330)
    optimizer.sparsify()
    assert x.nonzero()[:, 0].tolist() == [0, 1, 2, 3, 4]
    assert error(x, b) < 1e-12


@pytest.mark.parametrize("b", [definite(12, 100), chain(12, 2.1)], ids=["dense", "sparse"])
def test_a_run_resumes_exactly_from_a_checkpoint_or_a_copy(b, closure):
    a, x = definite(12, 10, seed=1), start(b, 2)
    optimizer = rs.StoRADARM([x], penalty=rs.L1(0.1))
    minimise(optimizer, lambda: -(x.T @ a @ x).trace(), 15, closure)
    twin = geoopt.ManifoldParameter(x.data.clone(), manifold=GeneralizedStiefel(b))
    resumed = rs.StoRADARM([twin], penalty=rs.L1(0.1))
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    others = [resumed, copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer))]
    for own in (optimizer, *others):
        (z,) = own.param_groups[0]["params"]
        minimise(own, lambda z=z: -(z.T @ a @ z).trace(), 15, closure)
        assert_identical(z.data, x.data)


def test_geoopt_can_train_on_it_too():
    a, b = definite(8, 10, seed=1), definite(8, 10)
    x = start(b, 2)
    minimise(geoopt.optim.RiemannianSGD([x], 0.05, 0.8), lambda: -(x.T @ a @ x).trace(), 300)
    assert (x.T @ a @ x).trace().item() == pytest.approx(scipy.linalg.eigh(a, b)[0][-2:].sum())


def test_b_is_copied():
    manifold = GeneralizedStiefel(b := torch.eye(3))
    b.zero_()
    assert torch.equal(manifold.B, torch.eye(3))


LAPLACIAN = scipy.sparse.csgraph.laplacian(abs(chain(40, 0.0)))
BAD = {
    "square": [torch.ones(3), torch.ones(3, 4), torch.ones(2, 3, 3)],
    "not symmetric": [torch.eye(3) + torch.ones(3, 3).triu() / 9, scipy.sparse.tril(chain(9, 3))],
    "not positive definite": [
        torch.diag(torch.tensor([1.0, 0.0])),
        torch.tensor([[1.0, 2], [2, 1]]),
        torch.ones(4, 4),
        torch.eye(3).flip(0).to_sparse(),
        chain(2000, 1.999),
        LAPLACIAN,
        LAPLACIAN.toarray(),
    ],
    "NaN": [torch.eye(3) / 0, (torch.eye(3) / 0).to_sparse()],
    "real": [torch.eye(3, dtype=torch.complex64)],
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_b_is_refused(message):
    for b in BAD[message]:
        with pytest.raises((ValueError, TypeError), match=message):
            GeneralizedStiefel(b)


@pytest.mark.parametrize("shape", [(5, 2), (4, 5), (4,)])
def test_a_point_of_the_wrong_size_is_refused(shape):
    manifold = GeneralizedStiefel(torch.eye(4))
    for build in (
        manifold.projx,
        lambda x: manifold.random(x.shape),
        lambda x: rs.StoRADARM([torch.nn.Parameter(x)], manifold=manifold),
    ):
        with pytest.raises(ValueError, match="B is 4 x 4"):
            build(torch.randn(shape))


def test_a_point_that_is_off_it_or_complex_is_refused():
    manifold = GeneralizedStiefel(2 * torch.eye(4))
    with pytest.raises(ValueError, match=r"off its manifold \(GeneralizedStiefel\)"):
        rs.StoRADARM([torch.nn.Parameter(torch.eye(4, 2))], manifold=manifold)
    with pytest.raises(ValueError, match="independent columns"):
        manifold.projx(torch.zeros(4, 2))
    with pytest.raises(TypeError, match="GeneralizedStiefel is real"):
        rs.StoRADARM([torch.nn.Parameter(torch.eye(4, 2) * 1j)], manifold=manifold)


def test_a_manifold_that_fills_zeros_in_is_named_in_the_warning(discriminants):
    class Own(GeneralizedStiefel):
        """A user's subclass counts as any other manifold."""

    between, within = discriminants
    x = geoopt.ManifoldParameter(Own(within).random(61, 3))
    optimizer = rs.StoRADARM([x], penalty=rs.L1(0.5))
    minimise(optimizer, lambda: -(x.T @ between @ x).trace(), 100)
    with pytest.warns(RuntimeWarning, match=r"cannot set zeros on geoopt\.Own") as warned:
        assert not optimizer.sparsify()[0].complete
    assert "longer" not in str(warned[0].message)
