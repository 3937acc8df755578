"""Block Lanczos on the active Hamiltonian, with full reorthogonalisation and deflation.

The basis grows only in the directions that the energy still depends on. Each irrep has its own
basis, stored on its own determinants, and one product with H serves a vector of every irrep.
"""

from __future__ import annotations

import math

import numpy as np

from lsrpa.active.fci.sectors import Sector
from lsrpa.active.model import DEGENERATE, RitzBlock, Sensitivity, Spectrum
from lsrpa.reference.determinants import Hamiltonian, determinant_irreps
from lsrpa.reference.model import ActiveSpace
from lsrpa.runtime.context import Context
from lsrpa.runtime.scratch import PanelStore
from lsrpa.runtime.threads import parallel_map, thread_count

#: A direction with a smaller norm is rounding noise, or the last of the CI vector's error.
_DEFLATED = 3e-10
_MAX_STEPS = 200
#: Blocks of vectors in memory at once; earlier blocks may go to the scratch folder.
BLOCKS_HELD = 4


class _Packing:
    """The independent determinants of one irrep, as a vector with the full matrix's norm."""

    def __init__(self, members: np.ndarray, parity: int) -> None:
        if parity:
            members = np.tril(members, 0 if parity > 0 else -1)
        self.index = np.flatnonzero(members)
        on_diagonal = self.index % (len(members) + 1) == 0
        self._scale = np.where(on_diagonal, 1.0, math.sqrt(2)) if parity else np.ones(1)
        self._unscale = self._scale / 2 if parity else self._scale

    def pack(self, matrix: np.ndarray) -> np.ndarray:
        return matrix.take(self.index) * self._scale

    def scatter(self, vector: np.ndarray, matrix: np.ndarray) -> None:
        """Write into a triangle; with parity, adding the transpose completes the matrix."""
        matrix.reshape(-1)[self.index] = vector * self._unscale


