"""Sparse PCA with orthonormal loadings, as scikit-learn estimators."""

import importlib.util

if not importlib.util.find_spec("sklearn"):
    raise ImportError(
        "riemann_storm.decomposition needs scikit-learn. Install it with: pip install scikit-learn"
    )

from .estimators import CISE, SparsePCA
from .path import sparsity_path

__all__ = ["CISE", "SparsePCA", "sparsity_path"]
