"""Three-centre Coulomb integrals over spherical functions, vectorised over shell pairs.

libcint takes one shell triple at a time, and would cost more than the rest of a large dRPA
calculation's integrals and transformation together. It remains the route for all else, and the
tests' check on this one.

With p the exponent of a product of basis functions, q that of an auxiliary primitive, and X the
vector between their centres, the notation is that of `hermite`:

    (ab|c) = 2 pi^(5/2) / (p q sqrt(p + q))  sum of  E^ab_tuv E^c_t'u'v' R^0_(t+t', u+u', v+v')
    R^n_000 = (-2 alpha)^n F_n(alpha X^2),   alpha = p q / (p + q)

Every innermost loop runs over the lanes k, and touches few arrays, so that Numba vectorises it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import gto

from lsrpa.integrals.compiled import hermite
from lsrpa.integrals.compiled.hermite import BOYS_LIMIT, BOYS_STEP
from lsrpa.integrals.compiled.shell_pairs import LANES, ShellPairs
from lsrpa.runtime.compiler import kernel

_compiled = kernel(fastmath=True, error_model="numpy")
#: Inlined, because a call with arrays costs as much as one of these short loops.
_inlined = kernel(inline="always", fastmath=True, error_model="numpy")

#: Rows of the work array `lanes`, after the three components of X.
_ARGUMENT = 3  # alpha X^2
_ALPHA = 4
_PREFACTOR = 5
_RATIO = 6  # of the asymptotes of successive R^n_000, but for a factor 2n - 1
_LANE_ROWS = 7


def supports(mol: Any, auxmol: Any) -> bool:
    """Whether `ThreeCentre` covers this molecule and its fitting basis."""
    if mol.cart or mol.omega:
        return False
    highest = mol._bas[:, gto.ANG_OF].max()
    highest_aux = auxmol._bas[:, gto.ANG_OF].max()
    return bool(highest <= hermite.HIGHEST_L and highest_aux <= hermite.HIGHEST_AUX_L)


@_inlined
def _measure(products: np.ndarray, primitive: np.ndarray, lanes: np.ndarray) -> None:
    """Fill `lanes` with X, the Boys function's argument, alpha and the prefactor."""
    count = lanes.shape[1]
    for axis in range(3):
        centre = primitive[axis]
        for k in range(count):
            lanes[axis, k] = products[axis, k] - centre
    q = primitive[3]
    weight = primitive[4]
    alpha = lanes[_ALPHA]
    prefactor = lanes[_PREFACTOR]
    for k in range(count):
        p = products[3, k]
        root = 1 / np.sqrt(p + q)
        alpha[k] = p * q * root * root
        prefactor[k] = weight * root
    x, y, z = lanes[0], lanes[1], lanes[2]
    argument = lanes[_ARGUMENT]
    for k in range(count):
        argument[k] = alpha[k] * (x[k] * x[k] + y[k] * y[k] + z[k] * z[k])


@_inlined
def _boys_far(highest_order: int, lanes: np.ndarray, work: np.ndarray) -> None:
    """R^n_000 in all lanes, from F_0 = sqrt(pi / 4T) and F_n = F_(n-1) (2n - 1) / 2T."""
    count = lanes.shape[1]
    argument = lanes[_ARGUMENT]
    alpha = lanes[_ALPHA]
    prefactor = lanes[_PREFACTOR]
    ratio = lanes[_RATIO]
    for k in range(count):
        inverse = 1 / max(argument[k], 1.0)  # finite in the lanes that `_boys_near` overwrites
        work[0, k] = prefactor[k] * np.sqrt(np.pi / 4 * inverse)
        ratio[k] = -alpha[k] * inverse
    for n in range(1, highest_order + 1):
        lower = work[n - 1]
        upper = work[n]
        for k in range(count):
            upper[k] = lower[k] * ratio[k] * (2 * n - 1)


@_inlined
def _boys_near(highest_order: int, table: np.ndarray, lanes: np.ndarray, work: np.ndarray) -> None:
    """R^n_000 in the lanes within the table, from F_n(T - d) = sum of F_(n+j)(T) d^j / j!."""
    argument = lanes[_ARGUMENT]
    alpha = lanes[_ALPHA]
    prefactor = lanes[_PREFACTOR]
    for k in range(lanes.shape[1]):
        if argument[k] < BOYS_LIMIT:
            node = int(argument[k] * (1 / BOYS_STEP) + 0.5)
            f = table[node]
            d = node * BOYS_STEP - argument[k]
            d2 = d * d / 2
            d3 = d2 * d / 3
            d4 = d2 * d2 / 6
            d5 = d4 * d / 5
            d6 = d3 * d3 / 20
            factor = prefactor[k]
            for n in range(highest_order + 1):
                tail = d3 * f[n + 3] + d4 * f[n + 4] + d5 * f[n + 5] + d6 * f[n + 6]
                work[n, k] = factor * (f[n] + d * f[n + 1] + d2 * f[n + 2] + tail)
                factor *= -2 * alpha[k]


