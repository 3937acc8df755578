"""Operators on CI vectors (alpha strings, beta strings), in PySCF's string order and phases.

A string is the set of orbitals that the electrons of one spin occupy. A link is a replacement
E_pq = p+ q that takes one string to another, or to itself. A pair pq is packed, with p >= q.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from pyscf.fci import cistring
from scipy import sparse

from lsrpa.runtime.compiler import kernel
from lsrpa.runtime.simd import LANES, sum_of_dots
from lsrpa.runtime.threads import parallel_map, thread_count

#: Up to this many strings, the one-spin Hamiltonian is faster as a dense matrix.
_DENSE_STRINGS = 4000
#: Its rows are built this many at a time, so that a sparse one is never dense as a whole.
_ROWS_PER_BLOCK = 256
#: Up to this many determinants, a product is done before threads would have started.
_SERIAL_UP_TO = 20_000
#: The columns of PySCF's tables of links. In a table of creators, the first is the orbital.
_PAIR = 0
_TARGET = 2
_SIGN = 3


def string_count(norb: int, nelec: int) -> int:
    """The number of strings of `nelec` electrons in `norb` orbitals, which may be zero."""
    return math.comb(norb, nelec) if nelec >= 0 else 0


def occupations(norb: int, nelec: int) -> np.ndarray:
    """The occupation, zero or one, of each orbital in each string, as (strings, norb)."""
    strings = np.asarray(cistring.make_strings(range(norb), nelec), dtype=np.int64)
    return (strings[:, None] >> np.arange(norb)) & 1


def _string_irreps(irreps: np.ndarray, nelec: int) -> np.ndarray:
    occupied_irreps = occupations(len(irreps), nelec) * irreps
    return np.bitwise_xor.reduce(occupied_irreps, axis=1).astype(np.uint8)


def determinant_irreps(irreps: np.ndarray, nalpha: int, nbeta: int) -> np.ndarray:
    """The irrep of each determinant (alpha strings, beta strings), from the orbitals' `irreps`."""
    return _string_irreps(irreps, nalpha)[:, None] ^ _string_irreps(irreps, nbeta)


@functools.lru_cache(maxsize=8)
def creators(norb: int, nelec: int) -> list[sparse.csr_array]:
    """For each orbital, its creation operator (strings of `nelec` + 1, strings of `nelec`)."""
    shape = (string_count(norb, nelec + 1), string_count(norb, nelec))
    if 0 in shape:
        return [sparse.csr_array(shape)] * norb
    table = cistring.gen_cre_str_index(range(norb), nelec)
    operators = []
    for orbital in range(norb):
        source, link = np.nonzero(table[:, :, 0] == orbital)
        target = table[source, link, _TARGET]
        sign = table[source, link, _SIGN].astype(float)
        operators.append(sparse.csr_array((sign, (target, source)), shape=shape))
    return operators


def spin_squared(ci: np.ndarray, norb: int, nalpha: int, nbeta: int) -> np.ndarray:
    """S^2 times `ci` (alpha strings, beta strings), as S- S+ + Sz (Sz + 1)."""
    flips = list(zip(creators(norb, nalpha), creators(norb, nbeta - 1), strict=True))
    raised = sum(alpha @ ci @ beta for alpha, beta in flips)
    lowered = sum(alpha.T @ raised @ beta.T for alpha, beta in flips)
    sz = (nalpha - nbeta) / 2
    return lowered + sz * (sz + 1) * ci


def _links(norb: int, nelec: int) -> np.ndarray:
    """(strings, links, 4): the pair, an unused column, the string reached, and the sign."""
    if nelec == 0:
        return np.zeros((1, 0, 4), dtype=np.int32)
    return np.ascontiguousarray(cistring.gen_linkstr_index_trilidx(range(norb), nelec))


