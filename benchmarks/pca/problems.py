"""Sparse PCA and CISE instances: minimise ``E|a - XX'a|^2 / 2 + h(X)`` over ``X'X = I``."""

import argparse
import functools
import math
import sys
from pathlib import Path
from typing import NamedTuple

import scipy.io
import torch
from harness import CPU
from sklearn.datasets import load_sample_images
from torch import Tensor

from riemann_storm import L1, GroupL1, PaperSchedule

BATCH_SIZE = 100
REAL_DATA = ("COIL20", "colon", "Isolet")


class Case(NamedTuple):
    """``data`` is in ``REAL_DATA``, or "synthetic", "stream" or "photos" with that many columns."""

    data: str
    features: int
    rank: int
    mu: float
    by_rows: bool = False

    def __str__(self) -> str:
        source = self.data if self.data in REAL_DATA else f"{self.data} d={self.features}"
        return f"{'CISE' if self.by_rows else 'L1'}, {source}, r={self.rank}, μ={self.mu}"


SIX_CASES = [
    Case("COIL20", 1024, 15, 0.6),
    Case("synthetic", 400, 20, 0.5),
    Case("colon", 2000, 8, 0.8),
    Case("Isolet", 617, 10, 0.3),
    Case("COIL20", 1024, 10, 1.0, by_rows=True),
    Case("synthetic", 400, 12, 1.0, by_rows=True),
]
# This is what examples/sparse_pca.py solves.
EXAMPLE = Case("photos", 256, 16, 0.2)
# With batches of 2048, the gradient is most of the work on a CPU.
HEAVY_CASES = [Case("photos", 1024, 16, 0.3), Case("photos", 1024, 10, 0.5, by_rows=True)]
# Patches of 64 x 64 pixels, whose products are large enough for a GPU to matter.
LARGE_CASES = [Case("photos", 4096, 128, 0.2), Case("photos", 4096, 64, 0.5, by_rows=True)]


class Problem:
    """A finite sum over the rows of ``data``. Points are ``d x r``, or stacks of one."""

    def __init__(self, data: Tensor, rank: int, strength: float, by_rows: bool) -> None:
        self.data, self.rank, self.by_rows = data, rank, by_rows
        self.penalty = GroupL1(strength) if by_rows else L1(strength)
        self.published_schedule = PaperSchedule(50, 0.5) if by_rows else PaperSchedule()
        self.covariance = data.double().T @ data.double() / len(data)

    @functools.cached_property
    def curvature(self) -> float:
        """``L_f``."""
        return torch.linalg.eigvalsh(self.covariance)[-1].item()

    def start(self, seed: int) -> Tensor:
        """A random point. The seed also fixes the batches that follow."""
        torch.manual_seed(seed)
        noise = torch.randn(self.data.shape[1], self.rank, dtype=self.data.dtype)
        return torch.linalg.qr(noise).Q.to(self.data.device)

    def batch(self, size: int = BATCH_SIZE) -> Tensor:
        rows = torch.randint(len(self.data), (size,), device=self.data.device)
        return self.data.index_select(0, rows)

    def large_batch(self) -> Tensor:
        return self.data

    def gradient(self, x: Tensor, batch: Tensor) -> Tensor:
        """``-B'B X / b``, column-major like the points."""
        return ((x.mT @ batch.T) * (-1 / len(batch)) @ batch).mT

    def loss(self, x: Tensor) -> float:
        x = x.double()
        return 0.5 * (self.covariance.trace() - (x * (self.covariance @ x)).sum()).item()

    def objective(self, x: Tensor) -> float:
        return self.loss(x) + self.penalty.value(x.double()).item()

    def near_zeros(self, x: Tensor) -> float:
        """The share of entries, or for CISE of rows, below 1e-5."""
        return ((x.norm(dim=-1) if self.by_rows else x.abs()) < 1e-5).double().mean().item()


