"""Problems drawn from a seed. Each has two sets of data, of which the second follows the first."""

import random
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import eigh
from scipy.special import expit

from conformance import optima, terms
from conformance.terms import Array, Term
from riemann_storm import GeneralizedStiefel

import geoopt

SAMPLES, FEATURES, BATCH_SIZE = 300, 20, 50
ALL = slice(None)


class Objective(ABC):
    """A mean over samples, plus terms. The weights are always a matrix here."""

    terms: list[Term]
    #: The optimum, and each term's subgradient there.
    best: Array
    duals: list[Array]

    @abstractmethod
    def loss(self, x: Array) -> float: ...

    @abstractmethod
    def gradient(self, x: Array, rows: Array | slice = ALL) -> Array: ...

    def value(self, x: Array) -> float:
        return self.loss(x) + sum(term.value(term.image(x)) for term in self.terms if term.value)

    def outside(self, x: Array) -> float:
        """The largest distance of an entry from a constraint's set."""
        images = ((term, term.image(x)) for term in self.terms if term.value is None)
        return max((abs(term.prox(z, 1.0) - z).max() for term, z in images), default=0.0)

    def firm_zeros(self, is_noisy: bool) -> Array:
        """The optimum's zeros, less those that lie within the gradient's uncertainty of an edge."""
        margin = np.full_like(self.best, 0.02 * max((abs(y).mean() for y in self.duals), default=0))
        if is_noisy:  # This is three deviations of the mean over a hundred batches.
            samples = [self.gradient(self.best, [row]) for row in range(SAMPLES)]
            margin += 3 * np.std(samples, 0) / np.sqrt(100 * BATCH_SIZE)
        return optima.firm_zeros(self.best, self.terms, self.duals, margin)


class Regression(Objective):
    def __init__(
        self, a: Array, b: Array, is_logistic: bool, make: Callable[[float], list[Term]]
    ) -> None:
        self._a, self._b, self._is_logistic = a, 1.0 * (b > 0) if is_logistic else b, is_logistic
        start = np.zeros((a.shape[1], b.shape[1]), a.dtype)
        self.terms = make(0.3 * float(abs(self.gradient(start)).mean()))
        curvature = a.conj().T @ a / len(a) / (4 if is_logistic else 1)
        self.best, self.duals = optima.solve(self.gradient, curvature, self.terms, start)

    def loss(self, x: Array) -> float:
        z, b = self._a @ x, self._b
        losses = np.logaddexp(0, z) - b * z if self._is_logistic else abs(z - b) ** 2 / 2
        return losses.sum() / len(z)

    def gradient(self, x: Array, rows: Array | slice = ALL) -> Array:
        z = (a := self._a[rows]) @ x
        return a.conj().T @ ((expit(z) if self._is_logistic else z) - self._b[rows]) / len(a)


class Eigenvectors(Objective):
    """The variance that the columns miss. With unequal ``weights`` each has its own eigenvector."""

    def __init__(self, a: Array, weights: Array) -> None:
        self._a, self._weights, self.terms, self.duals = a, weights, [], []
        self.best = np.linalg.svd(a, full_matrices=False).Vh[: len(weights)].T

    def loss(self, x: Array) -> float:
        return ((self._a**2).sum() - ((self._a @ x) ** 2 * self._weights).sum()) / (2 * SAMPLES)

    def gradient(self, x: Array, rows: Array | slice = ALL) -> Array:
        return -(a := self._a[rows]).T @ (a @ x) * self._weights / len(a)


class Procrustes(Objective):
    """The orthonormal columns nearest to the mean of some matrices, under at most one term.

    The term is positively homogeneous, so the optimum is the polar factor of its prox at that mean
    if there is one column, or if the prox leaves no two columns with a row in common.
    """

    def __init__(self, targets: Array, own: list[Term]) -> None:
        self._targets, self.terms, mean = targets, own, targets.mean(0)
        self._mean = mean
        point = own[0].prox(mean, 1.0) if own else mean
        left, _, right = np.linalg.svd(point, full_matrices=False)
        self.best, self.duals = left @ right * (point != 0), [mean - point] * len(own)

    def loss(self, x: Array) -> float:
        return 1 + (abs(x - self._mean) ** 2).sum() / 2

    def gradient(self, x: Array, rows: Array | slice = ALL) -> Array:
        return x - self._targets[rows].mean(0)


class GeneralisedEigenvectors(Eigenvectors):
    """The same where ``x'Bx = I``. The value at the optimum is 1 more than what it misses."""

    def __init__(self, a: Array, weights: Array, b: Array) -> None:
        super().__init__(a, weights)
        values, vectors = eigh(a.T @ a / SAMPLES, b)
        self._total, self.best = values.sum(), vectors[:, ::-1][:, : len(weights)]

    def loss(self, x: Array) -> float:
        return 1 + (self._total - ((self._a @ x) ** 2 * self._weights).sum() / SAMPLES) / 2


