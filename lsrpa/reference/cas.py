"""CASSCF and CASCI references, with Dyall's Hamiltonian as the zeroth order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.fci import direct_spin1
from pyscf.fci.addons import _unpack_nelec

from lsrpa.errors import InputError
from lsrpa.reference import symmetry
from lsrpa.reference.active_integrals import active_integrals
from lsrpa.reference.determinants import Hamiltonian, determinant_irreps, string_count
from lsrpa.reference.eigenstate import purify_spin, tighten
from lsrpa.reference.model import ActiveSpace, Interaction, Reference
from lsrpa.reference.objects import density
from lsrpa.reference.orbitals import Partition, check_orthonormal, orbital_set

#: An active occupation this close to 0 or 2 draws a warning.
_NEARLY_INACTIVE = 1e-4


@dataclass(frozen=True, eq=False)
class State:
    """One root of a CAS object, as the object holds it."""

    ci: np.ndarray  # (alpha strings, beta strings)
    nelec: tuple[int, int]
    energy: float


def _solver_of(mc: Any, root: int) -> Any:
    """The CI solver that made `root`: mixed state averages have one for each spin or irrep."""
    for solver in getattr(mc.fcisolver, "fcisolvers", ()):
        if root < solver.nroots:
            return solver
        root -= solver.nroots
    return mc.fcisolver


def choose_state(mc: Any, root: int | None) -> State:
    """The state that `root` picks. An object with several needs an explicit choice."""
    several = isinstance(mc.ci, list | tuple)
    vectors = list(mc.ci) if several else [mc.ci]
    if root is None and len(vectors) > 1:
        raise InputError(
            f"The reference holds {len(vectors)} states. Choose one with root=0 to "
            f"root={len(vectors) - 1}."
        )
    root = root or 0
    if root >= len(vectors):
        raise InputError(
            f"root={root}, but the reference holds {len(vectors)} state(s), counted from 0."
        )
    spin = getattr(_solver_of(mc, root), "spin", None)
    nalpha, nbeta = _unpack_nelec(mc.nelecas if spin is None else sum(mc.nelecas), spin)
    ci = vectors[root]
    if np.size(ci) != string_count(mc.ncas, nalpha) * string_count(mc.ncas, nbeta):
        nalpha, nbeta = mc.nelecas  # an explicit (alpha, beta) pair overrides the solver's spin
    shape = (string_count(mc.ncas, nalpha), string_count(mc.ncas, nbeta))
    whole = isinstance(ci, np.ndarray) and ci.size == shape[0] * shape[1]
    if not whole or hasattr(ci, "_strs") or np.iscomplexobj(ci):
        raise InputError(
            f"The CI solver {type(mc.fcisolver).__name__} does not give a real vector over all "
            "determinants. Use PySCF's FCI solver: selected CI and DMRG are not supported."
        )
    energies = np.ravel(getattr(mc, "e_states", mc.e_tot) if several else mc.e_tot)
    return State(np.asarray(ci).reshape(shape), (int(nalpha), int(nbeta)), float(energies[root]))


def _state_irrep(ci: np.ndarray, irreps: np.ndarray, nelec: tuple[int, int]) -> int:
    weights = np.bincount(determinant_irreps(irreps, *nelec).ravel(), (ci**2).ravel())
    if weights.max() < 1 - symmetry.PURITY:
        raise symmetry.BrokenSymmetry
    return int(weights.argmax())


def _occupation_notes(occupations: np.ndarray) -> tuple[str, ...]:
    nearest = occupations[np.argmin(np.minimum(occupations, 2 - occupations))]
    if min(nearest, 2 - nearest) > _NEARLY_INACTIVE:
        return ()
    return (
        f"An active orbital has occupation {abs(nearest):.6f}, so the energy may depend on an "
        "arbitrary rotation between it and the inactive orbitals. Take it out of the active space.",
    )


def cas_reference(
    mc: Any, interaction: Interaction, chosen: Partition, state: State, allow_unconverged: bool
) -> Reference:
    """The reference of a detached CAS object, from that object's own Hamiltonian."""
    coeff, overlap, norb = np.asarray(mc.mo_coeff), mc._scf.get_ovlp(), mc.ncas
    check_orthonormal(coeff, overlap)
    core, active = coeff[:, : mc.ncore], coeff[:, mc.ncore : mc.ncore + norb]
    hcore, core_dm = mc.get_hcore(), density(core, np.full(mc.ncore, 2.0))
    core_fock = hcore + (mc.get_veff(mc.mol, core_dm) if mc.ncore else 0)
    core_energy = mc.energy_nuc() + np.sum(core_dm * (hcore + core_fock)) / 2
    h1 = active.T @ core_fock @ active
    eri = active_integrals(mc, active)

    ci, spin = purify_spin(state.ci, norb, *state.nelec)
    ci, energy = tighten(Hamiltonian(h1, eri, *state.nelec), ci)
    total = float(core_energy + energy)
    if abs(total - state.energy) > 2e-5 and not allow_unconverged:
        raise InputError(
            f"The orbitals and CI vector give {total:.6f} Eh, but the object's energy is "
            f"{state.energy:.6f} Eh. They were changed after the run, or the object is not plain "
            "CASSCF or CASCI. Run it again, or set allow_unconverged=True to use them as they are."
        )
    occupations, natural = np.linalg.eigh(direct_spin1.make_rdm1(ci, norb, state.nelec))
    active_dm = density(active @ natural, occupations.clip(min=0))
    fock = coeff.T @ (core_fock + mc.get_veff(mc.mol, active_dm)) @ coeff

    def build(projectors: dict[int, np.ndarray]) -> Reference:
        irreps = symmetry.label(active, projectors)
        if np.abs(h1[irreps[:, None] != irreps]).max(initial=0) > 1e-9:
            raise symmetry.BrokenSymmetry
        irrep = _state_irrep(ci, irreps, state.nelec)
        space = ActiveSpace(active, irreps, h1, eri, *state.nelec, ci, energy, spin, irrep)
        sets = (orbital_set(coeff, fock, chosen, projectors),)
        return Reference(total, sets, space, _occupation_notes(occupations))

    try:
        return build(symmetry.irrep_projectors(mc.mol, overlap) if interaction.mol else {})
    except symmetry.BrokenSymmetry:
        return build({})
