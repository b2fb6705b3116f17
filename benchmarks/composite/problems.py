"""Composite problems. Each function draws its data and its start from torch's global generator."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from sklearn import datasets
from sklearn.svm import SVC
from torch import Tensor, nn
from torch.nn import functional

from composite import optima
from riemann_storm import L1, Composed, GroupL1, Hinge, LInf, Max, Prox

import geoopt


class Problem(NamedTuple):
    parameters: list[nn.Parameter]
    term: Composed
    #: The smooth part on all the data, and on a random minibatch if training uses those.
    smooth: Callable[[], Tensor] | None = None
    minibatch: Callable[[], Tensor] | None = None
    #: Computes the least objective, or for a problem that is not convex the planted point's.
    optimum: Callable[[], float] | None = None

    def objective(self) -> float:
        with torch.no_grad():
            return float(self.term.value(*self.parameters) + (self.smooth() if self.smooth else 0))


class Entry(NamedTuple):
    build: Callable[[], Problem]
    is_convex: bool
    #: Whether the objective grows linearly with the distance from the solution.
    is_sharp: bool
    #: Whether the problem was kept out of the tuning of the defaults.
    is_held_out: bool


PROBLEMS: dict[str, Entry] = {}
Build = Callable[[], Problem]


def problem(
    *, convex: bool = False, sharp: bool = False, held_out: bool = False
) -> Callable[[Build], Build]:
    def register(build: Build) -> Build:
        PROBLEMS[build.__name__] = Entry(build, convex, sharp, held_out)
        return build

    return register


def frame(*shape: int) -> Tensor:
    return torch.linalg.qr(torch.randn(shape)).Q.contiguous()


def orthogonal(start: Tensor) -> nn.Parameter:
    return geoopt.ManifoldParameter(start, manifold=geoopt.EuclideanStiefel())


def with_outliers(values: Tensor, share: float, size: float) -> Tensor:
    return values + size * torch.randn_like(values) * (torch.rand_like(values) < share)


def image_gradients(image: Tensor) -> Tensor:
    """A row for each pixel, with the differences to its lower and its right neighbour."""
    down, right = (image.diff(dim=d, append=image.narrow(d, -1, 1)) for d in (-2, -1))
    return torch.stack([down, right], -1).view(-1, 2)


def photo(name: str, side: int) -> Tensor:
    grey = torch.tensor(datasets.load_sample_image(name)).float().mean(2) / 255
    return functional.adaptive_avg_pool2d(grey[None], side)[0]


@functools.cache
def attention_heads() -> Tensor:
    """The values and outputs of four heads of distilgpt2, which a rotation leaves equivalent."""
    from transformers import AutoModel

    with torch.random.fork_rng(devices=[]):
        attention = AutoModel.from_pretrained("distilbert/distilgpt2").h[2].attn
    values = attention.c_attn.weight.detach()[:, 1536:].view(768, 12, 64).transpose(0, 1)
    return torch.cat([values, attention.c_proj.weight.detach().view(12, 64, 768).mT], 1)[:4]


@problem()
def heads_l1() -> Problem:
    weights = attention_heads()
    return Problem([orthogonal(frame(4, 64, 64))], Composed(L1(), lambda r: weights @ r))


@problem()
def heads_largest_entries() -> Problem:
    weights = attention_heads()[:2]
    return Problem([orthogonal(frame(2, 64, 64))], Composed(LInf(dim=-1), lambda r: weights @ r))


@problem()
def robust_pca() -> Problem:
    data = torch.tensor(datasets.load_digits().data[:1000]).float()
    data -= data.mean(0)
    return Problem([orthogonal(frame(64, 10))], Composed(L1(), lambda x: data - data @ x @ x.T))


@problem(sharp=True)
def dictionary() -> Problem:
    codes = torch.randn(3000, 30) * (torch.rand(3000, 30) < 0.25)
    data = codes @ frame(30, 30)
    term = Composed(L1(), lambda x: data @ x)
    return Problem([orthogonal(frame(30, 30))], term, optimum=lambda: codes.abs().sum().item())


@problem()
def fair_pca() -> Problem:
    pixels, digits = map(torch.tensor, datasets.load_digits(return_X_y=True))
    groups = [(pixels - pixels.mean(0))[digits == digit].float() for digit in range(10)]
    moments = torch.stack([rows.T @ rows / len(rows) for rows in groups])
    totals = moments.diagonal(0, 1, 2).sum(1)
    term = Composed(Max(), lambda x: totals - (x * (moments @ x)).sum((1, 2)))
    return Problem([orthogonal(frame(64, 4))], term)


@problem(sharp=True)
def robust_completion() -> Problem:
    truth, seen = torch.randn(100, 3) @ torch.randn(3, 120), torch.randperm(12000)[:4000]
    values = with_outliers(truth.take(seen), 0.1, 10)
    term = Composed(L1(), lambda u, v: (u @ v.T).take(seen) - values, joint=True)
    factors = [orthogonal(frame(100, 3)), nn.Parameter(torch.zeros(120, 3))]
    return Problem(factors, term, optimum=lambda: (truth.take(seen) - values).abs().sum().item())


def _least_deviations(inputs: Tensor, truth: Tensor) -> Problem:
    targets = inputs @ truth + torch.distributions.StudentT(2.0).sample((len(inputs),))
    return Problem(
        [nn.Parameter(torch.zeros_like(truth))],
        Composed(L1(), lambda w: inputs @ w - targets),
        optimum=lambda: optima.quantile_regression(inputs.double(), targets.double(), -1, 1),
    )


@problem(convex=True, sharp=True)
def least_deviations() -> Problem:
    return _least_deviations(torch.randn(600, 20) @ torch.randn(20, 20), torch.randn(20))


@problem(convex=True, sharp=True)
def least_deviations_in_mixed_units() -> Problem:
    units = torch.logspace(-1, 2, 20)
    return _least_deviations(torch.randn(600, 20) * units, 10 * torch.randn(20) / units.sqrt())


@problem(convex=True)
def svm() -> Problem:
    inputs, labels = (torch.tensor(a).float() for a in datasets.load_breast_cancer(return_X_y=True))
    inputs, labels = (inputs - inputs.mean(0)) / inputs.std(0), 2 * labels - 1
    term = Composed(Hinge(10.0), lambda w, b: labels * (inputs @ w[0] + b), joint=True)

    def optimum() -> float:
        fit = SVC(kernel="linear", C=10.0, tol=1e-6).fit(inputs, labels)
        w, b = torch.tensor(fit.coef_).float(), fit.intercept_[0]
        return (w.square().sum() / 2 + term.value(w, b)).item()

    parameters = list(nn.Linear(30, 1).parameters())
    return Problem(parameters, term, lambda: parameters[0].square().sum() / 2, optimum=optimum)


def _trend(order: int, strength: float) -> Problem:
    signal = torch.linspace(-3, 3, 200).abs() + 0.3 * torch.randn(200)
    x, term = nn.Parameter(signal.clone()), Composed(L1(strength), lambda x: x.diff(order))

    def optimum() -> float:
        best = optima.trend_filter(signal.double(), order, strength)
        return ((best - signal).square().sum() / 2 + term.value(best)).item()

    return Problem([x], term, lambda: (x - signal).square().sum() / 2, optimum=optimum)


@problem(convex=True)
def total_variation() -> Problem:
    return _trend(1, 2.0)


@problem(convex=True)
def second_differences() -> Problem:
    return _trend(2, 5.0)


def _least_squares(
    inputs: Tensor, targets: Tensor, start: Tensor, term: Composed, batch_size: int, rho: float
) -> Problem:
    """Half the mean squared error, under a sum of norms of a linear map's rows."""
    x = nn.Parameter(start)

    def error(rows: Tensor | slice = slice(None), point: Tensor = x) -> Tensor:
        return (inputs[rows] @ point.flatten().float() - targets[rows]).square().mean() / 2

    def optimum() -> float:
        a, b, strength = inputs.double(), targets.double(), term.penalty.strength
        fn = lambda v: term.fn(v.view(start.shape))  # noqa: E731
        best = optima.admm(a.T @ a / len(a), a.T @ b / len(a), fn, strength, rho).view(start.shape)
        return (error(point=best) + term.value(best)).item()

    def minibatch() -> Tensor:
        return error(torch.randint(len(inputs), (batch_size,)))

    return Problem([x], term, error, minibatch if batch_size else None, optimum)


