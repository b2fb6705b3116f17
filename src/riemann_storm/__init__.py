"""Orthogonal weights and nonsmooth penalties for PyTorch, in one optimizer.

The scikit-learn estimators are in ``riemann_storm.decomposition``, and the classes for Hugging
Face's Trainer and for Lightning are in ``riemann_storm.integrations``.
"""

from ._minimize import MinimizeResult, minimize
from ._runtime.reports import ParameterSummary, SparsifyReport, Stationarity
from ._version import __version__
from .geometry import GeneralizedStiefel
from .grouping import param_groups
from .nn import make_orthogonal
from .optimizer import StoRADARM
from .penalties import (
    L1,
    L2,
    Box,
    Composed,
    GroupL1,
    Hinge,
    LInf,
    Max,
    NuclearNorm,
    Prox,
    Simplex,
    Sparsity,
)
from .schedules import AutoSchedule, PaperSchedule

__all__ = [
    "L1",
    "L2",
    "AutoSchedule",
    "Box",
    "Composed",
    "GeneralizedStiefel",
    "GroupL1",
    "Hinge",
    "LInf",
    "Max",
    "MinimizeResult",
    "NuclearNorm",
    "PaperSchedule",
    "ParameterSummary",
    "Prox",
    "Simplex",
    "SparsifyReport",
    "Sparsity",
    "Stationarity",
    "StoRADARM",
    "__version__",
    "make_orthogonal",
    "minimize",
    "param_groups",
]