class _Krylov:
    """The basis of one irrep: vectors that H has been applied to, and pending ones."""

    def __init__(
        self, starts: np.ndarray, to_residue: np.ndarray, irrep: int, store: PanelStore
    ) -> None:
        self._irrep, self._used = irrep, store
        self._fixed = len(store)  # the reference itself, to be projected out
        self.pending = np.zeros((0, starts.shape[1]))
        self._project(starts)
        overlaps, self.pending = self._orthonormalise(starts)
        self._start_residues = overlaps.T @ to_residue
        self._matrix = np.zeros((len(self.pending), 0))  # H: (used + pending, used)
        self.chosen = len(self.pending)  # the first pending vectors, which are used next

    def _project(self, vectors: np.ndarray) -> np.ndarray:
        """Remove the basis from `vectors`, in place, and return their overlaps with it."""
        overlaps = []
        for k in range(len(self._used) + 1):
            block = self._used[k] if k < len(self._used) else self.pending
            overlaps.append(vectors @ block.T)
            for start in range(0, vectors.shape[1] if len(block) else 0, 8192):
                vectors[:, start : start + 8192] -= overlaps[-1] @ block[:, start : start + 8192]
        return np.hstack(overlaps[self._fixed :])

    def _orthonormalise(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients and new orthonormal rows whose product is `vectors` (already projected)."""
        coefficients, clean = np.eye(len(vectors)), False
        while len(vectors):
            values, rotation = np.linalg.eigh(vectors @ vectors.T)
            if clean and values[0] > 0.01:
                root = np.sqrt(values)
                return coefficients @ rotation * root, (rotation / root).T @ vectors
            vectors, coefficients = rotation.T @ vectors, coefficients @ rotation
            norms = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
            keep = norms * np.linalg.norm(coefficients, axis=0) > _DEFLATED
            vectors = vectors if keep.all() else vectors[keep]
            vectors /= norms[keep, None]
            coefficients, clean = coefficients[:, keep] * norms[keep], True
            self._project(vectors)
        return coefficients, vectors

    def advance(self, images: np.ndarray) -> None:
        """Take H times the chosen vectors into the basis."""
        if not self.chosen:
            return
        overlaps = self._project(images)
        coefficients, new = self._orthonormalise(images)
        old = np.vstack([self._matrix, np.zeros((len(new), self._matrix.shape[1]))])
        self._matrix = np.hstack([old, np.hstack([overlaps, coefficients]).T])
        self._used.append(self.pending[: self.chosen])
        rest = self.pending[self.chosen :]
        self.pending, self.chosen = np.vstack([rest, new]) if len(rest) else new, 0

    def choose(self, rotation: np.ndarray, count: int) -> None:
        """Rotate the pending vectors, and mark the first `count` for the next step."""
        if count:
            used = self._matrix.shape[1]
            self.pending, self.chosen = rotation.T @ self.pending, count
            self._matrix[used:] = rotation.T @ self._matrix[used:]

    def ritz(self) -> RitzBlock:
        used = self._matrix.shape[1]
        poles, vectors = np.linalg.eigh(self._matrix[:used])
        residues = vectors[: len(self._start_residues)].T @ self._start_residues
        weight = (residues**2).sum(axis=1)
        # States of other spins leak in at the level of rounding, and may lie at or below zero.
        keep = weight > np.where(poles < 100 * DEGENERATE, 1e-11, 1e-16)
        spectrum = Spectrum(poles, residues, np.full(used, self._irrep)).select(keep)
        return RitzBlock(spectrum, self._matrix[used:] @ vectors[:, keep])


class Lanczos:
    """The growing bases of one sector."""

    def __init__(self, space: ActiveSpace, sector: Sector, context: Context) -> None:
        self._sector, self._context = sector, context
        self._hamiltonian = Hamiltonian(space.h1, space.eri, *sector.nelec, shift=space.energy)
        labels = determinant_irreps(space.irreps, *sector.nelec) ^ np.uint8(space.irrep)
        self._shape, self._large = labels.shape, labels.size > 5000
        self._packings = {
            g: _Packing(labels == g, sector.parity) for g in sorted(set(sector.irreps))
        }
        block = 8 * sum(len(self._packings[g].index) for g in sector.irreps)
        spare = context.budget.available() - BLOCKS_HELD * block - 48 * labels.size * thread_count()
        self._bases = {
            g: self._start(space, g, spare / len(self._packings)) for g in self._packings
        }

    def _start(self, space: ActiveSpace, irrep: int, allowance: float) -> _Krylov:
        sector, packing = self._sector, self._packings[irrep]
        operators = [
            op for op, g in zip(sector.operators, sector.irreps, strict=True) if g == irrep
        ]
        starts = np.empty((len(operators), len(packing.index)))
        to_residue = np.zeros((len(operators), sector.width))

        def fill(k: int) -> None:
            starts[k] = sum(c * packing.pack(sector.apply(index)) for index, c in operators[k])
            for index, coefficient in operators[k]:
                to_residue[k, index] = coefficient * sector.scale

        parallel_map(fill, range(len(operators)), worth_it=self._large)
        store = PanelStore(allowance, self._context.scratch)
        if sector.holds_reference and irrep == 0:
            store.append(packing.pack(space.ci)[None])
        return _Krylov(starts, to_residue, irrep, store)

    def step(self) -> list[RitzBlock]:
        """Apply H to the chosen vectors, and return the improved spectra."""
        parity, bases = self._sector.parity, self._bases
        images = {g: np.empty((b.chosen, b.pending.shape[1])) for g, b in bases.items()}

        def apply(k: int) -> None:
            irreps, matrix = [g for g in bases if k < bases[g].chosen], np.zeros(self._shape)
            for g in irreps:
                self._packings[g].scatter(bases[g].pending[k], matrix)
            image = self._hamiltonian(matrix + parity * matrix.T if parity else matrix, parity)
            for g in irreps:
                images[g][k] = self._packings[g].pack(image)
            bar.update()

        count = max(basis.chosen for basis in bases.values())
        with self._context.progress("active-space spectra", count) as bar:
            parallel_map(apply, range(count), worth_it=self._large)
        for g, basis in bases.items():
            basis.advance(images.pop(g))
        return [basis.ritz() for basis in bases.values()]

    def converge(self, sensitivity: Sensitivity, tol: float, settle: bool) -> list[RitzBlock]:
        """Deepen until the error is below `tol` and, if `settle`, no pole at zero can hide."""
        for _ in range(_MAX_STEPS):
            blocks = self.step()
            deficits = [block.deficit(sensitivity) for block in blocks]
            if sum(np.trace(deficit) for deficit in deficits) <= tol:
                deficits = [0 * deficit for deficit in deficits]
            if settle:
                lowest = [block.unsettled() for block in blocks]
                deficits = [d + tol * np.outer(v, v) for d, v in zip(deficits, lowest, strict=True)]
            solved = [np.linalg.eigh(deficit) for deficit in deficits]
            # Leave alone the weakest directions, which together hold 60% of the allowed error.
            ordered = np.sort(np.concatenate([values for values, _ in solved]))
            needed = ordered[np.cumsum(ordered) > 0.6 * tol]
            if not len(needed):
                break
            for basis, (values, rotation) in zip(self._bases.values(), solved, strict=True):
                basis.choose(rotation[:, ::-1], int((values >= needed[0]).sum()))
        return blocks
