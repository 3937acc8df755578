"""Three-index integrals (P|mu nu) over basis functions, fitted or exact, a block of P at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Protocol

import numba
import numpy as np
from pyscf import gto
from pyscf.gto import moleintor

from lsrpa.integrals.metric import Metric


class Source(Protocol):
    nao: int
    naux: int
    metric: Metric | None  # None if the factors are orthonormal already

    def matrices(self, rows: slice) -> Iterator[np.ndarray]:
        """The symmetric matrices (nao, nao) for a range of P. Each overwrites the one before."""


@numba.njit(cache=True, nogil=True)
def _unpack(triangle: np.ndarray, out: np.ndarray) -> None:
    """Fill a symmetric matrix from its lower triangle, in strips that stay in the cache."""
    size = len(out)
    for first in range(0, size, 16):
        last = min(first + 16, size)
        for row in range(first, last):
            start = row * (row + 1) // 2
            for column in range(row + 1):
                out[row, column] = triangle[start + column]
        for column in range(last):
            for row in range(max(first, column + 1), last):
                out[column, row] = out[row, column]


def _unpacked(triangles: np.ndarray, nao: int) -> Iterator[np.ndarray]:
    matrix = np.empty((nao, nao))
    for triangle in triangles:
        _unpack(triangle, matrix)
        yield matrix


class CholeskySource:
    """Exact integrals, from Cholesky vectors (naux, nao(nao+1)/2)."""

    metric: Metric | None = None

    def __init__(self, vectors: np.ndarray, nao: int) -> None:
        self._vectors, self.nao, self.naux = np.ascontiguousarray(vectors), nao, len(vectors)

    def matrices(self, rows: slice) -> Iterator[np.ndarray]:
        return _unpacked(self._vectors[rows], self.nao)


class FittedSource:
    """Raw three-centre integrals. The metric is kept apart and never touches them here."""

    def __init__(self, mol: Any, auxmol: Any) -> None:
        metric = Metric(auxmol.intor("int2c2e", hermi=1))
        self.metric: Metric | None = metric
        self._kept = metric.kept
        self.nao, self.naux = mol.nao, len(metric.kept)
        self._nbas, self._edges = mol.nbas, auxmol.ao_loc_nr()
        self._name = mol._add_suffix("int3c2e")
        self._tables = gto.conc_env(
            mol._atm, mol._bas, mol._env, auxmol._atm, auxmol._bas, auxmol._env
        )
        self._optimiser = moleintor.make_cintopt(*self._tables, self._name)

    def matrices(self, rows: slice) -> Iterator[np.ndarray]:
        wanted = self._kept[rows]
        first, last = np.searchsorted(self._edges, wanted[[0, -1]], side="right") - 1
        shells = (0, self._nbas, 0, self._nbas, self._nbas + first, self._nbas + last + 1)
        block = moleintor.getints3c(
            self._name, *self._tables, shells, aosym="s2ij", cintopt=self._optimiser
        ).T
        return _unpacked(block[wanted - self._edges[first]], self.nao)
