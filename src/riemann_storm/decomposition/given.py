"""A covariance or correlation matrix that the user supplies."""

from typing import Any

import numpy as np

# In the scale of correlations. Rounded or pairwise estimates stay well inside these limits.
_ASYMMETRY, _LARGEST_CORRELATION, _LEAST_EIGENVALUE, _NEGATIVE_SHARE = 1e-3, 1.02, -0.25, 0.02


def check_labels(matrix: Any) -> None:
    """A DataFrame's rows must be in the order of its columns."""
    if hasattr(matrix, "columns") and hasattr(matrix, "index"):
        rows, columns = (list(map(str, labels)) for labels in (matrix.index, matrix.columns))
        if rows != columns and sorted(rows) == sorted(columns):
            raise ValueError(
                "The rows of C are in another order than its columns. Pass C.loc[C.columns]."
            )


def checked_covariance(matrix: np.ndarray) -> np.ndarray:
    """A symmetric float64 copy. Raises unless it could be a covariance."""
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"C has shape {matrix.shape}, and a covariance is square. For rows of data, use fit(). "
            "If C was read from a file with row labels, read those as its index."
        )
    matrix = np.array(matrix, dtype=np.float64)
    variances = np.abs(matrix.diagonal())
    spreads = np.sqrt(np.maximum(variances, 1e-12 * variances.max()) + np.finfo(float).tiny)
    scaled = matrix / spreads / spreads[:, None]
    asymmetry = np.abs(scaled - scaled.T)
    if asymmetry.max() > _ASYMMETRY:
        row, column = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise ValueError(
            f"C is not symmetric: C[{row}, {column}] is {matrix[row, column]:.6g}, but "
            f"C[{column}, {row}] is {matrix[column, row]:.6g}. Give the whole matrix, not one "
            "triangle. For rows of data, use fit()."
        )
    values = np.linalg.eigvalsh(scaled)
    if (
        np.abs(scaled).max() > _LARGEST_CORRELATION
        or values[0] < _LEAST_EIGENVALUE
        or -values[values < 0].sum() > _NEGATIVE_SHARE * len(values)
    ):
        raise ValueError(
            "C is far from positive semidefinite, so it is no covariance: scaled to a unit "
            f"diagonal, its least eigenvalue is {values[0]:.3g}. If it was estimated pair by pair, "
            "set its negative eigenvalues to zero first."
        )
    return matrix / 2 + matrix.T / 2
