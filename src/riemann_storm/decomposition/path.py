"""Fits over many levels of sparsity, for choosing one."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .estimators import SparsePCA

_LEVELS = 12


class SparsityPath(NamedTuple):
    """One entry for each level, in the order given.

    Attributes:
        levels: the counts, shares or strengths.
        zeros: the share of loadings that are zero.
        variance: the share of the variance that the components keep.
        estimators: the fitted :class:`SparsePCA`, with its ``components_``.
    """

    levels: np.ndarray
    zeros: np.ndarray
    variance: np.ndarray
    estimators: list[SparsePCA]


def sparsity_path(
    X: Any,
    n_components: int,
    *,
    n_nonzero: Sequence[int] | None = None,
    sparsity: Sequence[float] | None = None,
    alpha: Sequence[float] | None = None,
    **options: Any,
) -> SparsityPath:
    """Fit :class:`SparsePCA` at each level, from the densest on, each starting from the last.

    Give the levels as one of ``n_nonzero``, ``sparsity`` and ``alpha``. With none, they are
    about a dozen counts from 1 to all the features. ``options`` go to the estimator.
    """
    requests = {"n_nonzero": n_nonzero, "sparsity": sparsity, "alpha": alpha}
    given: dict[str, Any] = {name: value for name, value in requests.items() if value is not None}
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} each set the levels. Give only one of them.")
    if not given:
        if len(shape := np.shape(X)) != 2:
            raise ValueError(f"X has shape {shape}. Give a matrix with a sample in each row.")
        given = {"n_nonzero": np.unique(np.geomspace(1, shape[1], _LEVELS).round().astype(int))}
    ((name, values),) = given.items()
    levels = np.asarray(values)
    if levels.ndim != 1 or not len(levels):
        raise ValueError(f"{name} must be a list of levels here, not {values!r}.")

    model, fits = SparsePCA(n_components, **options).set_params(warm_start=True), {}
    for index in np.argsort(-levels if name == "n_nonzero" else levels, kind="stable"):
        model.set_params(**{name: levels[index].item()}).fit(X)
        fits[index] = copy.deepcopy(model).set_params(warm_start=False)
    models = [fits[index] for index in range(len(levels))]
    zeros = np.array([(model.components_ == 0).mean() for model in models])
    variance = np.array([model.explained_variance_ratio_.sum() for model in models])
    return SparsityPath(levels, zeros, variance, models)
