"""Three-centre Coulomb integrals over spherical functions, vectorised over shell pairs.

libcint takes one shell triple at a time, and would cost more than the rest of a large dRPA
calculation's integrals and transformation together. It remains the route for all else, and the
tests' check on this one.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from pyscf import gto

from lsrpa.integrals.compiled import hermite
from lsrpa.integrals.compiled.hermite import BOYS_LIMIT, BOYS_STEP
from lsrpa.integrals.compiled.shell_pairs import LANES, ShellPairs

_compiled = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


def supports(mol: Any, auxmol: Any) -> bool:
    plain = not mol.cart and not mol.omega
    highest, highest_aux = (m._bas[:, gto.ANG_OF].max() for m in (mol, auxmol))
    return bool(plain and highest <= hermite.HIGHEST_L and highest_aux <= hermite.HIGHEST_AUX_L)


@_compiled
def _start_recursion(
    products: np.ndarray,
    aux: np.ndarray,
    top: int,
    table: np.ndarray,
    lanes: np.ndarray,
    work: np.ndarray,
) -> None:
    """Put the distance in lanes[:3], and the scaled Boys function in work[: top + 1]."""
    x, y, z, exponent, coefficient = aux[0], aux[1], aux[2], aux[3], aux[4]
    dx, dy, dz, argument, reduced, prefactor, ratio = (
        lanes[0],
        lanes[1],
        lanes[2],
        lanes[3],
        lanes[4],
        lanes[5],
        lanes[6],
    )
    count = len(dx)
    for k in range(count):
        dx[k] = products[0, k] - x
    for k in range(count):
        dy[k] = products[1, k] - y
    for k in range(count):
        dz[k] = products[2, k] - z
    for k in range(count):
        root = 1 / np.sqrt(products[3, k] + exponent)
        reduced[k], prefactor[k] = products[3, k] * exponent * root * root, coefficient * root
    for k in range(count):
        argument[k] = reduced[k] * (dx[k] * dx[k] + dy[k] * dy[k] + dz[k] * dz[k])
    for k in range(count):
        inverse = 1 / max(argument[k], 1.0)
        work[0, k], ratio[k] = prefactor[k] * np.sqrt(np.pi / 4 * inverse), -reduced[k] * inverse
    for n in range(1, top + 1):
        lower, upper = work[n - 1], work[n]
        for k in range(count):
            upper[k] = lower[k] * ratio[k] * (2 * n - 1)
    for k in range(count):
        if argument[k] < BOYS_LIMIT:
            node = int(argument[k] * (1 / BOYS_STEP) + 0.5)
            d, factor, f = node * BOYS_STEP - argument[k], prefactor[k], table[node]
            d2 = d * d / 2
            d3, d4 = d2 * d / 3, d2 * d2 / 6
            d5, d6 = d4 * d / 5, d3 * d3 / 20
            for n in range(top + 1):
                tail = d3 * f[n + 3] + d4 * f[n + 4] + d5 * f[n + 5] + d6 * f[n + 6]
                work[n, k] = factor * (f[n] + d * f[n + 1] + d2 * f[n + 2] + tail)
                factor *= -2 * reduced[k]


@_compiled
def _add_class(
    first_rows: np.ndarray,
    geometry: np.ndarray,
    terms: np.ndarray,
    expansion: np.ndarray,
    primitives: np.ndarray,
    functions: np.ndarray,
    sizes: tuple[int, int, int],
    recursion: np.ndarray,
    contraction: np.ndarray,
    coefficients: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the integrals of one class of shell pairs with auxiliary primitives of one l."""
    top, nhermite, ncomponent = sizes
    count = geometry.shape[2]
    lanes, work = np.empty((7, count)), np.empty((top + 1 + len(recursion), count))
    field = np.empty((ncomponent * nhermite, count))
    for step in range(len(geometry)):
        weights, base = expansion[step], first_rows[step]
        for c in range(len(primitives)):
            _start_recursion(geometry[step], primitives[c], top, table, lanes, work)
            for n in range(len(recursion)):
                axis, once, twice, factor = (
                    recursion[n, 0],
                    recursion[n, 1],
                    recursion[n, 2],
                    recursion[n, 3],
                )
                for k in range(count):
                    work[top + 1 + n, k] = lanes[axis, k] * work[once, k] + factor * work[twice, k]
            field[:] = 0.0
            for n in range(len(contraction)):
                target, source, weight = contraction[n, 0], contraction[n, 1], coefficients[n]
                for k in range(count):
                    field[target, k] += weight * work[source, k]
            for m in range(ncomponent):
                block = out[functions[c] + m]
                for n in range(len(terms)):
                    row, h = base + terms[n, 0], m * nhermite + terms[n, 1]
                    for k in range(count):
                        block[row, k] += weights[n, k] * field[h, k]


@_compiled
def gather(values: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    """out = values[index], for flat arrays."""
    for k in range(len(index)):
        out[k] = values[index[k]]


class ThreeCentre:
    def __init__(self, pairs: ShellPairs, auxmol: Any) -> None:
        pairs.build()
        self.index, self.length, self._pairs = pairs.index, pairs.rows * LANES, pairs
        edges, rows = auxmol.ao_loc_nr(), []
        for shell in range(auxmol.nbas):
            degree, centre = auxmol.bas_angular(shell), auxmol.bas_coord(shell)
            for (p, c), coefficient in np.ndenumerate(auxmol._libcint_ctr_coeff(shell)):
                exponent = auxmol.bas_exp(shell)[p]
                weight = coefficient / exponent / (-2 * exponent) ** degree
                rows.append(
                    (*centre, exponent, weight, shell, degree, edges[shell] + c * (2 * degree + 1))
                )
        table = np.array(rows)
        self._primitives, self._edges = table[:, :5].copy(), edges
        self._shells, self._degrees, self._functions = table[:, 5:].astype(np.int64).T

    def compute(self, first: int, stop: int, out: np.ndarray) -> None:
        """Fill `out` (functions, length) for the auxiliary shells from `first` up to `stop`."""
        out[...] = 0
        chosen = (self._shells >= first) & (self._shells < stop)
        for degree in np.unique(self._degrees[chosen]).tolist():
            members = chosen & (self._degrees == degree)
            aux = self._primitives[members], self._functions[members] - self._edges[first]
            for pairs in self._pairs.classes:
                steps = hermite.program(pairs.degree, degree)
                sizes = (pairs.degree + degree, len(hermite.hermites(pairs.degree)), 2 * degree + 1)
                _add_class(
                    pairs.first_row + pairs.groups * pairs.rows,
                    pairs.geometry,
                    pairs.terms,
                    pairs.expansion,
                    *aux,
                    sizes,
                    steps.recursion,
                    steps.contraction,
                    steps.coefficients,
                    hermite.boys_table(),
                    out.reshape(len(out), -1, LANES),
                )
