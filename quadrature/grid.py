"""The grid record, and the measured error of a rule."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral

import numpy as np

#: Relative rounding error of a rule's sum in double precision. No stated error is below it.
ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Grid:
    """A rule for the integral from zero to infinity.

    `error` is the largest relative error for ``1 / (w**2 + x**2)`` with ``lo <= x <= hi``.
    """

    points: np.ndarray  # (n,), ascending
    weights: np.ndarray  # (n,)
    lo: float
    hi: float
    error: float

    def __len__(self) -> int:
        return len(self.points)

    def error_over(self, lo: float, hi: float) -> float:
        """The largest relative error for ``lo <= x <= hi``, which may differ from the grid's."""
        if self.lo <= lo and hi <= self.hi:
            return self.error
        return measured_error(self.points, self.weights, lo, hi)


def check_range(lo: float, hi: float) -> None:
    if not 0 < lo <= hi < math.inf:
        raise ValueError(f"the range needs 0 < lo <= hi < inf, but lo={lo} and hi={hi}")


def check_size(npoints: int) -> None:
    if isinstance(npoints, bool) or not isinstance(npoints, Integral) or npoints < 1:
        raise ValueError(f"npoints must be a positive integer, not {npoints!r}")


def reachable(tol: float) -> float:
    """The relative tolerance `tol`, raised to what double precision can deliver."""
    if not tol > 0:
        raise ValueError(f"tol must be positive, not {tol}")
    return max(tol, 2 * ROUNDING)


def measured_error(points: np.ndarray, weights: np.ndarray, lo: float, hi: float) -> float:
    """The largest relative error of a rule, from a sample that resolves every oscillation."""
    check_range(lo, hi)
    x = np.geomspace(lo, hi, 32 * len(points) + 64)[:, None]
    error = (2 / np.pi) * (x / (x**2 + points**2)) @ weights - 1
    return 1.02 * float(np.abs(error).max()) + ROUNDING  # 2% for peaks between the samples
