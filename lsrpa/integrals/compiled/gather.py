"""Reorder an array by a table of places."""

from __future__ import annotations

import numpy as np

from lsrpa.runtime.compiler import kernel


@kernel()
def gather(values: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    """``out[:] = values[index]``, for flat arrays and an unsigned index. No bounds are checked."""
    for k in range(len(index)):
        out[k] = values[index[k]]
