"""Recognise PySCF's reference objects, and work on them without changing them."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from pyscf import ao2mo, lib, scf
from pyscf.mcscf import casci, mc1step, ucasci

from lsrpa.errors import InputError, UnconvergedError
from lsrpa.reference.model import Interaction

#: Helpers that PySCF fills or resets in place, and that a shallow copy would share.
_OWNED = ("_scf", "with_df", "with_x2c", "grids", "nlcgrids", "fcisolver")
_OWNED_DICTS = ("_opt", "_rsh_df", "scf_summary")


def is_cas(obj: Any) -> bool:
    return isinstance(obj, casci.CASBase)


def is_kohn_sham(obj: Any) -> bool:
    return isinstance(obj, scf.hf.KohnShamDFT)


def mean_field(obj: Any) -> Any:
    return obj._scf if is_cas(obj) else obj


def kind_of(obj: Any) -> str:
    """The reference's name, such as "ROKS" or "CASCI". Unsupported kinds are refused."""
    supported = "Pass an RHF, RKS, UHF, UKS, ROHF, ROKS, CASSCF or CASCI object."
    if not isinstance(obj, scf.hf.SCF | casci.CASBase):
        raise InputError(f"A {type(obj).__name__} object is not a reference. {supported}")
    mf = mean_field(obj)
    if hasattr(obj.mol, "lattice_vectors"):
        raise InputError("Periodic references are not supported. Use a molecule or a cluster.")
    if any(getattr(part, "with_solvent", None) is not None for part in (obj, mf)):
        raise InputError(
            "Solvent models are not supported: RPA has no term for the solvent's response. "
            "Use a gas-phase reference, and add the solvation energy separately."
        )
    if isinstance(obj, ucasci.UCASBase):
        raise InputError("Unrestricted CAS references are not supported. Use CASSCF on ROHF.")
    if is_cas(obj):
        return "CASSCF" if isinstance(obj, mc1step.CASSCF) else "CASCI"
    for prefix, base in (("RO", scf.rohf.ROHF), ("R", scf.hf.RHF), ("U", scf.uhf.UHF)):
        if isinstance(obj, base):
            return prefix + ("KS" if is_kohn_sham(obj) else "HF")
    raise InputError(f"{type(obj).__name__} references are not supported. {supported}")


def check_finished(obj: Any, allow_unconverged: bool) -> None:
    """Refuse an object that was not run, did not converge, or has complex orbitals."""
    solution = obj.ci if is_cas(obj) else obj.mo_occ
    if obj.mo_coeff is None or solution is None:
        raise InputError(f"The {kind_of(obj)} reference has not been run. Call its .run() first.")
    if not (np.all(obj.converged) or allow_unconverged):
        raise UnconvergedError(
            f"The {kind_of(obj)} reference is not converged. Converge it (more cycles, or "
            "another start), or set allow_unconverged=True to use it as it is."
        )
    if np.iscomplexobj(obj.mo_coeff):
        raise InputError("The orbitals are complex. Use a reference with real orbitals.")
    if not np.isfinite(obj.mo_coeff).all():
        raise InputError("The orbitals hold nan or inf. Run the reference again.")


def detached(obj: Any, max_memory: float | None = None) -> Any:
    """A quiet copy that shares the large arrays, and whose caches are its own."""
    twin = object.__new__(type(obj))  # copy.copy would drop PySCF's cached integrals
    twin.__dict__.update(obj.__dict__)
    for name, part in vars(obj).items():
        if name in _OWNED and hasattr(part, "__dict__"):
            setattr(twin, name, detached(part, max_memory))
        elif name in _OWNED_DICTS:
            setattr(twin, name, copy.copy(part))
    replaced: dict[str, Any] = {"verbose": 0, "chkfile": None, "_cderi_to_save": None}
    if max_memory is not None:
        replaced["max_memory"] = max_memory
    twin.__dict__.update({name: value for name, value in replaced.items() if hasattr(obj, name)})
    return twin


def density(coeff: np.ndarray, occupations: np.ndarray) -> Any:
    """An AO density matrix, tagged with its orbitals so that PySCF builds exchange fast."""
    matrix = (coeff * occupations[..., None, :]) @ coeff.swapaxes(-1, -2)
    return lib.tag_array(matrix, mo_coeff=coeff, mo_occ=occupations)


def _is_the_molecules_own(eri: np.ndarray, mol: Any) -> bool:
    """Compare the table with the basis on all integrals (pq|rs) of a few shell pairs rs."""
    npair, edges, last = mol.nao * (mol.nao + 1) // 2, mol.ao_loc_nr(), mol.nbas - 1
    if eri.size != npair * (npair + 1) // 2:
        eri = ao2mo.restore(8, eri, mol.nao)
    for i, j in {(0, 0), (last, 0), (last // 2, last // 2), (last, last)}:
        shells = (0, mol.nbas, 0, mol.nbas, i, i + 1, j, j + 1)
        column = mol.intor("int2e", aosym="s2ij", shls_slice=shells)[:, 0, 0]
        stored = lib.unpack_row(eri.reshape(-1), edges[i] * (edges[i] + 1) // 2 + edges[j])
        if not np.allclose(stored, column, rtol=0, atol=1e-9):
            return False
    return True


def interaction_of(obj: Any) -> Interaction:
    """The object's own two-electron interaction: its basis, unless `_eri` says otherwise."""
    mf, mol = mean_field(obj), obj.mol
    nao = mol.nao if obj.mo_coeff is None else np.shape(obj.mo_coeff)[-2]
    eri = getattr(mf, "_eri", None)
    has_basis = mol.nbas > 0 and mol.nao == nao
    if eri is None and not has_basis:
        raise InputError(
            "The orbitals do not match the molecule's basis, and the reference has no `_eri`. "
            "For a model Hamiltonian, put its two-electron integrals in mf._eri."
        )
    if eri is not None:
        eri = np.asarray(eri)
        npair = nao * (nao + 1) // 2
        if np.iscomplexobj(eri) or eri.size not in (npair * (npair + 1) // 2, npair**2, nao**4):
            raise InputError(f"mf._eri must hold real integrals over {nao} orbitals. Rebuild it.")
        if not (has_basis and _is_the_molecules_own(eri, mol)):
            return Interaction(nao, eri=eri)
    quiet = mol.copy(deep=False)
    quiet.verbose = 0
    return Interaction(nao, mol=quiet)
