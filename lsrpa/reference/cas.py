"""CASSCF and CASCI references, with Dyall's Hamiltonian, Eqs. (31)-(36), as the zeroth order."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

import numpy as np
from pyscf.fci import direct_spin1

from lsrpa.errors import InputError, option
from lsrpa.reference import symmetry
from lsrpa.reference.active_integrals import active_integrals
from lsrpa.reference.determinants import Hamiltonian, determinant_irreps
from lsrpa.reference.eigenstate import purify_spin, tighten
from lsrpa.reference.model import ActiveSpace, Interaction, Reference
from lsrpa.reference.objects import density
from lsrpa.reference.orbitals import Partition, check_orthonormal, orbital_set
from lsrpa.reference.states import State

#: An active occupation this close to 0 or 2 draws a warning.
_NEARLY_INACTIVE = 1e-4
#: Converging the CI vector tightly moves the energy of a finished run by less than this, in Eh.
_SAME_ENERGY = 2e-5
#: An element of h_eff between irreps above this, in Eh, breaks the symmetry.
_LARGEST_COUPLING = 1e-9


def _core_field(mc: Any, core: np.ndarray) -> tuple[np.ndarray, float]:
    """The AO operator of Eq. (36) for the orbitals `core`, and the energy of core and nuclei."""
    hcore = mc.get_hcore()
    if not mc.ncore:
        return hcore, mc.energy_nuc()
    core_density = density(core, np.full(mc.ncore, 2.0))
    core_fock = hcore + mc.get_veff(mc.mol, core_density)
    return core_fock, mc.energy_nuc() + np.sum(core_density * (hcore + core_fock)) / 2


def _solve_active_space(
    mc: Any, coeff: np.ndarray, core_fock: np.ndarray, state: State
) -> ActiveSpace:
    """Eq. (33) over the orbitals `coeff`, with its eigenstate next to `state`. No irreps yet."""
    nalpha, nbeta = state.nelec
    h1 = coeff.T @ core_fock @ coeff  # Eq. (36)
    eri = active_integrals(mc, coeff)
    ci, spin = purify_spin(state.ci, mc.ncas, nalpha, nbeta)
    ci, energy = tighten(Hamiltonian(h1, eri, nalpha, nbeta), ci)
    irreps = np.zeros(mc.ncas, dtype=int)
    return ActiveSpace(coeff, irreps, h1, eri, nalpha, nbeta, ci, energy, spin, irrep=0)


def _check_energy(rebuilt: float, reported: float) -> None:
    if abs(rebuilt - reported) > _SAME_ENERGY:
        raise InputError(
            f"The orbitals and CI vector give {rebuilt:.6f} Eh, but the object's energy is "
            f"{reported:.6f} Eh. They were changed after the run, or the object is not plain "
            f"CASSCF or CASCI. Run it again, or set {option('allow_unconverged', True)} to use "
            "them as they are."
        )


def natural_orbitals(active: ActiveSpace) -> tuple[np.ndarray, np.ndarray]:
    """The natural occupations (n,) in rising order, and the orbitals' coefficients (nao, n)."""
    rdm1 = direct_spin1.make_rdm1(active.ci, len(active), (active.nalpha, active.nbeta))
    occupations, rotation = np.linalg.eigh(rdm1)
    return occupations, active.coeff @ rotation


def _occupation_notes(occupations: np.ndarray) -> tuple[str, ...]:
    distances = np.minimum(occupations, 2 - occupations)
    if distances.min() > _NEARLY_INACTIVE:
        return ()
    nearest = occupations[distances.argmin()]
    return (
        f"An active orbital has occupation {abs(nearest):.6f}, so the energy may depend on an "
        "arbitrary rotation between it and the inactive orbitals. Take it out of the active space.",
    )


def _with_irreps(active: ActiveSpace, projectors: symmetry.Projectors) -> ActiveSpace:
    """The active space, with the irreps of its orbitals and of its state."""
    irreps = symmetry.label(active.coeff, projectors)
    between_irreps = active.h1[irreps[:, None] != irreps]
    if np.abs(between_irreps).max(initial=0) > _LARGEST_COUPLING:
        raise symmetry.BrokenSymmetry
    labels = determinant_irreps(irreps, active.nalpha, active.nbeta)
    weights = np.bincount(labels.ravel(), (active.ci**2).ravel())
    if weights.max() < 1 - symmetry.PURITY:
        raise symmetry.BrokenSymmetry
    return dataclasses.replace(active, irreps=irreps, irrep=int(weights.argmax()))


def _assemble(
    projectors: symmetry.Projectors,
    *,
    energy: float,
    coeff: np.ndarray,
    fock: np.ndarray,
    chosen: Partition,
    active: ActiveSpace,
    notes: tuple[str, ...],
) -> Reference:
    labelled = _with_irreps(active, projectors)
    inactive = orbital_set(coeff, fock, chosen, projectors)
    return Reference(energy, (inactive,), labelled, notes)


def cas_reference(
    mc: Any, interaction: Interaction, chosen: Partition, state: State, allow_unconverged: bool
) -> Reference:
    """The zeroth order of a CAS object, from that object's own Hamiltonian.

    Args:
        mc: A detached CASSCF or CASCI object that has been run.
        interaction: Its two-electron interaction.
        chosen: The inactive orbitals to correlate.
        state: The root to take.
        allow_unconverged: Whether to accept orbitals that do not give the object's energy.
    """
    coeff = np.asarray(mc.mo_coeff)
    overlap = mc._scf.get_ovlp()
    check_orthonormal(coeff, overlap)

    core_fock, core_energy = _core_field(mc, coeff[:, : mc.ncore])
    active = _solve_active_space(mc, coeff[:, mc.ncore : mc.ncore + mc.ncas], core_fock, state)
    energy = float(core_energy + active.energy)
    if not allow_unconverged:
        _check_energy(energy, state.energy)

    # Eqs. (34) and (35): the inactive orbitals also feel the state's spin-summed density.
    occupations, natural = natural_orbitals(active)
    active_density = density(natural, occupations.clip(min=0))
    fock = coeff.T @ (core_fock + mc.get_veff(mc.mol, active_density)) @ coeff

    assemble = partial(
        _assemble,
        energy=energy,
        coeff=coeff,
        fock=fock,
        chosen=chosen,
        active=active,
        notes=_occupation_notes(occupations),
    )
    return symmetry.with_symmetry_if_kept(assemble, interaction, overlap)
