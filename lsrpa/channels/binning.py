"""Group transitions into bins in which a short polynomial in w_L stands for the response.

In a bin, ``4 w_L / (w_L^2 + w^2)`` is interpolated in w_L at `rank` Chebyshev nodes. The bin then
costs `rank` matrix products, whatever the number of frequencies. Interpolation commutes with the
frequency integral, so to first order the energy error is that of interpolating ``1 / (w_L + x)``,
which is at most ``2 (h/2)^rank / (w_L + x)^(rank + 1)`` for a half-width h.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from lsrpa.channels.base import SINGLE_EPSILON
from lsrpa.channels.probes import Importance

_RANKS = np.arange(1, 9)
#: The fixed cost of one product, in transitions.
_OVERHEAD = 50
#: Covers the scatter of the probes.
_SAFETY = 1.5


@dataclass(frozen=True)
class Bin:
    start: int
    stop: int
    rank: int


@dataclass(frozen=True, eq=False)
class Binning:
    bins: list[Bin]  # in order; none crosses a panel's edge
    single: bool  # whether the terms beyond the first are small enough for single precision
    error: float  # bound on the energy error, in Eh


def expand(energies: np.ndarray, rank: int, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights (rank, transitions) and coefficients (rank, frequencies) for one bin.

    The response is ``weights.T @ coefficients``. The first row of weights is all ones.
    """
    centre, half = (energies[-1] + energies[0]) / 2, (energies[-1] - energies[0]) / 2
    angles = np.pi * (np.arange(rank) + 0.5) / rank
    nodes = (centre + half * np.cos(angles))[:, None]
    coefficients = np.cos(np.outer(np.arange(rank), angles)) @ (4 * nodes / (nodes**2 + frequencies**2))
    coefficients[1:] *= 2
    weights = chebyshev.chebvander((energies - centre) / (half or 1.0), rank - 1).T
    return weights, coefficients / rank


def _candidates(
    energies: np.ndarray, model: Importance, size: int, single: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Cost and error, each (bins, ranks), of the consecutive bins of `size` transitions."""
    starts = np.arange(0, len(energies), size)
    stops = np.minimum(starts + size, len(energies))
    lowest, half = energies[starts], (energies[stops - 1] - energies[starts]) / 2
    inverse = 1 / (lowest[:, None] + model.energies)
    term = np.add.reduceat(model.strengths, starts) * inverse
    rounding = SINGLE_EPSILON * half / lowest * model.cancellation[starts] * term.sum(axis=1)
    errors = np.empty((len(starts), len(_RANKS)))
    for k in range(len(_RANKS)):
        term *= inverse * (half / 2)[:, None]
        errors[:, k] = 2 * _SAFETY * term.sum(axis=1) + (rounding if single and k else 0)
    costs = np.outer(stops - starts + _OVERHEAD, (_RANKS + 1) / 2 if single else _RANKS)
    # In a wide bin the error would not stay first order.
    return np.where((half > 0.25 * lowest)[:, None], np.inf, costs), errors


def _cheapest(
    levels: list[tuple[np.ndarray, np.ndarray]], price: float
) -> tuple[float, float, list[np.ndarray]]:
    """Minimise cost + price * error over all ways to halve the panels.

    Returns the cost, the error and, for each level, the best rank of each bin or 0 to split it.
    """
    choices, totals = [], np.zeros((2, 0))
    for costs, errors in levels:
        rank, rows = np.argmin(costs + price * errors, axis=1), np.arange(len(costs))
        whole = np.array([costs[rows, rank], errors[rows, rank]])
        split = np.zeros(len(costs), dtype=bool)
        if choices:
            halves = np.add.reduceat(totals, 2 * rows, axis=1)
            split = halves[0] + price * halves[1] < whole[0] + price * whole[1]
            whole[:, split] = halves[:, split]
        choices.append(np.where(split, 0, rank + 1))
        totals = whole
    return float(totals[0].sum()), float(totals[1].sum()), choices


def _plan(
    energies: np.ndarray, width: int, model: Importance, tol: float, single: bool
) -> tuple[float, Binning]:
    count = len(energies)
    levels = [_candidates(energies, model, 2**k, single) for k in range(width.bit_length())]
    levels[0] = (levels[0][0][:, :1], levels[0][1][:, :1])  # one transition is exact at rank one
    low, high = math.log(count / tol) - 7, math.log(count / tol) + 7
    best = None
    for _ in range(6):
        middle = (low + high) / 2
        trial = _cheapest(levels, math.exp(middle))
        low, high, best = (low, middle, trial) if trial[1] <= tol else (middle, high, best)
    cost, error, choices = best or _cheapest(levels, math.exp(high))
    bins, todo = [], [(len(levels) - 1, k) for k in reversed(range(len(choices[-1])))]
    while todo:
        level, k = todo.pop()
        if rank := int(choices[level][k]):
            bins.append(Bin(k << level, min((k + 1) << level, count), rank))
        else:
            todo += [(level - 1, j) for j in (2 * k + 1, 2 * k) if j < len(choices[level - 1])]
    return cost, Binning(bins, single, error)


def plan_bins(energies: np.ndarray, width: int, model: Importance, tol: float) -> Binning:
    """The cheapest bins whose error bound is below `tol`. `width`, a power of two, is the panel's."""
    if not len(energies):
        return Binning([], False, 0.0)
    cost, binning = _plan(energies, width, model, tol, single=True)
    if cost < 3 * len(energies):  # double precision costs at least this much in practice
        return binning
    double_cost, double = _plan(energies, width, model, tol, single=False)
    return binning if cost < double_cost else double
