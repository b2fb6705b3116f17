"""The twin of a whole plain step, on one thin matrix with orthonormal columns.

In PCA the arithmetic of a step costs less than calling its forty operations, and BLAS is slow at
products this narrow. So one loop does what the three stages of ``_method/`` do, products included.

Numba's cache does not notice a change in ``fused.py``. After one, touch this file too.
"""

from __future__ import annotations

import numpy as np
from numba import carray

from .._method.stats import COLUMN
from .fused import _lerp, average_, clipped_dual_, momentum_, onto_balls_, squares, statistics
from .jit import Entries, OptionalEntries, Real, contracting, exact, summing

#: A matrix is held with a row for each of its columns, so that all inner loops are long.
Columns = np.ndarray
_DIRECTION_NORM, _MOVE_NORM = COLUMN.direction_norm, COLUMN.move_norm
_CHECKSUM = COLUMN.weights_checksum


@exact
def plain_step_(
    rows: int,
    columns: int,
    is_column_major: int,
    x: Entries,
    gradient: Entries,
    estimate: Entries,
    dual: OptionalEntries,
    average: OptionalEntries,
    step_stats: Entries,
    direction: Entries,
    multiplier: Entries,
    outer: int,
    groups: int,
    inner: int,
    collects_stats: int,
    terms: int,
    least_pivot: Real,
    beta: Real,
    radius: Real,
    dual_weight: Real,
    momentum_weight: Real,
    max_update_norm: Real,
    clip_threshold: Real,
    average_weight: Real,
) -> tuple[Real, ...] | None:
    """Return the sums of ``statistics`` if it ``collects_stats``.

    ``direction`` and ``multiplier`` are spare memory. The penalty is L1 if ``groups`` is 0. The
    retraction is the polar factor's series with this many ``terms``, or with 0 a Cholesky QR.
    """
    real, size = type(beta), rows * columns

    # The dual stage.
    if dual is None:
        carray(multiplier, size)[:] = 0
    elif not groups:
        clipped_dual_(0, size, multiplier, dual, x, beta, radius, dual_weight)
    else:
        for i in range(size):
            multiplier[i] = dual[i] + real(1) / beta * x[i]
        onto_balls_(1, outer, groups, inner, multiplier, radius)
        for i in range(size):
            dual[i] = _lerp(dual[i], multiplier[i], dual_weight)

    # The direction, which carries the estimate along the manifold.
    basis, sums = _read(x, rows, columns, is_column_major), None
    if collects_stats:
        for i in range(size):
            direction[i] = gradient[i] + multiplier[i]
        _tangent_(direction, basis, is_column_major)
        penalty_grad = None if dual is None else multiplier
        sums = statistics(0, size, x, direction, estimate, penalty_grad, None, average, real(0))
    momentum_(0, size, direction, estimate, gradient, multiplier, momentum_weight)
    vector = _tangent_(direction, basis, is_column_major)
    for i in range(size):
        estimate[i] = direction[i] - multiplier[i]
    norm = step_stats[_DIRECTION_NORM] = np.sqrt(squares(0, size, direction))

    # The move. ``vector`` becomes the point before the retraction, and ``basis`` the one after it.
    step_size = max_update_norm / max(norm, clip_threshold)
    for j in range(columns):
        for i in range(rows):
            vector[j, i] = basis[j, i] = basis[j, i] - step_size * vector[j, i]
    gram, step_stats[_MOVE_NORM] = _overlap(vector, vector), 0
    if _polar_correction_(gram, terms) if terms else _qr_correction_(gram, least_pivot):
        _add_product_(basis, vector, gram)
        _write(direction, basis, is_column_major)
        for i in range(size):
            x[i], multiplier[i] = direction[i], direction[i] - x[i]
        step_stats[_MOVE_NORM] = np.sqrt(squares(0, size, multiplier))
    if average is not None:
        step_stats[_CHECKSUM] = np.float32(average_(0, size, average, x, average_weight))
    return sums