@problem(convex=True)
def image_denoising() -> Problem:
    noisy = photo("china.jpg", 32) + 0.1 * torch.randn(32, 32)
    term = Composed(GroupL1(0.1 / 1024), image_gradients)
    return _least_squares(torch.eye(1024), noisy.flatten(), noisy.clone(), term, 0, 0.03)


@problem(convex=True)
def minibatch_fused_lasso() -> Problem:
    inputs, truth = torch.randn(2000, 100), torch.randn(5).repeat_interleave(20)
    term = Composed(L1(0.2), lambda w: w.diff()[:, None])
    return _least_squares(inputs, inputs @ truth + torch.randn(2000), torch.zeros(100), term, 32, 5)


@problem(convex=True, sharp=True)
def quantile_regression() -> Problem:
    """The features are in their own units, and the user supplies the prox."""
    inputs, targets = (
        torch.tensor(a).float() for a in datasets.load_diabetes(return_X_y=True, scaled=False)
    )
    inputs, low, high = functional.pad(inputs - inputs.mean(0), (0, 1), value=1), -0.9, 0.1
    pinball = Prox(
        lambda v, t: v - v.clamp(low * t, high * t), lambda r: (low * r).maximum(high * r).sum()
    )
    return Problem(
        [nn.Parameter(torch.zeros(11))],
        Composed(pinball, lambda w: inputs @ w - targets),
        optimum=lambda: optima.quantile_regression(inputs.double(), targets.double(), low, high),
    )


