"""Determinants of matrices near the unit matrix. All arrays are column-major lower triangles."""

from __future__ import annotations

import numba
import numpy as np


@numba.njit(cache=True, nogil=True)
def _scale_columns(columns: np.ndarray, scale: np.ndarray, floor: float, out: np.ndarray) -> None:
    for j in range(len(scale)):
        source, factors, target = columns[j, j + 1 :], scale[j + 1 :], out[j, j + 1 :]
        out[j, j], own = 1, scale[j]
        for i in range(len(source)):
            target[i] = (source[i] * factors[i] * own + floor) - floor


def scale_to_unit(matrix: np.ndarray, shift: float, out: np.ndarray) -> None:
    """Write matrix + shift, scaled from both sides to a unit diagonal, into `out`."""
    # Adding and removing the floor flushes tiny elements, whose products would be slow subnormals.
    floor = 1e4 if out.dtype == np.float32 else 0.0
    _scale_columns(matrix.T, (matrix.diagonal() + shift) ** -0.5, floor, out.T)


@numba.njit(cache=True, nogil=True)
def _removed(columns: np.ndarray, diagonal: np.ndarray, reciprocals: np.ndarray) -> np.ndarray:
    """What the factorisation took from each pivot, less the bias of any rounded `reciprocals`."""
    plain, unbiased = np.zeros(len(columns)), np.zeros(len(columns))
    for j in range(len(columns)):
        weight = reciprocals[j] ** -2 / (1 + diagonal[j] - plain[j]) if len(reciprocals) else 1.0
        column, first, second = columns[j, j + 1 :], plain[j + 1 :], unbiased[j + 1 :]
        for i in range(len(column)):
            square = np.float64(column[i]) ** 2
            first[i] += square
            second[i] += weight * square
    return unbiased


def unit_log_determinant(factor: np.ndarray, diagonal: np.ndarray) -> float:
    """ln det(1 + X) - tr X, from diag X and the Cholesky factor of 1 + X.

    The pivots are rebuilt from the off-diagonal part, so a small X keeps its relative accuracy.
    In single precision, the rounding of the pivot that scaled each column is taken out.
    """
    rounded = 1 / factor.diagonal() if factor.dtype == np.float32 else np.zeros(0)
    removed = _removed(factor.T, diagonal, rounded.astype(float))
    return float(np.sum(np.log1p(diagonal - removed) - diagonal))