@exact
def _tangent_(entries: Entries, basis: Columns, is_column_major: int) -> Columns:
    """Project the entries on the tangent space, and return them as columns too."""
    columns, rows = basis.shape
    vector = _read(entries, rows, columns, is_column_major)
    overlap = _overlap(basis, vector)
    for i in range(columns):
        for j in range(i + 1):
            overlap[i, j] = overlap[j, i] = -0.5 * (overlap[i, j] + overlap[j, i])
    _add_product_(vector, basis, overlap)
    _write(entries, vector, is_column_major)
    return vector


@exact
def _read(entries: Entries, rows: int, columns: int, is_column_major: int) -> Columns:
    matrix = np.empty((columns, rows), type(entries[0]))
    if is_column_major:
        for j in range(columns):
            for i in range(rows):
                matrix[j, i] = entries[j * rows + i]
    else:
        for j in range(columns):
            for i in range(rows):
                matrix[j, i] = entries[i * columns + j]
    return matrix


@exact
def _write(entries: Entries, matrix: Columns, is_column_major: int) -> None:
    columns, rows = matrix.shape
    if is_column_major:
        for j in range(columns):
            for i in range(rows):
                entries[j * rows + i] = matrix[j, i]
    else:
        for i in range(rows):
            for j in range(columns):
                entries[i * columns + j] = matrix[j, i]


@summing
def _overlap(left: Columns, right: Columns) -> np.ndarray:
    """``left' right``. Three columns at a time share each entry that is loaded."""
    columns, rows = left.shape
    product, last = np.empty((columns, columns), left.dtype), columns - 1
    for a in range(0, columns, 3):
        b, c = min(a + 1, last), min(a + 2, last)
        for j in range(columns):
            first = second = third = type(left[0, 0])(0)
            for i in range(rows):
                first += left[a, i] * right[j, i]
                second += left[b, i] * right[j, i]
                third += left[c, i] * right[j, i]
            product[a, j], product[b, j], product[c, j] = first, second, third
    return product


@contracting
def _add_product_(target: Columns, basis: Columns, small: np.ndarray) -> None:
    """``target += basis small``. Four columns at a time share each entry that is stored."""
    columns, rows = basis.shape
    for j in range(columns):
        for k in range(0, columns - 3, 4):
            a, b, c, d = small[k, j], small[k + 1, j], small[k + 2, j], small[k + 3, j]
            for i in range(rows):
                half = target[j, i] + a * basis[k, i] + b * basis[k + 1, i]
                target[j, i] = half + c * basis[k + 2, i] + d * basis[k + 3, i]
        for k in range(columns - columns % 4, columns):
            a = small[k, j]
            for i in range(rows):
                target[j, i] += a * basis[k, i]


@exact
def _polar_correction_(gram: np.ndarray, terms: int) -> bool:
    """Turn ``I + E`` into ``(I + E)^(-1/2) - I``, by Horner's rule."""
    size = len(gram)
    excess, inner = np.empty_like(gram), np.empty_like(gram)
    for i in range(size):
        for j in range(size):
            excess[i, j], gram[i, j] = gram[i, j] - (i == j), 0
    for power in range(terms, 0, -1):
        for i in range(size):
            for j in range(size):
                inner[i, j], gram[i, j] = (0.5 / power - 1) * (gram[i, j] + (i == j)), 0
        _add_product_(gram, excess, inner)  # All of these are symmetric, and commute.
    return True


@exact
def _qr_correction_(gram: np.ndarray, least_pivot: Real) -> bool:
    """Turn ``R'R`` into ``R^-1 - I``. Return False if the move has made it nearly singular."""
    size = len(gram)
    factor = np.empty_like(gram)
    for j in range(size):
        for i in range(j + 1):
            rest = gram[i, j]
            for k in range(i):
                rest -= factor[k, i] * factor[k, j]
            factor[i, j] = np.sqrt(rest) if i == j else rest / factor[i, i]
        if not factor[j, j] > least_pivot:
            return False
    for j in range(size):
        for i in range(size - 1, -1, -1):
            rest = 1.0 if i == j else 0.0
            for k in range(i + 1, j + 1):
                rest -= factor[i, k] * gram[k, j]
            gram[i, j] = rest / factor[i, i]
        gram[j, j] -= 1
    return True
