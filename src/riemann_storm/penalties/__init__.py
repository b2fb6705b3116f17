"""The nonsmooth part of the objective. The public names are exported by ``riemann_storm``."""

from .base import Penalty, ScaledPenalty
from .builtin import L1, L2, GroupL1, Hinge, LInf, Max, NuclearNorm
from .constraints import Box, Simplex
from .custom import Composed, Prox, Term, terms_of
from .proximal import ProximalPenalty
from .sparsity import Sparsity

__all__ = [
    "L1",
    "L2",
    "Box",
    "Composed",
    "GroupL1",
    "Hinge",
    "LInf",
    "Max",
    "NuclearNorm",
    "Penalty",
    "Prox",
    "ProximalPenalty",
    "ScaledPenalty",
    "Simplex",
    "Sparsity",
    "Term",
    "terms_of",
]
