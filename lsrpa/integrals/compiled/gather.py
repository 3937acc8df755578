"""Reorder an array by a table of places."""

from __future__ import annotations

import numpy as np

from lsrpa.runtime import vectors
from lsrpa.runtime.compiler import kernel


@kernel()
def gather(values: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    """``out[:] = values[index]``, for flat arrays and an unsigned index. No bounds are checked."""
    for k in range(len(index)):
        out[k] = values[index[k]]


@kernel()
def gather_symmetric(values: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    """As `gather`, for a square `index` and a symmetric result, half of which is mirrored."""
    vectors.prefetch(values, 0, len(values))  # in order, which is faster than as they are needed
    size = len(index)
    row_starts = np.arange(size) * size
    for first in range(0, size, vectors.TILE):
        stop = min(first + vectors.TILE, size)
        for row in range(first, stop):
            for column in range(stop):
                out[row, column] = values[index[row, column]]
        vectors.transpose(out, row_starts[first:stop], first, out, first, size)
