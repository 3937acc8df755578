"""Zolotarev's rule: the smallest worst-case relative error, in closed form.

With ``m = 1 - (lo/hi)**2``, ``K = K(m)`` and ``u_j = (j + 1/2) K / n``, the points are
``lo * sc(u_j)`` and the weights are ``K / n`` times the derivative of that map.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ellipk, ellipkm1

from quadrature.grid import ROUNDING, Grid, check_range, check_size, reachable


def _ratio(lo: float, hi: float) -> float:
    """lo/hi, held below one, where the elliptic functions degenerate."""
    check_range(lo, hi)
    return min(lo / hi, 1 - 1e-6)


def _decay_per_point(ratio: float) -> float:
    """The error falls by ``exp(-decay)`` per point; this is at least ``pi**2 / ln(4 hi/lo)``."""
    return float(2 * np.pi * ellipk(ratio**2) / ellipkm1(ratio**2))


def _jacobi_sc(npoints: int, ratio: float) -> np.ndarray:
    """``sc(u_j)``, by Landen steps on the complementary modulus `ratio`.

    SciPy's ``ellipj`` takes ``m`` itself, and so loses the small ratios to rounding.
    """
    u = (np.arange((npoints + 1) // 2) + 0.5) * ellipkm1(ratio**2) / npoints
    moduli = [ratio]
    while moduli[-1] > 1e-17 * ratio:
        moduli.append((moduli[-1] / (1 + math.sqrt(1 - moduli[-1] ** 2))) ** 2)
    sc = np.sinh(u / math.prod(1 + k for k in moduli[1:]))
    for k in reversed(moduli[1:]):
        sc = (1 + k) * sc / (1 - k * sc**2)
    # The upper half is the mirror image: w_j * w_(n-1-j) = lo * hi.
    return np.concatenate([sc, 1 / (ratio * sc[: npoints // 2][::-1])])


def minimax_grid(npoints: int, lo: float, hi: float) -> Grid:
    """The minimax rule. Its error is about ``4 exp(-pi**2 npoints / ln(4 hi/lo))``."""
    check_size(npoints)
    ratio = _ratio(lo, hi)
    sc = _jacobi_sc(npoints, ratio)
    weights = lo * ellipkm1(ratio**2) / npoints * np.hypot(1, sc) * np.hypot(1, ratio * sc)
    error = 4 / math.expm1(min(npoints * _decay_per_point(ratio), 700.0))
    return Grid(lo * sc, weights, lo, hi, error + ROUNDING)


def minimax_size(tol: float, lo: float, hi: float) -> int:
    """The smallest size whose relative error is at most `tol` (but no less than 2e-14)."""
    decay = math.log1p(4 / (reachable(tol) - ROUNDING))
    return max(1, math.ceil(decay / _decay_per_point(_ratio(lo, hi))))


def interpolation_matrix(npoints: int, lo: float, hi: float, targets: np.ndarray) -> np.ndarray:
    """The matrix (targets, npoints) that carries values on a minimax grid to other frequencies.

    It interpolates rationally in ``w**2``, with Zolotarev's poles. Its relative error on the family
    is about that of a minimax rule with half as many points.
    """
    ratio = _ratio(lo, hi)
    check_size(npoints)
    sc = _jacobi_sc(npoints, ratio)
    nodes = sc**2
    poles = ((1 / ratio**2 + nodes) / (1 + nodes))[::-1]
    at = (np.asarray(targets, dtype=float)[:, None] / lo) ** 2
    matrix = np.empty((len(at), npoints))
    for j, node in enumerate(nodes):
        others = np.arange(npoints) != j
        factors = (node + poles) / (at + poles)
        factors[:, others] *= (at - nodes[others]) / (node - nodes[others])
        matrix[:, j] = factors.prod(axis=1)
    return matrix
