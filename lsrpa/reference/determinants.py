"""Operators on CI vectors (alpha strings, beta strings), in PySCF's string order and phases."""

from __future__ import annotations

import functools
import math

import numba
import numpy as np
from pyscf.fci import cistring
from scipy import sparse

from lsrpa.runtime.simd import LANES, sum_of_dots
from lsrpa.runtime.threads import parallel_map, thread_count

#: Up to this many strings, the one-spin Hamiltonian is faster as a dense matrix.
_DENSE_STRINGS = 4000


def string_count(norb: int, nelec: int) -> int:
    return math.comb(norb, nelec) if nelec >= 0 else 0


def occupations(norb: int, nelec: int) -> np.ndarray:
    """Zeros and ones, (strings, norb)."""
    strings = np.asarray(cistring.make_strings(range(norb), nelec), dtype=np.int64)
    return (strings[:, None] >> np.arange(norb)) & 1


def determinant_irreps(irreps: np.ndarray, nalpha: int, nbeta: int) -> np.ndarray:
    alpha, beta = (
        np.bitwise_xor.reduce(occupations(len(irreps), n) * irreps, axis=1).astype(np.uint8)
        for n in (nalpha, nbeta)
    )
    return alpha[:, None] ^ beta


@functools.lru_cache(maxsize=8)
def creators(norb: int, nelec: int) -> list[sparse.csr_array]:
    """For each orbital, its creation operator from strings of `nelec` to `nelec + 1` electrons."""
    shape = (string_count(norb, nelec + 1), string_count(norb, nelec))
    if 0 in shape:
        return [sparse.csr_array(shape)] * norb
    table = cistring.gen_cre_str_index(range(norb), nelec)  # (orbital, -, target, sign)
    operators = []
    for orbital in range(norb):
        source, link = np.nonzero(table[:, :, 0] == orbital)
        target, sign = table[source, link, 2:].T
        operators.append(sparse.csr_array((sign.astype(float), (target, source)), shape=shape))
    return operators


def spin_squared(ci: np.ndarray, norb: int, nalpha: int, nbeta: int) -> np.ndarray:
    """S^2 on a vector, as S- S+ + Sz (Sz + 1)."""
    pairs = list(zip(creators(norb, nalpha), creators(norb, nbeta - 1), strict=True))
    raised = sum(up @ ci @ down for up, down in pairs)
    sz = (nalpha - nbeta) / 2
    return sum(up.T @ raised @ down.T for up, down in pairs) + sz * (sz + 1) * ci


@numba.njit(cache=True, nogil=True)
def _one_spin_rows(
    links: np.ndarray, h: np.ndarray, eri: np.ndarray, start: int, out: np.ndarray
) -> None:
    """Rows of h_pq E_pq + (pq|rs) E_pq E_rs / 2 over the strings of one spin."""
    for row in range(len(out)):
        for k in range(links.shape[1]):
            pq, _, middle, sign = links[start + row, k]
            out[row, middle] += sign * h[pq]
            for m in range(links.shape[1]):
                rs, _, column, other_sign = links[middle, m]
                out[row, column] += 0.5 * sign * other_sign * eri[pq, rs]


