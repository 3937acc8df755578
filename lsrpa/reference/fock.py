"""The Fock matrix and energy of a mean-field reference.

`mo_energy` can be stale, and orbitals can have been rotated, so the matrix is rebuilt. For a large
Hartree-Fock reference a rebuild costs more than the whole RPA step. There the stored energies are
tested against exactly computed Fock elements first, and used if they pass.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import df, scf
from pyscf.gto import moleintor

from lsrpa.reference.model import Interaction
from lsrpa.reference.objects import density, is_kohn_sham, is_restricted_open

#: Up to this many basis functions, the Fock matrix is always rebuilt.
ALWAYS_REBUILD = 100
#: Atoms on which Fock elements are sampled.
_SAMPLED_ATOMS = 6


@dataclass(frozen=True, eq=False)
class MeanField:
    fock: np.ndarray  # (sets, nmo, nmo), in the basis of the object's orbitals
    energy: float  # the Hartree-Fock functional of the orbitals


def _with_exchange_fit(mf: Any) -> Any:
    """`mf`, with an auxiliary basis that can fit exchange if its own was made for Coulomb only."""
    name = str(getattr(getattr(mf, "with_df", None), "auxbasis", "")).lower()
    if not mf.__dict__.get("only_dfj") and ("jfit" in name or name.startswith("weigend")):
        mf.with_df = df.DF(mf.mol, df.make_auxbasis(mf.with_df.mol))
        mf.with_df.max_memory, mf.with_df.verbose = mf.max_memory, 0
    return mf


def rebuild(mf: Any, coeff: np.ndarray, occupations: np.ndarray) -> MeanField:
    """From the object's own Hamiltonian. `coeff` is (sets, nao, nmo); `mf` is a detached copy."""
    restricted = len(coeff) == 1
    dm = density(coeff[0], occupations[0]) if restricted else density(coeff, occupations)
    if isinstance(mf, scf.rohf.ROHF):  # it reads the tags in its own way
        dm.mo_coeff, dm.mo_occ = coeff[0], occupations.sum(axis=0)
    hcore, potential = mf.get_hcore(), np.asarray(mf.get_veff(mf.mol, dm))
    fock = coeff.swapaxes(1, 2) @ (hcore + potential) @ coeff
    if is_kohn_sham(mf):
        coulomb, exchange = _with_exchange_fit(mf).get_jk(mf.mol, dm)
        potential = coulomb - exchange / 2 if restricted else coulomb.sum(axis=0) - exchange
    return MeanField(fock, float(np.sum(dm * (hcore + potential / 2)) + mf.energy_nuc()))


def _sampled_shells(mol: Any) -> list[int]:
    """The outermost p shell (or s, if there is none) of a few atoms, heavy ones first."""
    charges = mol.atom_charges()
    atoms = np.flatnonzero(charges > 1) if (charges > 1).any() else np.arange(mol.natm)
    spread = atoms[np.unique(np.linspace(0, len(atoms) - 1, _SAMPLED_ATOMS).astype(int))]
    shells = ([s for s in mol.atom_shell_ids(a) if mol.bas_angular(s) <= 1] for a in spread)
    return [int(on_atom[-1]) for on_atom in shells if on_atom]


def _potential_block(mol: Any, shell: int, dm: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """J - K on one shell, for spin densities `dm` (sets, nao, nao), from exact integrals."""
    edges = mol.ao_loc_nr()
    own, everything = (shell, shell + 1), (0, mol.nbas)
    pairs = mol.intor("int2e", aosym="s2kl", shls_slice=own + own + everything + everything)
    total = dm.sum(axis=0)
    coulomb = pairs @ (2 * total - np.diag(total.diagonal()))[np.tril_indices(len(total))]
    # Exchange only involves shells that overlap this one.
    reach = np.abs(overlap[edges[shell] : edges[shell + 1]]).max(axis=0)
    near = np.maximum.reduceat(reach, edges[:-1]) > 1e-4
    near |= mol._bas[:, 0] == mol.bas_atom(shell)
    functions, count = np.flatnonzero(np.repeat(near, np.diff(edges))), int(near.sum())
    shells = np.vstack([mol._bas[shell], mol._bas[near]])
    quartets = moleintor.getints(
        mol._add_suffix("int2e"), mol._atm, shells, mol._env, (0, 1, 1, count + 1) * 2
    )
    exchange = np.einsum("mknl,skl->smn", quartets, dm[:, functions[:, None], functions])
    return coulomb - exchange * len(dm) / 2


def stored_if_valid(
    mf: Any, interaction: Interaction, coeff: np.ndarray, occupations: np.ndarray
) -> MeanField | None:
    """The Fock matrix that `mo_energy` implies, if testing it pays and it passes."""
    mol, energies = interaction.mol, mf.mo_energy
    plain = (
        not is_kohn_sham(mf)
        and not is_restricted_open(mf)
        and not {"get_jk", "get_veff"} & set(vars(mf))
    )
    if not (plain and mf.converged and mol is not None and mol.nao > ALWAYS_REBUILD):
        return None
    if np.size(energies) != occupations.size or coeff.shape[1] != coeff.shape[2]:
        return None
    energies = np.reshape(energies, occupations.shape)
    hcore, overlap, dm = mf.get_hcore(), mf.get_ovlp(), np.asarray(density(coeff, occupations))
    # E = (tr Dh + sum of occupied energies) / 2 holds to first order in the SCF residual.
    implied = (np.sum(dm * hcore) + np.sum(energies * occupations)) / 2 + mf.energy_nuc()
    if not abs(implied - mf.e_tot) < 1e-5 * occupations.sum():
        return None
    # A fitted reference differs from the exact elements by its fitting error.
    allowed = 1e-3 if getattr(mf, "with_df", None) else 5e-5
    edges = mol.ao_loc_nr()
    for shell in _sampled_shells(mol):
        rows = slice(edges[shell], edges[shell + 1])
        dual = overlap[rows] @ coeff
        stored = (dual * energies[:, None, :]) @ dual.swapaxes(1, 2)
        exact = hcore[rows, rows] + _potential_block(mol, shell, dm, overlap)
        if np.abs(stored - exact).max() > allowed:
            return None
    return MeanField(np.array([np.diag(e) for e in energies]), float(mf.e_tot))
