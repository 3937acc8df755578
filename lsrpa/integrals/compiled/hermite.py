"""Tables for the McMurchie-Davidson scheme (J. Comput. Phys. 26, 218, 1978).

A product of two Gaussians is a sum of Hermite Gaussians ``tuv`` with coefficients E, and a solid
harmonic auxiliary function is a sum of those of its own degree alone. The Coulomb integral of two
Hermite Gaussians is an element R of a recursion that starts from the Boys function.
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from pyscf import gto
from scipy.special import gamma, gammainc

#: The Boys function is tabulated in these steps up to here, and asymptotic beyond.
BOYS_STEP, BOYS_LIMIT = 0.05, 48.0
#: Highest angular momentum of a basis function and of an auxiliary function.
HIGHEST_L, HIGHEST_AUX_L = 4, 6

Powers = tuple[int, ...]


def monomials(degree: int) -> list[Powers]:
    """Cartesian powers of one degree, in libcint's order."""
    return [
        (x, y, degree - x - y) for x in range(degree, -1, -1) for y in range(degree - x, -1, -1)
    ]


def hermites(degree: int) -> list[Powers]:
    return [powers for d in range(degree + 1) for powers in monomials(d)]


@functools.cache
def boys_table() -> np.ndarray:
    """F_n(T) as (T, n), with the orders that a Taylor step needs beyond the highest."""
    t = np.maximum(np.arange(round(BOYS_LIMIT / BOYS_STEP) + 2) * BOYS_STEP, 1e-9)[:, None]
    a = np.arange(2 * HIGHEST_L + HIGHEST_AUX_L + 8) + 0.5
    table = gamma(a) * gammainc(a, t) / (2 * t**a)
    table[0] = 1 / (2 * a)
    return table


@dataclass(frozen=True, eq=False)
class Program:
    """Row operations that take the Boys function, in rows 0 to L, to an auxiliary shell's field."""

    recursion: np.ndarray  # (n, 4): axis, row once lower, row twice lower, its factor; row L+1+n
    contraction: np.ndarray  # (n, 2): target m * hermites + h, and source row
    coefficients: np.ndarray  # (n,)


@functools.cache
def program(pair_degree: int, aux_l: int) -> Program:
    top = pair_degree + aux_l
    rows: dict[tuple[int, Powers], int] = {(n, (0, 0, 0)): n for n in range(top + 1)}
    recursion: list[tuple[int, int, int, int]] = []

    def row(n: int, powers: Powers) -> int:
        """R^n_t = X R^(n+1)_(t-1) + (t - 1) R^(n+1)_(t-2), along the shortest axis."""
        if (n, powers) not in rows:
            axis = min((k for k in range(3) if powers[k]), key=powers.__getitem__)
            once, twice = (tuple(p - d * (k == axis) for k, p in enumerate(powers)) for d in (1, 2))
            step = (axis, row(n + 1, once), row(n + 1, twice) if once[axis] else 0, once[axis])
            recursion.append(step)
            rows[n, powers] = len(rows)
        return rows[n, powers]

    harmonics, pairs = gto.cart2sph(aux_l), hermites(pair_degree)
    terms = [
        (m * len(pairs) + h, row(0, tuple(map(sum, zip(pair, own, strict=True)))), harmonics[c, m])
        for m, (h, pair) in itertools.product(range(2 * aux_l + 1), enumerate(pairs))
        for c, own in enumerate(monomials(aux_l))
        if abs(harmonics[c, m]) > 1e-14
    ]
    table = np.array(terms)
    steps = np.array(recursion, dtype=np.int64).reshape(-1, 4)
    return Program(steps, table[:, :2].astype(np.int64), table[:, 2].copy())


@functools.cache
def _expansion(la: int, lb: int) -> tuple[np.ndarray, list[list[tuple[float, Powers, Powers]]]]:
    """The (ma, mb, hermite) whose E can differ from zero, and the Cartesian terms of each."""
    ca, cb = gto.cart2sph(la), gto.cart2sph(lb)
    terms: dict[Powers, list[tuple[float, Powers, Powers]]] = {}
    index = {powers: h for h, powers in enumerate(hermites(la + lb))}
    for (i, ma), (j, mb) in itertools.product(
        *(np.argwhere(np.abs(c) > 1e-14).tolist() for c in (ca, cb))
    ):
        a, b = monomials(la)[i], monomials(lb)[j]
        for powers in itertools.product(*(range(x + y + 1) for x, y in zip(a, b, strict=True))):
            terms.setdefault((ma, mb, index[powers]), []).append((ca[i, ma] * cb[j, mb], a, b))
    return np.array(sorted(terms)), [terms[key] for key in sorted(terms)]


def expansion_size(la: int, lb: int) -> int:
    return len(_expansion(la, lb)[0])


def pair_expansion(
    la: int, lb: int, exponent: np.ndarray, to_a: np.ndarray, to_b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Labels (n, 3) as (ma, mb, hermite), and E (n, pairs) without the Gaussian prefactor.

    `to_a` and `to_b` (3, pairs) are the product's centre, seen from the two atoms.
    """
    one = np.zeros((la + 1, lb + 1, la + lb + 1, *to_a.shape))  # [i, j, t, axis, pair]
    one[0, 0, 0] = 1
    for i, j in list(itertools.product(range(la + 1), range(lb + 1)))[1:]:
        before, offset = (one[i, j - 1], to_b) if j else (one[i - 1, 0], to_a)
        one[i, j] = offset * before
        one[i, j, 1:] += before[:-1] / (2 * exponent)
        one[i, j, :-1] += np.arange(1, la + lb + 1)[:, None, None] * before[1:]
    labels, terms = _expansion(la, lb)
    values, powers = np.zeros((len(labels), len(exponent))), hermites(la + lb)
    for value, (_, _, h), products in zip(values, labels, terms, strict=True):
        t, u, v = powers[h]
        for weight, a, b in products:
            value += weight * one[a[0], b[0], t, 0] * one[a[1], b[1], u, 1] * one[a[2], b[2], v, 2]
    return labels, values