@numba.njit(cache=True, nogil=True)
def _aligned_zeros(rows: int, columns: int) -> np.ndarray:
    buffer = np.zeros(rows * columns + LANES)
    start = (LANES - np.int64(buffer.ctypes.data) // 8 % LANES) % LANES
    return buffer[start : start + rows * columns].reshape(rows, columns)


@numba.njit(cache=True, nogil=True, fastmath=True)
def _add_opposite_spin(
    ci: np.ndarray,
    eri: np.ndarray,
    alpha_links: np.ndarray,
    beta_links: np.ndarray,
    beta_signs: np.ndarray,
    rows: np.ndarray,
    triangle: bool,
    out: np.ndarray,
) -> None:
    """Add (pq|rs) E^alpha_pq E^beta_rs ci to some rows, or their share of its lower triangle.

    `beta_links` is (strings, links, 2): rs and the string reached. For each row, the alpha links
    are laid out along the vector lanes, so that a beta link costs one short dot product.
    """
    nbeta, moves = ci.shape[1], np.sum(alpha_links[0, :, 2] != 0)
    width = (moves // LANES + 1) * LANES
    couplings, gathered = _aligned_zeros(len(eri), width), _aligned_zeros(nbeta, width)
    sources = np.empty(moves + 1, np.uint32)
    for row in rows:
        # All number operators lead back to this row, and share the first lane.
        count, sources[0], couplings[:, 0] = 1, row, 0.0
        for k in range(alpha_links.shape[1]):
            pq, _, source, sign = alpha_links[row, k]
            if source == row:
                for rs in range(len(eri)):
                    couplings[rs, 0] += eri[pq, rs]
            else:
                for rs in range(len(eri)):
                    couplings[rs, count] = sign * eri[pq, rs]
                sources[count] = source
                count += 1
        for column in range(nbeta):
            for k in range(len(sources)):
                gathered[column, k] = ci[sources[k], column]
        for column in range(row + 1 if triangle else nbeta):
            value: float = sum_of_dots(couplings, gathered, beta_links, beta_signs, column)  # type: ignore[call-arg]
            out[row, column] += value / 2 if triangle and column == row else value


class Hamiltonian:
    """The active Hamiltonian, less `shift`, on determinants with given electron counts."""

    def __init__(
        self, h1: np.ndarray, eri: np.ndarray, nalpha: int, nbeta: int, shift: float = 0.0
    ) -> None:
        norb = len(h1)
        self._eri, self._shift = np.array(eri, order="C"), shift
        self._pair = np.zeros((norb, norb), dtype=int)
        self._pair[np.tril_indices(norb)] = np.arange(len(eri))
        self._pair = np.maximum(self._pair, self._pair.T)
        self._h1, self._nelec = h1, (nalpha, nbeta)
        self._alpha_links, beta_links = (self._links(norb, n) for n in self._nelec)
        self._alpha = self._one_spin(self._alpha_links)
        self._beta = self._alpha if nalpha == nbeta else self._one_spin(beta_links)
        self._beta_links = np.ascontiguousarray(beta_links[:, :, ::2], dtype=np.uint32)
        self._beta_signs = np.ascontiguousarray(beta_links[:, :, 3], dtype=float)

    @staticmethod
    def _links(norb: int, nelec: int) -> np.ndarray:
        """Single replacements of each string: (packed pq, unused, target, sign)."""
        if nelec == 0:
            return np.zeros((1, 0, 4), dtype=np.int32)
        return np.ascontiguousarray(cistring.gen_linkstr_index_trilidx(range(norb), nelec))

    def _one_spin(self, links: np.ndarray) -> np.ndarray | sparse.csr_array:
        exchange = self._eri[self._pair[:, None, :], self._pair[None, :, :]].sum(axis=2)
        h = (self._h1 - exchange / 2)[np.tril_indices(len(self._h1))]
        count, blocks = len(links), []
        for start in range(0, count, 256):
            block = np.zeros((min(256, count - start), count))
            _one_spin_rows(links, h, self._eri, start, block)
            block[np.arange(len(block)), start + np.arange(len(block))] -= self._shift / 2
            blocks.append(block if count <= _DENSE_STRINGS else sparse.csr_array(block))
        return np.vstack(blocks) if count <= _DENSE_STRINGS else sparse.vstack(blocks, "csr")

    def __call__(self, ci: np.ndarray, parity: int = 0) -> np.ndarray:
        """H ci. It is cheaper if ci is known to equal `parity` times its transpose."""
        ci = np.array(ci, order="C", copy=None if ci.flags.writeable else True)
        out = self._alpha @ ci
        if min(self._nelec) > 0:
            tables = (self._eri, self._alpha_links, self._beta_links, self._beta_signs)
            step = thread_count() if ci.size > 20_000 else 1
            parallel_map(
                lambda rows: _add_opposite_spin(ci, *tables, rows, parity != 0, out),
                [np.arange(first, len(ci), step) for first in range(step)],
            )
        if parity:
            return out + out.T if parity > 0 else out - out.T
        out += ci @ self._beta
        return out

    def spin_free_diagonal(self) -> np.ndarray:
        """An approximate diagonal that depends on occupations alone, and so commutes with S^2."""
        own = self._pair.diagonal()
        coulomb, exchange = self._eri[np.ix_(own, own)], self._eri[self._pair, self._pair]
        between = coulomb - exchange / 2
        np.fill_diagonal(between, 0)
        alpha, beta = (occupations(len(own), n).astype(float) for n in self._nelec)
        one_a, one_b = (
            n @ self._h1.diagonal() + (n @ between * n).sum(1) / 2 for n in (alpha, beta)
        )
        return one_a[:, None] + one_b + alpha @ (between + np.diag(coulomb.diagonal())) @ beta.T
