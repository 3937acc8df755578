"""Exact integrals as a tight Cholesky decomposition: (pq|rs) = sum over P of L_P,pq L_P,rs."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import ao2mo
from pyscf.gto import moleintor
from scipy.linalg import lapack

from lsrpa.errors import InputError
from lsrpa.reference.model import Interaction
from lsrpa.runtime.memory import Budget

#: No integral is off by more than this, in Eh.
THRESHOLD = 1e-12
#: Up to this many orbital pairs, the whole matrix of integrals is formed.
_DENSE_PAIRS = 2000
_COLUMNS_PER_PASS = 400


def expected_rank(nao: int) -> int:
    return min(nao * (nao + 1) // 2, 24 * nao)


def working_memory(nao: int, tabulated: bool) -> float:
    """Bytes needed at the peak of `decompose`."""
    npair = nao * (nao + 1) // 2
    if tabulated or npair <= _DENSE_PAIRS:
        return 8.0 * 4 * npair**2
    return 8.0 * npair * (2 * expected_rank(nao) + 4 * _COLUMNS_PER_PASS)


def _pivoted(matrix: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
    """Rows (rank, n) whose Gram matrix is `matrix`, and the pivots in order."""
    if matrix.diagonal().max() <= threshold:
        return np.zeros((0, len(matrix))), np.zeros(0, dtype=int)
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=threshold)
    vectors = np.empty((rank, len(matrix)))
    vectors[:, pivots - 1] = np.triu(factor[:rank])
    return vectors, pivots[:rank] - 1


def _from_table(eri: np.ndarray, nao: int) -> np.ndarray:
    if eri.size == nao**4:
        whole = eri.reshape((nao,) * 4)
        swapped = (whole.swapaxes(0, 1), whole.transpose(2, 3, 0, 1))
        if not all(np.allclose(whole, other, rtol=0, atol=1e-9) for other in swapped):
            raise InputError(
                "The two-electron integrals lack the 8-fold symmetry of real orbitals."
            )
    matrix = ao2mo.restore(4, np.asarray(eri, dtype=float), nao).reshape(nao * (nao + 1) // 2, -1)
    vectors, _ = _pivoted(matrix, THRESHOLD)
    if np.abs(vectors.T @ vectors - matrix).max() > 100 * THRESHOLD:
        # A table printed to few digits is slightly indefinite, which pivoting would amplify.
        values, modes = np.linalg.eigh(matrix)
        if values[0] < -1e-6:
            raise InputError(
                f"The two-electron interaction is attractive in part (eigenvalue {values[0]:.1e} "
                "Eh). Only repulsive interactions can be factorised: check the integrals' order."
            )
        vectors = (modes[:, values > THRESHOLD] * np.sqrt(values[values > THRESHOLD])).T
    return vectors if len(vectors) else np.zeros((1, len(matrix)))


class _ShellPairs:
    """Columns of the matrix of integrals, a shell pair at a time."""

    def __init__(self, mol: Any) -> None:
        self._mol, self._name = mol, mol._add_suffix("int2e")
        self._optimiser = moleintor.make_cintopt(mol._atm, mol._bas, mol._env, self._name)
        shell = np.repeat(np.arange(mol.nbas), np.diff(mol.ao_loc_nr()))
        self._rows, self._columns = np.tril_indices(mol.nao)
        self.owner = shell[self._rows] * mol.nbas + shell[self._columns]
        self._offset = np.arange(mol.nao) - mol.ao_loc_nr()[shell]

    def _integrals(self, shells: tuple[int, ...], aosym: str) -> np.ndarray:
        mol = self._mol
        return moleintor.getints(
            self._name, mol._atm, mol._bas, mol._env, shells, aosym=aosym, cintopt=self._optimiser
        )

    def _locate(self, pair: int) -> tuple[tuple[int, ...], np.ndarray, np.ndarray, np.ndarray]:
        i, j = divmod(int(pair), self._mol.nbas)
        members = np.flatnonzero(self.owner == pair)
        p, q = self._offset[self._rows[members]], self._offset[self._columns[members]]
        return (i, i + 1, j, j + 1), members, p, q

    def diagonal(self) -> np.ndarray:
        values = np.empty(len(self.owner))
        for pair in np.unique(self.owner):
            shells, members, p, q = self._locate(pair)
            values[members] = self._integrals(shells * 2, "s1")[p, q, p, q]
        return values

    def columns(self, pair: int) -> tuple[np.ndarray, np.ndarray]:
        """The pair's orbital pairs, and their integrals (members, npair)."""
        shells, members, p, q = self._locate(pair)
        return members, self._integrals(shells + (0, self._mol.nbas) * 2, "s2kl")[p, q]


def _from_basis(mol: Any, budget: Budget) -> np.ndarray:
    """Integral-direct: each pass takes the shell pairs with the largest remaining diagonal."""
    pairs = _ShellPairs(mol)
    remainder, found = pairs.diagonal(), list[np.ndarray]()
    while remainder.max() > THRESHOLD:
        budget.require(8 * len(remainder) * 4 * _COLUMNS_PER_PASS, "The exact integrals")
        floor, open_ = max(THRESHOLD, 1e-3 * remainder.max()), remainder.copy()
        batch: list[tuple[np.ndarray, np.ndarray]] = []
        while open_.max() > floor and sum(len(m) for m, _ in batch) < _COLUMNS_PER_PASS:
            batch.append(pairs.columns(pairs.owner[open_.argmax()]))
            open_[batch[-1][0]] = 0
        members, columns = (np.concatenate(part) for part in zip(*batch, strict=True))
        for vectors in found:
            columns -= vectors[:, members].T @ vectors
        remainder[members] = columns[np.arange(len(members)), members]
        small, pivots = _pivoted(columns[:, members], floor)
        if len(pivots):
            found.append(np.linalg.solve(small[:, pivots].T, columns[pivots]))
            remainder -= np.einsum("pi,pi->i", found[-1], found[-1])
    return np.concatenate(found)


def decompose(interaction: Interaction, budget: Budget) -> np.ndarray:
    """Cholesky vectors (rank, nao(nao+1)/2) over the lower triangle of basis-function pairs."""
    nao = interaction.nao
    if interaction.eri is not None:
        return _from_table(interaction.eri, nao)
    if nao * (nao + 1) // 2 <= _DENSE_PAIRS:
        return _from_table(interaction.mol.intor("int2e", aosym="s8"), nao)
    return _from_basis(interaction.mol, budget)