class StreamingProblem(Problem):
    """Every batch is drawn afresh from a normal distribution with the covariance of ``data``."""

    def __init__(self, data: Tensor, rank: int, strength: float, by_rows: bool) -> None:
        super().__init__(data, rank, strength, by_rows)
        self._factor = (data - data.mean(0)) / math.sqrt(len(data) - 1)
        self.covariance = data.double().T.cov() + 1e-6 * torch.eye(data.shape[1])

    def batch(self, size: int = BATCH_SIZE) -> Tensor:
        mixture, noise = (torch.randn(size, n).to(self.data) for n in self._factor.shape)
        return torch.addmm(noise, mixture, self._factor, beta=1e-3)

    def large_batch(self) -> Tensor:
        return self.batch(40_000)


def standardised(data: Tensor) -> Tensor:
    data = data.double() - data.double().mean(0)
    spread = data.std(0, correction=0)
    return data / torch.where(spread > 0, spread, 1.0)


@functools.lru_cache(maxsize=2)
def synthetic(count: int, features: int, seed: int) -> Tensor:
    """Normal data with its singular values replaced by fourth powers of normal numbers."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(count, features, dtype=torch.float64, generator=generator)
    left, values, right = torch.linalg.svd(standardised(noise), full_matrices=False)
    values = torch.randn(len(values), dtype=torch.float64, generator=generator) ** 4 + 1e-5
    return standardised(left * values.sort().values @ right)


def photos(count: int, side: int, device: torch.device) -> Tensor:
    """Random squares from scikit-learn's two photographs, in grey and less their means."""
    generator, patches = torch.Generator().manual_seed(0), []
    for photo in load_sample_images().images:
        windows = torch.tensor(photo.mean(2), device=device).unfold(0, side, 1).unfold(1, side, 1)
        corners = (torch.randint(n, (count // 2,), generator=generator) for n in windows.shape[:2])
        patches.append(windows[tuple(corners)].flatten(1))
    data = torch.cat(patches)
    return standardised(data - data.mean(1, keepdim=True))


def real_data(name: str, folder: Path) -> Tensor:
    path = folder / f"{name}.mat"
    try:
        data = torch.tensor(scipy.io.loadmat(path)["X"].astype(float))
    except Exception as error:  # loadmat raises many kinds
        sys.exit(f"Cannot read {path} ({error!r}). It must be a MATLAB file with a matrix X.")
    if data.ndim != 2 or not data.isfinite().all():
        sys.exit(f"X in {path} must be a matrix of finite numbers, with a sample in each row.")
    return standardised(data)


def build(
    case: Case, folder: Path | None, dtype: torch.dtype, seed: int = 0, device: torch.device = CPU
) -> Problem:
    """``seed`` picks the synthetic data."""
    if case.data in REAL_DATA:
        data = real_data(case.data, folder)
    elif case.data == "photos":
        data = photos(20_000, math.isqrt(case.features), device)
    else:
        data = synthetic(200 if case.data == "stream" else 10_000, case.features, seed)
    strength = case.mu * (math.sqrt(case.rank + math.log(data.shape[1])) if case.by_rows else 1)
    kind = StreamingProblem if case.data == "stream" else Problem
    return kind(data.to(device, dtype), case.rank, strength, case.by_rows)


def add_data_option(parser: argparse.ArgumentParser) -> None:
    def folder(text: str) -> Path:
        if not (path := Path(text)).exists():
            raise argparse.ArgumentTypeError(f"{text} does not exist")
        return path if path.is_dir() else path.parent

    files = ", ".join(f"{name}.mat" for name in REAL_DATA)
    parser.add_argument("--data", type=folder, help=f"the folder that holds {files}")


def is_available(name: str, folder: Path | None) -> bool:
    """Whether a case's data is at hand. Says so if it is not."""
    if name not in REAL_DATA or (folder is not None and (folder / f"{name}.mat").exists()):
        return True
    print(f"Skipping a case: --data does not lead to {name}.mat.", file=sys.stderr)
    return False
