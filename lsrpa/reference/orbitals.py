"""Choose the correlated orbitals, and make them canonical."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.data.elements import chemcore

from lsrpa.errors import InputError
from lsrpa.reference.model import Orbitals, OrbitalSet
from lsrpa.reference.symmetry import BrokenSymmetry, split_by_irrep


@dataclass(frozen=True, eq=False)
class Partition:
    """Columns of `mo_coeff` that are correlated, for one orbital set."""

    core: np.ndarray
    virtual: np.ndarray
    lowest_frozen: int  # canonical core orbitals still to be dropped from `core`
    nfrozen: int


def _listed(frozen: tuple[Any, ...], spin: int, nsets: int, nmo: int) -> list[int]:
    if frozen and isinstance(frozen[0], tuple):
        if nsets == 1:
            raise InputError("This reference has one set of orbitals: give `frozen` as one list.")
        frozen = frozen[spin]
    for index in frozen:
        if not -nmo <= index < nmo:
            raise InputError(f"frozen lists orbital {index}; the orbitals are 0 to {nmo - 1}.")
    return sorted({index % nmo for index in frozen})


def partition(mol: Any, roles: np.ndarray, frozen: Any) -> list[Partition]:
    """Apply `frozen` to `roles` (sets, nmo), which holds "c", "a" or "v" for each orbital.

    A count freezes the lowest canonical orbitals; a list freezes those very columns.
    """
    ncore = int((roles == "c").sum(axis=1).min())
    if frozen == "auto":
        if mol.natm == 0:
            raise InputError('frozen="auto" needs atoms. For a model Hamiltonian, give a count.')
        frozen = min(chemcore(mol), ncore)
    count = frozen if isinstance(frozen, int) else 0
    if count > ncore:
        beyond = "active" if (roles == "a").any() else "not doubly occupied"
        raise InputError(
            f"frozen={count} reaches orbitals that are {beyond}. Freeze at most {ncore}."
        )
    partitions = []
    for spin, role in enumerate(roles.copy()):
        listed = _listed(frozen, spin, len(roles), len(role)) if isinstance(frozen, tuple) else []
        for index in listed:
            if role[index] == "a":
                raise InputError(f"Orbital {index} is active: remove it from `frozen`.")
        role[listed] = "f"
        core, virtual = np.flatnonzero(role == "c"), np.flatnonzero(role == "v")
        partitions.append(Partition(core, virtual, count, count + len(listed)))
    return partitions


def canonical(
    coeff: np.ndarray, fock: np.ndarray, projectors: dict[int, np.ndarray], drop: int = 0
) -> Orbitals:
    """Diagonalise `fock` (n, n) over the orbitals `coeff`, and drop the `drop` lowest."""
    parts = split_by_irrep(coeff, projectors)
    if not projectors and np.count_nonzero(fock) == np.count_nonzero(fock.diagonal()):
        energies, irreps = fock.diagonal(), np.zeros(len(fock), dtype=int)
    else:
        solved = [np.linalg.eigh(part.T @ fock @ part) for part in parts.values()]
        energies = np.concatenate([values for values, _ in solved])
        rotation = np.hstack([p @ v for p, (_, v) in zip(parts.values(), solved, strict=True)])
        if not np.allclose(fock @ rotation, rotation * energies, rtol=0, atol=1e-6):
            raise BrokenSymmetry  # a field in the Hamiltonian, say
        irreps = np.repeat(list(parts), [part.shape[1] for part in parts.values()])
        coeff = coeff @ rotation
    keep = np.argsort(energies, kind="stable")[drop:]
    keep = keep[np.argsort(irreps[keep], kind="stable")]
    return Orbitals(coeff[:, keep], energies[keep], irreps[keep])


def orbital_set(
    coeff: np.ndarray, fock: np.ndarray, chosen: Partition, projectors: dict[int, np.ndarray]
) -> OrbitalSet:
    """Canonical core and virtual orbitals, from the Fock matrix in the basis `coeff`."""
    core, virtual = (
        canonical(coeff[:, columns], fock[np.ix_(columns, columns)], projectors, drop)
        for columns, drop in ((chosen.core, chosen.lowest_frozen), (chosen.virtual, 0))
    )
    return OrbitalSet(core, virtual)


def check_orthonormal(coeff: np.ndarray, overlap: np.ndarray) -> None:
    deviation = np.abs(coeff.swapaxes(-1, -2) @ overlap @ coeff - np.eye(coeff.shape[-1])).max()
    if deviation > 1e-6:
        raise InputError(
            f"The orbitals are not orthonormal (off by {deviation:.1e}): they belong to another "
            "geometry or basis. Run the reference again."
        )