@kernel()
def _one_spin_rows(
    links: np.ndarray, h: np.ndarray, eri: np.ndarray, start: int, out: np.ndarray
) -> None:
    """Add h_pq E_pq + (pq|rs) E_pq E_rs / 2 to `out` (strings from `start`, all strings)."""
    for row in range(len(out)):
        for k in range(links.shape[1]):
            pq, _, middle, sign = links[start + row, k]
            out[row, middle] += sign * h[pq]
            for m in range(links.shape[1]):
                rs, _, column, other_sign = links[middle, m]
                out[row, column] += 0.5 * sign * other_sign * eri[pq, rs]


@kernel()
def aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """A matrix that starts on a multiple of the vector length, so that no load is split."""
    buffer = np.zeros(rows * columns + LANES)
    address = np.int64(buffer.ctypes.data) // buffer.itemsize
    start = -address % LANES
    return buffer[start : start + rows * columns].reshape(rows, columns)


@kernel(inline="always")
def _lay_out_links(
    links: np.ndarray, string: int, eri: np.ndarray, couplings: np.ndarray, sources: np.ndarray
) -> None:
    """Give each link of a string a lane: +-(pq|rs) in `couplings`, and its target in `sources`.

    All number operators lead back to the string itself, and share the first lane.
    """
    sources[0] = string
    couplings[:, 0] = 0.0
    lane = 1
    for k in range(links.shape[1]):
        pq, _, target, sign = links[string, k]
        if target == string:
            for rs in range(len(eri)):
                couplings[rs, 0] += eri[pq, rs]
        else:
            for rs in range(len(eri)):
                couplings[rs, lane] = sign * eri[pq, rs]
            sources[lane] = target
            lane += 1