class Discriminant(Objective):
    """The direction with ``x'Bx = 1`` that best parts two classes, given their differences.

    The objective is linear, with a norm for its term. So the optimum is a multiple of the lasso's.
    """

    def __init__(self, differences: Array, b: Array, own: list[Term]) -> None:
        self._differences, self.terms, mean = differences, own, differences.mean(0)
        point, self.duals = optima.solve(lambda x: b @ x - mean, b, own, 0 * mean)
        self.best = point / np.sqrt(point.T @ b @ point)

    def loss(self, x: Array) -> float:
        return (self.gradient(x) * x).sum()

    def gradient(self, x: Array, rows: Array | slice = ALL) -> Array:
        return -self._differences[rows].mean(0)


class Problem(NamedTuple):
    name: str
    before: Objective
    after: Objective
    start: torch.Tensor
    manifold: geoopt.Manifold | None
    is_noisy: bool
    has_closure: bool


_DIFFERENCES = np.diff(np.eye(FEATURES), axis=0)
_RISING = np.linspace(0.2, 2, FEATURES)[:, None]
#: Each takes a strength that suits the data.
TERMS: dict[str, Callable[[float], list[Term]]] = {
    "no term": lambda s: [],
    "L1": lambda s: [terms.l1(s)],
    "GroupL1": lambda s: [terms.group_l1(2 * s)],
    "L2": lambda s: [terms.l2(3 * s)],
    "Max": lambda s: [terms.largest(3 * s)],
    "LInf": lambda s: [terms.l_inf(5 * s)],
    "NuclearNorm": lambda s: [terms.nuclear_norm(3 * s)],
    "Hinge": lambda s: [terms.hinge(s, 0.1)],
    "elastic Prox": lambda s: [terms.elastic_net(s)],
    "non-negative": lambda s: [terms.box(0.0)],
    "Box": lambda s: [terms.box(-0.3, 0.3)],
    "Simplex": lambda s: [terms.simplex()],
    "Simplex with a floor": lambda s: [terms.simplex(0.01)],
    "weighted L1": lambda s: [terms.l1(s * _RISING)],
    "L1 and non-negative": lambda s: [terms.l1(s), terms.box(0.0)],
    "L1 and GroupL1": lambda s: [terms.l1(s / 2), terms.group_l1(s)],
    "total variation": lambda s: [terms.composed(terms.l1(s), _DIFFERENCES)],
    "fused lasso": lambda s: [terms.l1(s / 2), terms.composed(terms.l1(s / 2), _DIFFERENCES)],
    "monotone": lambda s: [terms.composed(terms.box(0.0), _DIFFERENCES)],
}
_MATRIX_TERMS = "GroupL1", "NuclearNorm", "L1 and GroupL1", "weighted L1"
ON_MANIFOLDS = "PCA", "eigenvectors", "Procrustes", "sparse Procrustes"
ON_MANIFOLDS += "leading eigenvector", "sparse direction", "non-negative direction"
KINDS = [*TERMS, *ON_MANIFOLDS]
GENERALISED = "generalised PCA", "generalised eigenvectors", "sparse discriminant"
RARER_KINDS = *GENERALISED, "complex L1", "unitary Procrustes", "sparse unitary Procrustes"
RARER_KINDS += ("non-negative Procrustes",)
#: The seeds go through the ``KINDS`` eight times, and then through the rarer ones four times.
_ROUND = [*KINDS * 8, *RARER_KINDS * 4]
PERIOD = len(_ROUND)
DESIGNS = "orthogonal", "random", "correlated", "collinear", "mixed units"


def _features(design: str, generator: np.random.Generator) -> Array:
    a, places = generator.standard_normal((SAMPLES, FEATURES)), np.arange(FEATURES)
    if design == "orthogonal":
        return np.linalg.qr(a).Q * np.sqrt(SAMPLES)
    if design == "correlated":
        return a @ np.linalg.cholesky(0.9 ** abs(places - places[:, None])).T
    if design == "collinear":
        return (a[:, :5] @ generator.standard_normal((5, FEATURES)) + 0.1 * a) / np.sqrt(5)
    return a * np.logspace(-1, 1, FEATURES) if design == "mixed units" else a


def _with_phases(values: Array, generator: np.random.Generator) -> Array:
    return values * np.exp(2j * np.pi * generator.random(values.shape))


def _regressions(kind: str, pick: random.Random, generator: np.random.Generator) -> tuple:
    design, is_logistic = pick.choice(DESIGNS), pick.random() < 0.3
    outputs = pick.choice([4, 12] if kind in _MATRIX_TERMS else [1, 4, 12])
    a, is_used = _features(design, generator), generator.random((FEATURES, 1)) < 0.5
    scaled, made = a / a.std(0), []

    def once(strength: float) -> list[Term]:
        """The second set of data has the terms of the first."""
        made[:] = made or TERMS[kind](strength)
        return made

    def objective() -> Objective:
        b = scaled @ (is_used * generator.standard_normal((FEATURES, outputs))) / 2
        noise = (
            generator.logistic(size=b.shape) if is_logistic else generator.normal(0, 0.5, b.shape)
        )
        return Regression(a, b + noise, is_logistic, once)

    name = f"{design}, {FEATURES} x {outputs}, {'logistic' if is_logistic else 'squares'}"
    return name, objective(), objective(), np.zeros((FEATURES, outputs)), None


