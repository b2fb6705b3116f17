"""Five problems from the literature on nonsmooth optimisation over manifolds, a few lines each.

Every function plants a solution in random data, looks for it, and returns the error of what it has
found. The error is 0 for the planted solution, and near 1 for a random point.
"""

import argparse

import cli
import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from riemann_storm import L1, Box, Composed, GeneralizedStiefel, GroupL1, StoRADARM, minimize

import geoopt


def frame(*shape: int) -> Tensor:
    """Return random orthonormal columns."""
    return torch.linalg.qr(torch.randn(shape, dtype=torch.float64)).Q


def on_stiefel(start: Tensor) -> geoopt.ManifoldParameter:
    return geoopt.ManifoldParameter(start, manifold=geoopt.Stiefel())


def mismatch(found: Tensor, planted: Tensor) -> float:
    """Return the distance of the worst planted column from any found one, whatever its sign."""
    return torch.cdist(planted.T, torch.cat([found, -found], 1).T).amin(1).max().item()


def dictionary_learning() -> float:
    """Find the orthogonal basis in which the samples are sparse."""
    planted, codes = frame(20, 20), torch.randn(2000, 20).double() * (torch.rand(2000, 20) < 0.2)
    samples, basis = codes @ planted.T, on_stiefel(frame(20, 20))
    minimize(None, [basis], penalty=Composed(L1(), lambda x: samples @ x))
    return mismatch(basis, planted)


def subspace_recovery(decay: float) -> float:
    """Find the subspace that holds 30% of the points, from minibatches of their distances to it."""
    planted, is_inlier = frame(30, 5), torch.rand(5000, 1) < 0.3
    points = torch.randn(5000, 30).double()
    points = torch.nn.functional.normalize(points.where(~is_inlier, points @ planted @ planted.T))
    # The noise of a sharp loss does not vanish at the solution, so the rate must, once it is near.
    # An average of the weights would then lag behind them.
    optimizer = StoRADARM([basis := on_stiefel(frame(30, 5))], average=decay == 1)
    scheduler = LambdaLR(optimizer, lambda step: decay ** max(step - 500, 0))
    for rows in torch.randint(5000, (1500, 10)):
        optimizer.zero_grad()
        (points[rows] - points[rows] @ basis @ basis.T).norm(dim=1).mean().backward()
        optimizer.step()
        scheduler.step()
    optimizer.sparsify()
    return torch.linalg.matrix_norm(planted - basis @ basis.T @ planted, 2).item()


def orthogonal_nmf() -> float:
    """Cluster the rows of a table. Non-negative orthogonal columns cannot share a row."""
    members = torch.eye(4).double().repeat(30, 1) * (0.5 + torch.rand(120, 1))
    table = members @ torch.rand(4, 50).double() ** 4 + 0.01 * torch.rand(120, 50)
    factor = on_stiefel(frame(120, 4))
    minimize(lambda: -(table.T @ factor).square().sum(), [factor], penalty=Box(0))
    return mismatch(factor, members / members.norm(dim=0))


def sparse_cca() -> float:
    """Find the three variables in each of two views that measure a common cause."""
    views = torch.randn(2, 1000, 30).double()
    views[..., :3] += torch.randn(1000, 1)
    views = (views - views.mean(1, keepdim=True)) / views.std(1, keepdim=True)
    manifolds = [GeneralizedStiefel(view.T.cov()) for view in views]
    u, v = (geoopt.ManifoldParameter(manifold.random(30, 1)) for manifold in manifolds)
    between = views[0].T @ views[1] / 999
    # From a random start the penalty can hold on to a wrong variable, so the dense fit comes first.
    for penalty in (None, L1(0.1)):
        minimize(lambda: -(u.T @ between @ v).trace(), [u, v], penalty=penalty)
    is_wrong = (torch.cat([u, v], 1) != 0) != (torch.arange(30) < 3)[:, None]
    return is_wrong.double().mean().item()


def rotation_synchronisation() -> float:
    """Find 30 rotations from the ratios of all pairs, a fifth of which are wrong."""
    first, second = torch.combinations(torch.arange(30)).T
    # No step changes the sign of a determinant, so the start must consist of rotations.
    planted, start, wrong = (
        q * q.det()[:, None, None] for q in (frame(n, 3, 3) for n in (30, 30, len(first)))
    )

    def ratios(x: Tensor) -> Tensor:
        return x[first] @ x[second].mT

    measured = wrong.where(torch.rand(len(first), 1, 1) < 0.2, ratios(planted))
    term = Composed(GroupL1(dim=(1, 2)), lambda x: ratios(x) - measured)
    minimize(None, [rotations := on_stiefel(start)], penalty=term)
    return (ratios(rotations) - ratios(planted)).abs().max().item()


# The largest error that counts as found. The table of the NMF has noise, so its error is not 0.
TOLERANCES = {
    dictionary_learning: 1e-5,
    subspace_recovery: 1e-6,
    orthogonal_nmf: 0.02,
    sparse_cca: 0.0,
    rotation_synchronisation: 1e-5,
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="for the data and the starts")
    text = "the factor by which the rate of the subspace recovery falls in a step; 1 keeps it"
    parser.add_argument("--decay", type=cli.non_negative, default=0.985, help=text)
    options, found = parser.parse_args(argv), []
    for solve, tolerance in TOLERANCES.items():
        torch.manual_seed(options.seed)
        error = solve(options.decay) if solve is subspace_recovery else solve()
        print(f"{solve.__name__:<26}error {error:.1e}")
        found.append(error <= tolerance)
    cli.check(all(found), "every planted solution is found")


if __name__ == "__main__":
    main()
