"""Gauss-Legendre rules mapped to the half line."""

from __future__ import annotations

import math

from scipy.special import roots_legendre

from quadrature.grid import Grid, check_range, check_size, measured_error, reachable

_LARGEST_SIZE = 512


def gauss_legendre_grid(npoints: int, lo: float, hi: float, *, scale: float | None = None) -> Grid:
    """The rule with ``w = scale * (1 + t) / (1 - t)`` at the Legendre roots ``t``.

    `scale` defaults to ``sqrt(lo * hi)``, which balances the errors at both ends of the range.
    """
    check_size(npoints)
    check_range(lo, hi)
    if scale is None:
        scale = math.sqrt(lo * hi)
    if not 0 < scale < math.inf:
        raise ValueError(f"scale must be positive and finite, not {scale}")
    roots, root_weights = roots_legendre(npoints)
    points = scale * (1 + roots) / (1 - roots)
    weights = 2 * scale * root_weights / (1 - roots) ** 2
    return Grid(points, weights, lo, hi, measured_error(points, weights, lo, hi))


def gauss_legendre_size(tol: float, lo: float, hi: float) -> int:
    """A size whose relative error is at most `tol`, or 512 if no smaller rule reaches it."""
    tol = reachable(tol)
    npoints = 2
    while npoints < _LARGEST_SIZE and gauss_legendre_grid(npoints, lo, hi).error > tol:
        npoints += max(2, npoints // 8)
    return min(npoints, _LARGEST_SIZE)