@_compiled
def _start_recursion(
    products: np.ndarray,
    primitive: np.ndarray,
    highest_order: int,
    table: np.ndarray,
    lanes: np.ndarray,
    work: np.ndarray,
) -> None:
    """Put X in the first rows of `lanes`, and R^n_000 times the prefactor in those of `work`."""
    _measure(products, primitive, lanes)
    _boys_far(highest_order, lanes, work)
    _boys_near(highest_order, table, lanes, work)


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
    """Add the integrals of one class of shell pairs with auxiliary primitives of one l.

    The first four arguments are those of a `PairClass`, and `recursion`, `contraction` and
    `coefficients` those of a `Program`.

    Args:
        primitives: (n, 5) x, y, z, exponent and weight of each auxiliary primitive.
        functions: (n,) the first function in `out` that each adds to.
        sizes: la + lb + l, the Hermite functions of a pair, and 2l + 1.
        table: The Boys function.
        out: (functions, rows, LANES).
    """
    highest_order, nhermite, ncomponent = sizes
    count = geometry.shape[2]
    lanes = np.empty((_LANE_ROWS, count))
    work = np.empty((highest_order + 1 + len(recursion), count))
    field = np.empty((ncomponent * nhermite, count))
    for step in range(len(geometry)):
        weights = expansion[step]
        first_row = first_rows[step]
        for c in range(len(primitives)):
            _start_recursion(geometry[step], primitives[c], highest_order, table, lanes, work)

            # From R^n_000 to R^0_tuv.
            for n in range(len(recursion)):
                row = highest_order + 1 + n
                axis = recursion[n, 0]
                once = recursion[n, 1]
                twice = recursion[n, 2]
                factor = recursion[n, 3]
                for k in range(count):
                    work[row, k] = lanes[axis, k] * work[once, k] + factor * work[twice, k]

            # The sum with E^c: the field of each solid harmonic.
            field[:] = 0.0
            for n in range(len(contraction)):
                target = contraction[n, 0]
                source = contraction[n, 1]
                weight = coefficients[n]
                for k in range(count):
                    field[target, k] += weight * work[source, k]

            # The sum with E^ab.
            for m in range(ncomponent):
                integrals = out[functions[c] + m]
                for n in range(len(terms)):
                    target = first_row + terms[n, 0]
                    source = m * nhermite + terms[n, 1]
                    for k in range(count):
                        integrals[target, k] += weights[n, k] * field[source, k]


def _auxiliary_primitives(auxmol: Any) -> tuple[np.ndarray, np.ndarray]:
    """Every primitive of every contraction.

    Returns:
        (n, 5) x, y, z, exponent and weight; and (n, 3) shell, angular momentum and first function.
    """
    shell_starts = auxmol.ao_loc_nr()
    primitives = []
    labels = []
    for shell in range(auxmol.nbas):
        degree = auxmol.bas_angular(shell)
        centre = auxmol.bas_coord(shell)
        exponents = auxmol.bas_exp(shell)
        coefficients = auxmol._libcint_ctr_coeff(shell)
        for (primitive, contraction), coefficient in np.ndenumerate(coefficients):
            exponent = exponents[primitive]
            # The 1/q of the prefactor, and the (-2q)^-l that all of E^c has in common.
            weight = coefficient / exponent / (-2 * exponent) ** degree
            primitives.append((*centre, exponent, weight))
            labels.append((shell, degree, shell_starts[shell] + contraction * (2 * degree + 1)))
    return np.array(primitives), np.array(labels, dtype=np.int64)


class ThreeCentre:
    """(P|mu nu) for ranges of auxiliary shells. Several threads may compute at once.

    Args:
        pairs: The shell pairs of the basis, not yet built.
        auxmol: The PySCF molecule in the fitting basis.

    Attributes:
        length: The length of the row that holds the integrals of one P.
        index: (nao, nao) the place of each mu nu in that row.
    """

    def __init__(self, pairs: ShellPairs, auxmol: Any) -> None:
        pairs.build()
        self.length = pairs.rows * LANES
        self.index = pairs.index
        self._classes = pairs.classes
        self._shell_starts = auxmol.ao_loc_nr()
        self._primitives, labels = _auxiliary_primitives(auxmol)
        self._shells, self._degrees, self._functions = labels.T

    def compute(self, first: int, stop: int, out: np.ndarray) -> None:
        """Fill `out` (functions, length) for the auxiliary shells from `first` up to `stop`."""
        out[...] = 0
        in_range = (self._shells >= first) & (self._shells < stop)
        for degree in np.unique(self._degrees[in_range]).tolist():
            members = in_range & (self._degrees == degree)
            primitives = self._primitives[members]
            functions = self._functions[members] - self._shell_starts[first]
            for pairs in self._classes:
                program = hermite.program(pairs.degree, degree)
                nhermite = len(hermite.hermites(pairs.degree))
                _add_class(
                    pairs.first_rows,
                    pairs.geometry,
                    pairs.terms,
                    pairs.expansion,
                    primitives,
                    functions,
                    (pairs.degree + degree, nhermite, 2 * degree + 1),
                    program.recursion,
                    program.contraction,
                    program.coefficients,
                    hermite.boys_table(),
                    out.reshape(len(out), -1, LANES),
                )