@kernel(fastmath=True)
def _add_opposite_spin(
    ci: np.ndarray,
    eri: np.ndarray,
    alpha_links: np.ndarray,
    beta_links: np.ndarray,
    beta_signs: np.ndarray,
    triangle: bool,
    out: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Add (pq|rs) E^alpha_pq E^beta_rs ci to some `rows` of `out`.

    For each row, the alpha links are laid out along the vector lanes, so that a beta link costs
    one short dot product.

    Args:
        beta_links: (strings, links, 2) the pair rs and the string reached.
        beta_signs: (strings, links).
        triangle: Whether to add only the lower triangle, with half of its diagonal.
    """
    beta_strings = ci.shape[1]
    # Every string has as many links to other strings as the first, and a lane for its own.
    nlane = int(np.count_nonzero(alpha_links[0, :, _TARGET])) + 1
    width = (nlane + LANES - 1) // LANES * LANES
    couplings = aligned_zeros(len(eri), width)
    gathered = aligned_zeros(beta_strings, width)
    sources = np.empty(nlane, np.uint32)
    for row in rows:
        _lay_out_links(alpha_links, row, eri, couplings, sources)
        for column in range(beta_strings):
            for lane in range(len(sources)):
                gathered[column, lane] = ci[sources[lane], column]
        for column in range(row + 1 if triangle else beta_strings):
            value: float = sum_of_dots(couplings, gathered, beta_links, beta_signs, column)  # type: ignore[call-arg]
            if triangle and column == row:
                value /= 2
            out[row, column] += value


class Hamiltonian:
    """The active Hamiltonian of Eq. (33), on determinants with given electron counts.

    It is a matrix over the alpha strings, one over the beta strings, and their interaction.

    Args:
        h1: (n, n) the one-electron part, Eq. (36).
        eri: (pairs, pairs) the integrals (pq|rs).
        nalpha: The number of alpha electrons.
        nbeta: The number of beta electrons.
        shift: An energy to subtract.
    """

    def __init__(
        self, h1: np.ndarray, eri: np.ndarray, nalpha: int, nbeta: int, shift: float = 0.0
    ) -> None:
        norb = len(h1)
        self._h1 = h1
        self._eri = np.array(eri, order="C")
        self._nalpha = nalpha
        self._nbeta = nbeta
        self._shift = shift
        lower = np.zeros((norb, norb), dtype=int)
        lower[np.tril_indices(norb)] = np.arange(len(eri))
        self._pair = np.maximum(lower, lower.T)  # the packed index of pq

        self._alpha_links = _links(norb, nalpha)
        beta_links = _links(norb, nbeta)
        self._alpha = self._one_spin(self._alpha_links)
        self._beta = self._alpha if nalpha == nbeta else self._one_spin(beta_links)
        self._beta_links = np.ascontiguousarray(beta_links[:, :, [_PAIR, _TARGET]], dtype=np.uint32)
        self._beta_signs = np.ascontiguousarray(beta_links[:, :, _SIGN], dtype=float)

    def _one_spin(self, links: np.ndarray) -> np.ndarray | sparse.csr_array:
        """(strings, strings): the terms within one spin, less half of the shift."""
        # Writing p+ r+ s q as E_pq E_rs leaves the one-electron term -(pr|rq) / 2.
        exchange = self._eri[self._pair[:, None, :], self._pair[None, :, :]].sum(axis=2)
        h = (self._h1 - exchange / 2)[np.tril_indices(len(self._h1))]
        nstring = len(links)
        dense = nstring <= _DENSE_STRINGS
        blocks = []
        for start in range(0, nstring, _ROWS_PER_BLOCK):
            block = np.zeros((min(_ROWS_PER_BLOCK, nstring - start), nstring))
            _one_spin_rows(links, h, self._eri, start, block)
            rows = np.arange(len(block))
            block[rows, start + rows] -= self._shift / 2
            blocks.append(block if dense else sparse.csr_array(block))
        return np.vstack(blocks) if dense else sparse.vstack(blocks, "csr")

    def __call__(self, ci: np.ndarray, parity: int = 0) -> np.ndarray:
        """H times `ci`.

        Args:
            ci: (alpha strings, beta strings).
            parity: +1 or -1 if `ci` equals that times its transpose, which saves work; else 0.
        """
        ci = np.require(ci, requirements=["C", "WRITEABLE"])  # or Numba compiles another version
        out = self._alpha @ ci
        if self._nalpha > 0 and self._nbeta > 0:
            self._add_interaction(ci, out, triangle=parity != 0)
        if parity > 0:
            return out + out.T
        if parity < 0:
            return out - out.T
        out += ci @ self._beta
        return out

    def _add_interaction(self, ci: np.ndarray, out: np.ndarray, triangle: bool) -> None:
        tables = (self._eri, self._alpha_links, self._beta_links, self._beta_signs)
        add_to_rows = functools.partial(_add_opposite_spin, ci, *tables, triangle, out)
        threads = thread_count() if ci.size > _SERIAL_UP_TO else 1
        # The rows are dealt out in turn, because those of a triangle differ in length.
        parallel_map(add_to_rows, [np.arange(first, len(ci), threads) for first in range(threads)])

    def spin_free_diagonal(self) -> np.ndarray:
        """An approximate diagonal (alpha strings, beta strings).

        It depends on the orbitals' total occupations alone, and so commutes with S^2.
        """
        pp = self._pair.diagonal()
        coulomb = self._eri[np.ix_(pp, pp)]
        exchange = self._eri[self._pair, self._pair]
        between_orbitals = coulomb - exchange / 2
        np.fill_diagonal(between_orbitals, 0)
        within_orbitals = np.diag(coulomb.diagonal())

        def one_spin(occupied: np.ndarray) -> np.ndarray:
            repulsion = (occupied @ between_orbitals * occupied).sum(axis=1) / 2
            return occupied @ self._h1.diagonal() + repulsion

        alpha = occupations(len(pp), self._nalpha).astype(float)
        beta = occupations(len(pp), self._nbeta).astype(float)
        opposite_spins = between_orbitals + within_orbitals
        return one_spin(alpha)[:, None] + one_spin(beta) + alpha @ opposite_spins @ beta.T
