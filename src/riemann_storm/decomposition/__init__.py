"""Sparse PCA with orthonormal loadings, as scikit-learn estimators."""

import importlib.util

if not (importlib.util.find_spec("sklearn") and importlib.util.find_spec("tqdm")):
    raise ImportError(
        "riemann_storm.decomposition needs scikit-learn and tqdm. "
        "Install them with: pip install scikit-learn tqdm"
    )

from .estimators import CISE, SparsePCA
from .path import sparsity_path

__all__ = ["CISE", "SparsePCA", "sparsity_path"]
