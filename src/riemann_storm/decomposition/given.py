"""A covariance or correlation matrix that the user supplies."""

from typing import Any

import numpy as np

# All of these are in the scale of correlations, where rounding stays well below the first.
_ASYMMETRY = 1e-3
# The largest correlation. Covariances from different pairs of rows can imply one well above 1.
_MOST_STATED, _MOST_IMPLIED = 1.02, 1.5
# Such estimates have negative eigenvalues, in wide data many. Those above the first number always
# pass. Beyond it they must be weaker than the structure, and be due to small errors in the entries.
_HARMLESS, _MOST_OF_STRUCTURE, _LARGEST_ERROR = -0.25, 0.6, 0.15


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
    if asymmetry.max() > _ASYMMETRY * max(np.abs(scaled).max(), 1):
        row, column = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise ValueError(
            f"C is not symmetric: C[{row}, {column}] is {matrix[row, column]:.6g}, but "
            f"C[{column}, {row}] is {matrix[column, row]:.6g}. Give the whole matrix, not one "
            "triangle. For rows of data, use fit()."
        )
    if fault := _fault(matrix, scaled):
        raise ValueError(
            f"C is far from positive semidefinite, so it is no covariance: {fault}. Check that it "
            "holds covariances or correlations, not distances. If it was estimated pair by pair, "
            "leave out the features with the most missing values."
        )
    return matrix / 2 + matrix.T / 2


def _fault(matrix: np.ndarray, scaled: np.ndarray) -> str | None:
    """The rule that a symmetric matrix breaks, if any."""
    if scaled.diagonal().min() < -_ASYMMETRY:
        index = scaled.diagonal().argmin()
        return f"the variance C[{index}, {index}] is negative"
    limit = _MOST_STATED if np.allclose(matrix.diagonal(), 1) else _MOST_IMPLIED
    if (most := np.abs(scaled).max()) > limit:
        row, column = np.unravel_index(np.abs(scaled).argmax(), scaled.shape)
        return f"C[{row}, {column}] implies a correlation of size {most:.3g}, above {limit}"
    values = np.linalg.eigvalsh(scaled)
    if values[0] >= _HARMLESS:
        return None
    if -values[0] > _MOST_OF_STRUCTURE * (values[-1] - 1):
        return (
            f"scaled to a unit diagonal, its least eigenvalue, {values[0]:.3g}, rivals its "
            f"largest, {values[-1]:.3g}"
        )
    if (error := np.linalg.norm(values.clip(max=0)) / len(values)) > _LARGEST_ERROR:
        return (
            f"to mend it, the typical correlation must change by {error:.2f}, over {_LARGEST_ERROR}"
        )
    return None
