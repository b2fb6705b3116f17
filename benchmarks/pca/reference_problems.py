"""Deterministic problems with known optimal values. The tests use them too."""

from typing import NamedTuple

import torch
from torch import Tensor

from riemann_storm import L1, GroupL1


class CompressedModes(NamedTuple):
    """Minimise ``kinetic_energy(X) + mu |X|_1`` over orthonormal ``n x rank`` matrices."""

    n: int
    rank: int
    mu: float
    objective: float
    zeros: float


# Wang and Yang, "Proximal Quasi-Newton Method for Composite Optimization over the Stiefel
# Manifold", tables 1 to 3, the ManPG rows: means over 50 starts.
COMPRESSED_MODES = [
    CompressedModes(64, 4, 0.10, 1.424, 0.82),
    CompressedModes(128, 4, 0.10, 1.885, 0.83),
    CompressedModes(256, 4, 0.10, 2.489, 0.85),
    CompressedModes(512, 4, 0.10, 3.286, 0.87),
    CompressedModes(128, 1, 0.15, 0.6513, 0.87),
    CompressedModes(128, 8, 0.15, 5.214, 0.84),
]


def kinetic_energy(x: Tensor) -> Tensor:
    """``tr(X'HX)``, where ``H`` is minus half the Laplacian on a ring of length 50."""
    spacing = 50 / len(x)
    return (x - x.roll(1, 0)).square().sum() / (2 * spacing**2)


# Jeffers (1967), "Two Case Studies in the Application of Principal Component Analysis":
# the correlations below the diagonal, in thousandths.
_PITPROPS = [
    [954],
    [364, 297],
    [342, 284, 882],
    [-129, -118, -148, 220],
    [313, 291, 153, 381, 364],
    [496, 503, -29, 174, 296, 813],
    [424, 419, -54, -59, 4, 90, 372],
    [592, 648, 125, 137, -39, 211, 465, 482],
    [545, 569, -81, -14, 37, 274, 679, 557, 526],
    [84, 76, 162, 97, -91, -36, -113, 61, 85, -319],
    [-19, -36, 220, 169, -145, 24, -232, -357, -127, -368, 29],
    [134, 144, 126, 15, -208, -329, -424, -202, -76, -291, 7, 184],
]

# Rank, penalty, the least known value of 13 - tr(X'CX) + h(X), and the zero rows there.
PITPROPS = [
    (1, L1(0.5), 10.269364, [4, 10]),
    (2, L1(0.5), 9.103546, [4, 10]),
    (2, GroupL1(1.0), 10.948686, [4, 10, 12]),
]


def pitprops_correlation() -> Tensor:
    rows = [row + [0] * (13 - len(row)) for row in [[], *_PITPROPS]]
    lower = torch.tensor(rows, dtype=torch.float64) / 1000
    return lower + lower.T + torch.eye(13)
