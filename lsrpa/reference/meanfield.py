"""Hartree-Fock and Kohn-Sham references. Open shells get semicanonical orbitals for each spin."""

from __future__ import annotations

from typing import Any

import numpy as np

from lsrpa.errors import InputError
from lsrpa.reference import fock, symmetry
from lsrpa.reference.model import ActiveSpace, Interaction, Reference
from lsrpa.reference.objects import kind_of
from lsrpa.reference.orbitals import Partition, check_orthonormal, orbital_set

#: Largest occupied-virtual Fock element, in Eh, of orbitals that count as self-consistent.
_LARGEST_GRADIENT = 5e-3


def spin_occupations(mf: Any) -> np.ndarray:
    """Occupations (sets, nmo): one set for a restricted closed shell, else alpha and beta."""
    occupations, kind = np.asarray(mf.mo_occ, dtype=float), kind_of(mf)
    whole = occupations.round()
    allowed = (0, 1, 2) if kind.startswith("RO") else (0, 2) if kind[0] == "R" else (0, 1)
    if np.abs(occupations - whole).max() > 1e-8 or not np.isin(whole, allowed).all():
        raise InputError(
            "The reference has fractional occupations, for which RPA is not defined here. "
            "Run it without smearing or frac_occ, or put those orbitals in a CASSCF active space."
        )
    if kind.startswith("RO"):
        return np.array([whole > 0, whole > 1], dtype=float)
    return np.atleast_2d(whole)


def _check_self_consistent(kind: str, matrices: np.ndarray, occupations: np.ndarray) -> None:
    gradient = matrices * (occupations[:, :, None] - occupations[:, None, :]) / occupations.max()
    largest = np.abs(gradient.sum(axis=0) / 2 if kind.startswith("RO") else gradient).max()
    if largest > _LARGEST_GRADIENT:
        raise InputError(
            f"The orbitals do not solve this object's {kind} equations (gradient {largest:.1e} "
            "Eh): they were changed, or come from another functional or Hamiltonian. Run the "
            "reference again, or set allow_unconverged=True to use them as they are."
        )


def mean_field_reference(
    mf: Any, interaction: Interaction, partitions: list[Partition], allow_unconverged: bool
) -> Reference:
    """The reference of a detached SCF object."""
    kind, occupations, overlap = kind_of(mf), spin_occupations(mf), mf.get_ovlp()
    coeff = np.asarray(mf.mo_coeff)
    check_orthonormal(coeff, overlap)
    coeff = np.array(np.broadcast_to(coeff, (len(occupations), *coeff.shape[-2:])))
    field = None
    if not kind.startswith("RO"):
        field = fock.stored_if_valid(mf, interaction, coeff, occupations)
    field = field or fock.rebuild(mf, coeff, occupations)
    if not allow_unconverged:
        _check_self_consistent(kind, field.fock, occupations)

    def build(projectors: dict[int, np.ndarray]) -> Reference:
        spins = zip(coeff, field.fock, partitions, strict=True)
        sets = tuple(orbital_set(*spin, projectors) for spin in spins)
        return Reference(field.energy, sets, ActiveSpace.empty(interaction.nao))

    try:
        return build(symmetry.irrep_projectors(mf.mol, overlap) if interaction.mol else {})
    except symmetry.BrokenSymmetry:
        return build({})
