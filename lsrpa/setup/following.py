"""Carry a reference to a new geometry, and notice when its active orbitals jump."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from pyscf import gto

from lsrpa.errors import InputError, LsrpaWarning
from lsrpa.reference.objects import check_finished, detached, interaction_of, is_cas, kind_of

#: An active space that overlaps the one carried over by less than this has jumped.
_SMALLEST_OVERLAP = 0.7


def carry(coeff: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """The same coefficients on the moved atoms, Loewdin-orthonormalised."""
    values, vectors = np.linalg.eigh(coeff.T @ overlap @ coeff)
    return coeff @ (vectors / np.sqrt(values)) @ vectors.T


def _closest_arrangement(mc: Any, carried: np.ndarray) -> np.ndarray:
    """The SCF orbitals, with those most like the carried active ones in the active space."""
    coeff, overlap = mc._scf.mo_coeff, mc._scf.get_ovlp()
    weights = ((carried[:, mc.ncore : mc.ncore + mc.ncas].T @ overlap @ coeff) ** 2).sum(axis=0)
    active = np.sort(np.argsort(-weights)[: mc.ncas])
    return mc.sort_mo(active.tolist(), coeff, base=0)


def run_cas_from(mc: Any, previous: np.ndarray) -> str | None:
    """Run a CAS object from another geometry's orbitals. Returns a warning if they jumped."""
    overlap, active = mc._scf.get_ovlp(), slice(mc.ncore, mc.ncore + mc.ncas)
    carried = carry(np.asarray(previous), overlap)
    mc.kernel(carried if kind_of(mc) == "CASSCF" else _closest_arrangement(mc, carried))
    cosines = np.linalg.svd(
        carried[:, active].T @ overlap @ mc.mo_coeff[:, active], compute_uv=False
    )
    if cosines.min() >= _SMALLEST_OVERLAP:
        return None
    return (
        f"The active orbitals jumped: their overlap with the previous point's is only "
        f"{cosines.min():.2f}. Take smaller steps, or check the active space."
    )


def _moved(mol: Any, geometry: Any) -> Any:
    if isinstance(geometry, gto.MoleBase):
        return geometry
    try:
        coords = np.asarray(geometry, dtype=float).reshape(mol.natm, 3)
    except (TypeError, ValueError) as error:
        raise InputError(f"Pass a Mole, or coordinates of shape ({mol.natm}, 3).") from error
    quiet = mol.copy()
    quiet.verbose = 0
    return quiet.set_geom_(coords, inplace=False)


def follow(obj: Any, geometry: Any, allow_unconverged: bool) -> Any:
    """A copy of the reference, with all its settings, run at another geometry."""
    mol, twin = _moved(obj.mol, geometry), detached(obj)
    mf = twin._scf if is_cas(twin) else twin
    if interaction_of(obj).mol is None or "get_hcore" in vars(mf):
        raise InputError("A Hamiltonian of your own cannot follow a geometry. Make new objects.")
    alike = mol.elements == obj.mol.elements and (mol.nao, mol.nelec) == (
        obj.mol.nao,
        obj.mol.nelec,
    )
    if is_cas(twin) and not alike:
        raise InputError("A CAS scanner needs the same atoms, basis and electrons at every point.")
    start = mf.make_rdm1() if alike and mf.mo_coeff is not None else None
    twin.reset(mol)
    mf.mo_coeff = mf.mo_occ = None
    mf.kernel(dm0=None if start is None else np.asarray(start))
    if is_cas(twin):
        twin.ci = None
        if obj.ci is None:
            twin.kernel(mf.mo_coeff)
        elif jump := run_cas_from(twin, obj.mo_coeff):
            warnings.warn(jump, LsrpaWarning, stacklevel=2)
    check_finished(twin, allow_unconverged)
    twin.verbose = obj.verbose
    return twin
