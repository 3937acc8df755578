"""Two-particle states in small families, and matrices assembled family by family.

A family's states are combinations of the orbital pairs of two slices. Any matrix element is
computed over orbitals first, so that its cost does not grow with the number of poles.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lsrpa.active.model import Spectrum
from lsrpa.methods.states.lines import LineGroup, Lines, ParticlesAndHoles
from lsrpa.runtime.threads import parallel_map


@dataclass(frozen=True, eq=False)
class StateFamily:
    first: slice
    second: slice
    energies: np.ndarray  # (states,) zeroth order
    irrep: int
    project: Callable[[np.ndarray], np.ndarray]  # (first, second, any) -> (states, any)
    within_active: bool = False

    def __len__(self) -> int:
        return len(self.energies)


#: Integrals between two families, for each matrix wanted, as [first, second, first', second'].
Kernel = Callable[[StateFamily, StateFamily], Sequence[np.ndarray]]


def _product(first: LineGroup, second: LineGroup) -> StateFamily:
    def project(tensor: np.ndarray) -> np.ndarray:
        if first.residues is not None:
            tensor = np.tensordot(first.residues, tensor, axes=1)
        if second.residues is not None:
            tensor = second.residues @ np.ascontiguousarray(tensor)
        return tensor.reshape(-1, tensor.shape[2])

    energies = (first.energies[:, None] + second.energies).ravel()
    return StateFamily(
        first.orbitals, second.orbitals, energies, first.irrep ^ second.irrep, project
    )


def _triangle(group: LineGroup, singlet: bool) -> StateFamily:
    """A group paired with itself. An orbital paired with itself has a further 1/sqrt 2."""
    p, q = np.tril_indices(len(group.energies), 0 if singlet else -1)
    scale = np.where(p == q, math.sqrt(0.5), 1.0)[:, None]
    energies = group.energies[p] + group.energies[q]
    return StateFamily(
        group.orbitals, group.orbitals, energies, 0, lambda tensor: tensor[p, q] * scale
    )


def _within_active(spectrum: Spectrum, active: slice, scale: float) -> list[StateFamily]:
    def family(irrep: int) -> StateFamily:
        poles = spectrum.select(spectrum.irreps == irrep)

        def project(tensor: np.ndarray) -> np.ndarray:
            return scale * poles.residues @ tensor.reshape(-1, tensor.shape[2])

        return StateFamily(active, active, poles.poles, irrep, project, within_active=True)

    return [family(irrep) for irrep in np.unique(spectrum.irreps).tolist()]


def _one_is_inactive(first: LineGroup, second: LineGroup) -> bool:
    return first.residues is None or second.residues is None


def particle_hole_families(frame: ParticlesAndHoles, neutral: Spectrum | None) -> list[StateFamily]:
    """The first slice holds the particle, the second the hole."""
    pairs = itertools.product(frame.particles.groups(), frame.holes.groups())
    families = [_product(*pair) for pair in pairs if _one_is_inactive(*pair)]
    return families + (_within_active(neutral, frame.factors.active, 1.0) if neutral else [])


def pair_families(lines: Lines, two_electron: Spectrum, singlet: bool) -> list[StateFamily]:
    """Particle pairs or hole pairs, normalised for the kernel (pr|qs) +- (ps|qr)."""
    groups = lines.groups()
    families = [_triangle(group, singlet) for group in groups if group.residues is None]
    pairs = itertools.combinations(groups, 2)
    families += [
        _product(second, first) for first, second in pairs if _one_is_inactive(first, second)
    ]
    families += _within_active(two_electron, lines.active, math.sqrt(0.5))
    return [family for family in families if len(family)]


def of_irrep(families: list[StateFamily], irrep: int) -> list[StateFamily]:
    return [family for family in families if family.irrep == irrep]


def energies_of(families: Sequence[StateFamily]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(family.energies for family in families)])


def places(families: Sequence[StateFamily]) -> list[slice]:
    edges = [0, *itertools.accumulate(len(family) for family in families)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def assemble(
    rows: Sequence[StateFamily],
    columns: Sequence[StateFamily] | None,
    kernel: Kernel,
    count: int = 1,
    dtype: type = float,
) -> list[np.ndarray]:
    """The `count` matrices of a kernel. Without `columns` they are symmetric, over `rows`.

    Elements between two families within the active space are zero: that interaction is part of
    the zeroth order.
    """
    symmetric, columns = columns is None, rows if columns is None else columns
    row_places, column_places = places(rows), places(columns)
    shape = (sum(map(len, rows)), sum(map(len, columns)))
    matrices: list[np.ndarray] = [np.zeros(shape, dtype=dtype) for _ in range(count)]

    def fill(pair: tuple[int, int]) -> None:
        left, right = rows[pair[0]], columns[pair[1]]
        if left.within_active and right.within_active:
            return
        for matrix, tensor in zip(matrices, kernel(left, right), strict=True):
            half = left.project(tensor.reshape(*tensor.shape[:2], -1))
            block = right.project(half.T.reshape(*tensor.shape[2:], -1)).T
            matrix[row_places[pair[0]], column_places[pair[1]]] = block
            if symmetric:
                matrix[row_places[pair[1]], column_places[pair[0]]] = block.T

    pairs = [(i, j) for i in range(len(rows)) for j in range(i + 1 if symmetric else len(columns))]
    parallel_map(fill, pairs, worth_it=shape[0] * shape[1] > 20_000)
    return matrices


def strips(families: list[StateFamily], height: int = 512) -> list[tuple[slice, slice]]:
    """Runs of families with about `height` states: (range of families, range of states)."""
    runs, first, where = [], 0, places(families)
    for k, place in enumerate(where):
        if place.stop - where[first].start >= height or k == len(where) - 1:
            runs.append((slice(first, k + 1), slice(where[first].start, place.stop)))
            first = k + 1
    return runs
