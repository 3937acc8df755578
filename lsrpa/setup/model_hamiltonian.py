"""The mean field of a Hamiltonian that is a table of integrals, as in an FCIDUMP file."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import gto, scf

from lsrpa.driver.options import Options
from lsrpa.errors import InputError
from lsrpa.io.fcidump import Hamiltonian
from lsrpa.setup.scf import SOLUTION_FIELDS, iterate, make_scf, settle
from lsrpa.setup.specs import SCF, Setup, refuse_settings

_NEED_ATOMS = (
    "basis",
    "ecp",
    "unit",
    "ghost",
    "cartesian",
    "symmetry",
    "xc",
    "x2c",
    "df_reference",
    "avas",
)
#: Added to every one-electron integral of a guess, so that it can leave its irreps. In Eh.
_MIXING = 1e-3
#: Two solutions closer than this, in Eh, are the same.
_SAME_ENERGY = 1e-7


def make_model_scf(data: Hamiltonian, setup: Setup, options: Options) -> Any:
    """The SCF object for the file's Hamiltonian, not yet run."""
    refuse_settings(setup, _NEED_ATOMS, "an FCIDUMP file, which has no atoms or basis")
    norb = len(data.h1)
    electrons = data.nelec - (setup.molecule.charge or 0)
    spin = data.spin if setup.molecule.spin is None else setup.molecule.spin
    if (electrons + spin) % 2 or not max(spin, 1) <= electrons <= 2 * norb - spin:
        raise InputError(f"{electrons} electrons in {norb} orbitals cannot have spin {spin}.")

    mol = gto.M(verbose=0)
    mol.nelectron = electrons
    mol.spin = spin
    mol.nao = norb
    mol.incore_anyway = True
    mol.verbose = options.verbose or 0
    mol.energy_nuc = lambda *_: data.constant

    mf = make_scf(mol, setup)
    mf.get_hcore = lambda *_: data.h1
    mf.get_ovlp = lambda *_: np.eye(norb)
    mf._eri = data.eri
    return mf


def _solution_from(mf: Any, spin_densities: np.ndarray, spec: SCF) -> dict[str, Any]:
    by_spin = isinstance(mf, scf.uhf.UHF) or mf.mol.spin > 0
    iterate(mf, spin_densities if by_spin else spin_densities.sum(axis=0), spec)
    return {name: getattr(mf, name) for name in SOLUTION_FIELDS}


def converge_model_scf(mf: Any, spec: SCF) -> None:
    """Run `mf` from two guesses, and keep the lower solution.

    The file's orbitals may be in order of energy, in order of irrep, or the sites of a model.
    """
    norb = mf.mol.nao
    in_order = np.array([np.diag(np.arange(norb) < count) for count in mf.mol.nelec], dtype=float)
    _, core_orbitals = np.linalg.eigh(mf.get_hcore() + _MIXING)
    first = _solution_from(mf, in_order, spec)
    second = _solution_from(mf, core_orbitals @ in_order @ core_orbitals.T, spec)
    second_is_lower = second["e_tot"] < first["e_tot"] - _SAME_ENERGY
    if not (second["converged"] and (second_is_lower or not first["converged"])):
        mf.__dict__.update(first)
    settle(mf, spec)
