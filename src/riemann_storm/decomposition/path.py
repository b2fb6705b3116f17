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
        levels: the counts, shares or strengths. If any level is a list, each has a row.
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
    n_nonzero: Sequence[int | Sequence[int]] | None = None,
    sparsity: Sequence[float] | None = None,
    alpha: Sequence[float] | None = None,
    covariance: bool = False,
    **options: Any,
) -> SparsityPath:
    """Fit :class:`SparsePCA` at each level, from the densest on, each starting from the last.

    Give the levels as one of ``n_nonzero``, ``sparsity`` and ``alpha``. With none, they are
    about a dozen counts from 1 to all the features. A level of ``n_nonzero`` may be a list, with a
    count for each component. With ``covariance``, ``X`` is a matrix for ``fit_covariance``.
    ``options`` go to the estimator.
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
    levels = _levels(name, values, n_components)
    sizes = levels.reshape(len(levels), -1).sum(1)

    model, fits = SparsePCA(n_components, **options).set_params(warm_start=True), {}
    for index in np.argsort(-sizes if name == "n_nonzero" else sizes, kind="stable"):
        model.set_params(**{name: levels[index].tolist()})
        (model.fit_covariance if covariance else model.fit)(X)
        fits[index] = copy.deepcopy(model).set_params(warm_start=False)
    models = [fits[index] for index in range(len(levels))]
    zeros = np.array([(model.components_ == 0).mean() for model in models])
    variance = np.array([model.explained_variance_ratio_.sum() for model in models])
    return SparsityPath(levels, zeros, variance, models)


def _levels(name: str, values: Any, rank: int) -> np.ndarray:
    """A number for each level, or a row of counts."""
    listed = list(values) if np.iterable(values) else []
    shapes = {np.shape(level) for level in listed} - {()}
    if not listed or (shapes and (name != "n_nonzero" or shapes != {(rank,)})):
        each = f", each a count or a list of {rank} counts" if name == "n_nonzero" else ""
        raise ValueError(f"{name} must be a list of levels here{each}, not {values!r}.")
    return np.array(np.broadcast_arrays(*listed))
