"""LineGroup transitions into bins in which a few functions of w_L stand for the response.

In a bin, ``4 w_L / (w_L^2 + w^2)`` is fitted with a polynomial of `rank` terms in w_L, divided by
``(w_L + x0)^rank``. The bin then costs `rank` matrix products, whatever the number of frequencies.

The fit is linear, so it commutes with the frequency integral: to first order, the energy error is
that of fitting ``1 / (w_L + x)`` for the energies x of the other transitions. For a half-width h,
its relative size is at most ``2 [h |x - x0| / (2 (w_L + x0) (w_L + x))]^rank``. The fit is by least
squares, weighted with each transition's share of the energy. That leaves each bin's error without a
preferred sign, so the bins' bounds add in quadrature.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from lsrpa.methods.error_model.probes import Importance
from lsrpa.methods.protocol import SINGLE_EPSILON

_RANKS = np.arange(1, 9)
#: The fixed cost of one product, in transitions.
_OVERHEAD = 90
#: Covers the scatter of the probes, and the chance that several bins err the same way.
_SAFETY = 2.5
#: A probe stands for excitations from its own energy up to this multiple, screening included.
_PROBE_REACH = 2.5
#: Twice the largest share of its bound that the second-order rounding error was seen to reach.
_NOISE_SQUARED = 0.2


@dataclass(frozen=True)
class Bin:
    start: int
    stop: int
    rank: int


@dataclass(frozen=True, eq=False)
class Binning:
    bins: list[Bin]  # in order; none crosses a panel's edge
    single: bool  # whether the terms beyond the first are small enough for single precision
    error: float  # in Eh
    shares: np.ndarray  # (transitions,) of the energy
    pivot: float  # x0

    def expand(
        self, one: Bin, energies: np.ndarray, frequencies: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weights (rank, transitions) and coefficients (rank, frequencies) for one bin.

        The response is ``weights.T @ coefficients``. The first weights are positive, and the terms
        fall off, because they are orthogonal to all earlier ones.
        """
        w, shares = energies[one.start : one.stop, None], self.shares[one.start : one.stop, None]
        root = np.sqrt(shares / (shares.mean() + 1e-300) + 0.1)
        centre, half = (w[-1] + w[0]) / 2, (w[-1, 0] - w[0, 0]) / 2
        basis = chebyshev.chebvander((w[:, 0] - centre) / (half or 1.0), one.rank - 1)
        orthogonal = np.linalg.qr(
            basis * root * ((centre + self.pivot) / (w + self.pivot)) ** one.rank
        )[0]
        orthogonal[:, 0] = np.abs(orthogonal[:, 0])
        return (orthogonal / root).T, orthogonal.T @ (root * 4 * w / (w**2 + frequencies**2))


Level = tuple[np.ndarray, np.ndarray]  # cost and squared error, each (bins, ranks)


def _candidates(
    energies: np.ndarray, model: Importance, pivot: float, size: int, single: bool
) -> Level:
    """For the consecutive bins of `size` transitions. A rank of `size` is exact."""
    starts, ranks = np.arange(0, len(energies), size), _RANKS[:size]
    stops = np.minimum(starts + size, len(energies))
    lowest, half = energies[starts, None], (energies[stops - 1] - energies[starts])[:, None] / 2
    term = np.add.reduceat(model.strengths, starts) / (lowest + model.energies)
    ends = (model.energies, _PROBE_REACH * model.energies)
    ratio = (
        np.maximum(*(np.abs(x - pivot) / (lowest + x) for x in ends))
        * half
        / (2 * (lowest + pivot))
    )
    # Rounding noise N in the higher terms costs tr(V^-1 P V^-1 N), of either sign, and
    # tr(V^-1 N V^-1 N). The second has one sign, so such bins must add up linearly.
    noise = SINGLE_EPSILON * (half / lowest)[:, 0]
    squared = (noise * np.add.reduceat(model.exposure, starts)) ** 2 / lowest[:, 0]
    rounding = noise * model.cancellation[starts] * term.sum(axis=1)
    rounding += _NOISE_SQUARED * squared * math.sqrt(len(starts))
    errors = np.empty((len(starts), len(ranks)))
    for k, rank in enumerate(ranks):
        term *= ratio
        errors[:, k] = 2 * term.sum(axis=1) * (stops - starts > rank) + rounding * (
            single and k > 0
        )
    costs = np.outer(stops - starts + _OVERHEAD, 0.45 + 0.55 * ranks if single else ranks)
    # In a wide bin the error would not stay first order.
    return np.where(half > 0.2 * lowest, np.inf, costs), (_SAFETY * errors) ** 2


def _cheapest(levels: list[Level], price: float) -> tuple[float, float, list[np.ndarray]]:
    """Minimise cost + price * squared error over all ways to halve the panels.

    Returns the cost, the error and, for each level, the best rank of each bin or 0 to split it.
    """
    choices, totals = list[np.ndarray](), np.zeros((2, 0))
    for costs, errors in levels:
        rank, rows = np.argmin(costs + price * errors, axis=1), np.arange(len(costs))
        whole = np.array([costs[rows, rank], errors[rows, rank]])
        split = np.zeros(len(costs), dtype=bool)
        if choices:
            halves = np.add.reduceat(totals, 2 * rows, axis=1)
            split = halves[0] + price * halves[1] < whole[0] + price * whole[1]
            whole = np.where(split, halves, whole)
        choices.append(np.where(split, 0, rank + 1))
        totals = whole
    return float(totals[0].sum()), math.sqrt(totals[1].sum()), choices


def _plan(levels: list[Level], count: int, tol: float) -> tuple[float, float, list[Bin]]:
    """Search for the lowest price of error that meets `tol`."""
    low, high = math.log(count / tol**2) - 10, math.log(count / tol**2) + 6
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
    return cost, error, bins


def plan_bins(energies: np.ndarray, width: int, model: Importance, tol: float) -> Binning:
    """The cheapest bins whose error is below `tol`. `width`, a power of two, is the panel's."""
    count, parts = len(energies), model.strengths / (energies[:, None] + model.energies)
    if not count:
        return Binning([], False, 0.0, energies, 1.0)
    weights = parts.sum(axis=0) + 1e-300
    pivot = 1.5 * math.exp(np.average(np.log(model.energies + 0.05), weights=weights))
    plans = []
    for single in (True, False):
        levels = [
            _candidates(energies, model, pivot, 2**k, single) for k in range(width.bit_length())
        ]
        cost, error, bins = _plan(levels, count, tol)
        plans.append((cost, Binning(bins, single, error, parts.sum(axis=1), pivot)))
        if cost < 3 * count:  # double precision would cost more
            break
    return min(plans, key=lambda plan: plan[0])[1]