@problem(convex=True, sharp=True)
def chebyshev_regression() -> Problem:
    inputs = torch.randn(300, 15)
    targets = inputs @ torch.randn(15) + torch.rand(300) - 0.5
    return Problem(
        [nn.Parameter(torch.zeros(15))],
        Composed(LInf(), lambda w: inputs @ w - targets),
        optimum=lambda: optima.chebyshev_regression(inputs.double(), targets.double()),
    )


@problem(sharp=True)
def phase_retrieval() -> Problem:
    sensors, truth = torch.randn(800, 50), torch.randn(50)
    measured = with_outliers((sensors @ truth).square(), 0.1, 100).abs()
    term = Composed(L1(), lambda x: (sensors @ x).square() - measured)
    return Problem([nn.Parameter(torch.randn(50))], term, optimum=lambda: term.value(truth).item())


@problem(sharp=True)
def rotation_synchronisation() -> Problem:
    """Forty rotations from some of their ratios, a fifth of which are random."""
    truth, start, wrong = (
        q * q.det()[:, None, None] for q in map(frame, (40, 40, 400), (3,) * 3, (3,) * 3)
    )
    first, second = torch.combinations(torch.arange(40))[torch.randperm(780)[:400]].T
    ratios = torch.where(torch.rand(400, 1, 1) < 0.2, wrong, truth[first] @ truth[second].mT)
    term = Composed(GroupL1(dim=(1, 2)), lambda x: x[first] @ x[second].mT - ratios)
    return Problem([orthogonal(start)], term, optimum=lambda: term.value(truth).item())


@problem(convex=True)
def minibatch_tomography() -> Problem:
    """An image from random projections, under anisotropic total variation."""
    inputs, truth = torch.randn(1500, 576), photo("flower.jpg", 24)
    targets = inputs @ truth.flatten() + 0.5 * torch.randn(1500)
    term = Composed(L1(0.02), lambda x: image_gradients(x).view(-1, 1))
    return _least_squares(inputs, targets, torch.zeros(24, 24), term, 64, 3)


@problem(held_out=True)
def network_with_smooth_filters() -> Problem:
    """A classifier of digits, with total variation on each filter of its first layer."""
    pixels, digits = map(torch.tensor, datasets.load_digits(return_X_y=True))
    pixels, model = (
        pixels.float() / 16,
        nn.Sequential(nn.Linear(64, 48), nn.ReLU(), nn.Linear(48, 10)),
    )
    term = Composed(L1(1e-3), lambda w, *_: image_gradients(w.view(-1, 8, 8)), joint=True)

    def loss(rows: Tensor | slice = slice(None)) -> Tensor:
        decay = 1e-3 * sum(p.square().sum() for p in model.parameters())
        return functional.cross_entropy(model(pixels[rows]), digits[rows]) + decay

    return Problem(list(model.parameters()), term, loss, lambda: loss(torch.randint(1797, (64,))))
