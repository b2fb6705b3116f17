"""The time of one step with an L1 penalty, over that of geoopt's RiemannianAdam.

Gradients are ready-made, so only the optimizers are timed.
"""

import argparse
import itertools
from collections.abc import Callable

import torch
from common import median_times, print_table, start, state_size

from riemann_storm import L1, StoRADARM

import geoopt

# The number of matrices, their rows and their columns.
SHAPES = [(1, 1000, 15), (1, 4096, 64), (48, 64, 16), (1, 3000, 50), (1, 30000, 50)]
# geoopt's canonical Stiefel solves a d x d system in each step, which is too slow beyond this.
CANONICAL_LIMIT = 5000


def stepper(
    shape: tuple[int, int, int], manifold: geoopt.Manifold, method: str
) -> tuple[Callable[[], object], torch.optim.Optimizer]:
    count, rows, columns = shape
    points = [manifold.random(rows, columns) for _ in range(count)]
    if method == "row-major":
        points = [x.contiguous() for x in points]
    parameters = [geoopt.ManifoldParameter(x, manifold=manifold) for x in points]
    batches = itertools.cycle([[torch.randn_like(x) for x in points] for _ in range(4)])
    if method == "adam":
        optimizer = geoopt.optim.RiemannianAdam(parameters, lr=0.01)
    else:
        optimizer = StoRADARM(parameters, penalty=L1(0.1))

    def backward() -> None:
        for parameter, gradient in zip(parameters, next(batches), strict=True):
            parameter.grad = gradient

    if method == "closure":
        return lambda: optimizer.step(backward), optimizer
    return lambda: (backward(), optimizer.step()), optimizer


def products(shape: tuple[int, int, int]) -> Callable[[], object]:
    """A step's four matrix products: two for the tangent projection, two for Cholesky QR."""
    count, rows, columns = shape
    x, g = torch.randn(2, count, columns, rows)  # column-major, as geoopt makes its points
    return lambda: ((x @ g.mT) @ x, (g @ g.mT) @ g)


def measure(shape: tuple[int, int, int], seconds: float) -> list[str]:
    embedded, canonical = geoopt.EuclideanStiefel(), geoopt.Stiefel()
    bare, optimizer = stepper(shape, embedded, "bare")
    tasks = {
        "adam": stepper(shape, embedded, "adam")[0],
        "bare": bare,
        "row-major": stepper(shape, embedded, "row-major")[0],
        "canonical": stepper(shape, canonical, "bare")[0],
        "closure": stepper(shape, embedded, "closure")[0],
        "floor": products(shape),
    }
    times = median_times(tasks, seconds)
    if shape[1] <= CANONICAL_LIMIT:
        times |= median_times({"slow": stepper(shape, canonical, "adam")[0]}, seconds, rounds=2)
    ratios = [
        f"{times[name] / times['adam']:.2f}" if name in times else "not run"
        for name in ("bare", "row-major", "canonical", "closure", "floor", "slow")
    ]
    milliseconds = [f"{1e3 * times[name]:.2f}" for name in ("adam", "bare")]
    return [" x ".join(map(str, shape)), *milliseconds, *ratios, f"{state_size(optimizer):.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1.0, help="for each figure")
    seconds = parser.parse_args().seconds
    start()
    header = ["matrices x d x r", "Adam, ms", "step(), ms", "step()", "row-major weights"]
    header += [
        "on Stiefel()",
        "step(closure)",
        "products alone",
        "Adam on Stiefel()",
        "state / weights",
    ]
    print_table(header, (measure(shape, seconds) for shape in SHAPES))


if __name__ == "__main__":
    main()