def _on_manifold(kind: str, pick: random.Random, generator: np.random.Generator) -> tuple:
    is_sphere = kind in ON_MANIFOLDS[4:]
    rank, design = 1 if is_sphere else pick.choice([4, 10]), pick.choice(DESIGNS[1:])
    is_spectral = kind == "PCA" or "eigenvector" in kind
    own = {"sparse": [terms.l1(0.1)], "non-negative": [terms.box(0.0)]}.get(kind.split()[0], [])
    if (is_complex := "unitary" in kind) and own:
        own = [terms.l1_of_modulus(0.1)]

    def objective() -> Objective:
        if is_spectral:
            weights = np.linspace(1, 1 if kind == "PCA" else 0.5, rank)
            return Eigenvectors(generator.permutation(_features(design, generator), 1), weights)
        mean = generator.normal(0, 0.2, (FEATURES, rank))
        if own and not is_sphere:  # Each row has one entry that outweighs the term.
            is_large = generator.permutation(FEATURES)[:, None] % rank == np.arange(rank)
            mean = np.where(is_large, mean + 0.3 * np.sign(mean), mean.clip(-0.2, 0.2) / 4)
        if kind == "non-negative Procrustes":
            mean = np.where(is_large, 1, -1) * abs(mean)
        noise = generator.normal(0, 0.2, (SAMPLES, FEATURES, rank))
        if is_complex:
            mean, noise = (_with_phases(values, generator) for values in (mean, noise))
        return Procrustes(mean + noise - noise.mean(0), own)

    name = f"{design}, " * is_spectral + f"{FEATURES} x {rank}"
    start = generator.standard_normal((FEATURES, rank))
    start = np.linalg.qr(_with_phases(start, generator) if is_complex else start).Q
    return name, objective(), objective(), start, geoopt.Sphere() if is_sphere else geoopt.Stiefel()


def _complex_regressions(kind: str, pick: random.Random, generator: np.random.Generator) -> tuple:
    design, outputs = pick.choice(DESIGNS), pick.choice([1, 4, 12])
    a = _features(design, generator) + 1j * _features(design, generator)

    def objective() -> Objective:
        truth = generator.normal(0, 0.5, (FEATURES, outputs)) * (
            generator.random((FEATURES, 1)) < 0.5
        )
        noise = _with_phases(generator.normal(0, 0.5, (SAMPLES, outputs)), generator)
        b = a / a.std(0) @ _with_phases(truth, generator) + noise
        return Regression(a, b, False, lambda _: [terms.l1_of_modulus(0.1)])

    start = np.zeros((FEATURES, outputs), complex)
    return f"{design}, {FEATURES} x {outputs}", objective(), objective(), start, None


def _generalised(kind: str, pick: random.Random, generator: np.random.Generator) -> tuple:
    design, rank = pick.choice(DESIGNS[1:]), 1 if "sparse" in kind else pick.choice([4, 10])
    b = np.cov(_features(design, generator).T)
    root, manifold = np.linalg.cholesky(b), GeneralizedStiefel(b)

    def objective() -> Objective:
        if rank == 1:
            noise = (generator.standard_normal((SAMPLES, FEATURES)) @ root.T)[..., None]
            mean = b @ (
                generator.normal(size=(FEATURES, 1)) * (generator.random((FEATURES, 1)) < 0.4)
            )
            return Discriminant(mean + noise - noise.mean(0), b, [terms.l1(0.1)])
        a = generator.permutation(_features("correlated", generator), 1) @ root.T
        return GeneralisedEigenvectors(a, np.linspace(1, 1 if "PCA" in kind else 0.5, rank), b)

    start = manifold.projx(torch.tensor(generator.standard_normal((FEATURES, rank)))).numpy()
    return f"{design} B, {FEATURES} x {rank}", objective(), objective(), start, manifold


def draw(seed: int) -> Problem:
    """Consecutive seeds go through the kinds in turn, and draw everything else."""
    pick, kind = random.Random(seed), _ROUND[seed % PERIOD]
    make = _regressions if kind in TERMS else _generalised if kind in GENERALISED else _on_manifold
    make = _complex_regressions if kind == "complex L1" else make
    name, before, after, start, manifold = make(kind, pick, np.random.default_rng(seed))
    dtype = pick.choice(["float32", "float32", "float64"])
    is_noisy, has_closure = pick.random() < 0.35, pick.random() < 0.3
    name = f"{kind}, {name}, {dtype}" + ", minibatches" * is_noisy + ", closure" * has_closure
    start = torch.tensor(
        start.astype(np.promote_types(dtype, "complex64" if np.iscomplexobj(start) else dtype))
    )
    start = start if kind in GENERALISED else start.squeeze(1)
    return Problem(name, before, after, start, manifold, is_noisy, has_closure)
