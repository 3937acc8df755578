"""Three-index integrals (P|mu nu) over basis functions, fitted or exact, a block of P at a time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import numpy as np
from pyscf import gto
from pyscf.gto import moleintor

from lsrpa.integrals.compiled import three_centre
from lsrpa.integrals.compiled.shell_pairs import ShellPairs
from lsrpa.integrals.metric import Metric
from lsrpa.runtime.workspace import Workspace

#: Up to this many basis functions, libcint is done before the vectorised code is set up.
VECTORISE_ABOVE = 90


class Source(Protocol):
    nao: int
    naux: int
    metric: Metric | None  # None if the factors are orthonormal already

    def open(self, allowance: float) -> Reader:
        """A reader whose tables take less than `allowance` bytes."""


class Reader(Protocol):
    def __call__(self, rows: slice, workspace: Workspace) -> Iterator[np.ndarray]:
        """The symmetric matrices (nao, nao) for a range of P. Each overwrites the one before."""


def _triangle_index(nao: int) -> np.ndarray:
    index = np.zeros((nao, nao), dtype=np.uint32)
    index[np.tril_indices(nao)] = np.arange(nao * (nao + 1) // 2)
    return np.maximum(index, index.T)


def _unpacked(
    rows: Iterable[np.ndarray], index: np.ndarray, workspace: Workspace
) -> Iterator[np.ndarray]:
    matrix = workspace.get("matrix", index.shape)
    for row in rows:
        three_centre.gather(row, index.reshape(-1), matrix.reshape(-1))
        yield matrix


class CholeskySource:
    """Exact integrals, from Cholesky vectors (naux, nao(nao+1)/2)."""

    metric: Metric | None = None

    def __init__(self, vectors: np.ndarray, nao: int) -> None:
        self._vectors, self.nao, self.naux = np.ascontiguousarray(vectors), nao, len(vectors)

    def open(self, allowance: float) -> Reader:
        index = _triangle_index(self.nao)
        return lambda rows, workspace: _unpacked(self._vectors[rows], index, workspace)


class _Libcint:
    """The counterpart of `ThreeCentre`, for any basis."""

    def __init__(self, mol: Any, auxmol: Any) -> None:
        self.index, self.length = _triangle_index(mol.nao), mol.nao * (mol.nao + 1) // 2
        self._nbas, self._name = mol.nbas, mol._add_suffix("int3c2e")
        self._tables = gto.conc_env(
            mol._atm, mol._bas, mol._env, auxmol._atm, auxmol._bas, auxmol._env
        )
        self._optimiser = moleintor.make_cintopt(*self._tables, self._name)

    def compute(self, first: int, stop: int, out: np.ndarray) -> None:
        shells = (0, self._nbas, 0, self._nbas, self._nbas + first, self._nbas + stop)
        moleintor.getints3c(
            self._name, *self._tables, shells, aosym="s2ij", cintopt=self._optimiser, out=out
        )


class FittedSource:
    """Raw three-centre integrals. The metric is kept apart and never touches them here."""

    def __init__(self, mol: Any, auxmol: Any) -> None:
        metric = Metric(auxmol.intor("int2c2e", hermi=1))
        self.metric: Metric | None = metric
        self._mol, self._auxmol, self._kept = mol, auxmol, metric.kept
        self.nao, self.naux = mol.nao, len(metric.kept)

    def _engine(self, allowance: float) -> three_centre.ThreeCentre | _Libcint:
        if self.nao > VECTORISE_ABOVE and three_centre.supports(self._mol, self._auxmol):
            pairs = ShellPairs(self._mol)
            if pairs.memory() < allowance:
                return three_centre.ThreeCentre(pairs, self._auxmol)
        return _Libcint(self._mol, self._auxmol)

    def open(self, allowance: float) -> Reader:
        engine, edges = self._engine(allowance), self._auxmol.ao_loc_nr()

        def read(rows: slice, workspace: Workspace) -> Iterator[np.ndarray]:
            wanted = self._kept[rows]
            first, last = np.searchsorted(edges, wanted[[0, -1]], side="right") - 1
            block = workspace.get("block", (int(edges[last + 1] - edges[first]), engine.length))
            engine.compute(first, last + 1, block)
            return _unpacked((block[k] for k in wanted - edges[first]), engine.index, workspace)

        return read
