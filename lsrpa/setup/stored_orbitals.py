"""References made from the orbitals in a file, and checked against it."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.data.elements import _std_symbol_without_ghost as element_of

from lsrpa.driver.options import Options
from lsrpa.errors import InputError, LsrpaWarning, option
from lsrpa.io.wavefunction import Wavefunction
from lsrpa.reference.objects import is_kohn_sham, kind_of
from lsrpa.setup import active_space
from lsrpa.setup.following import carry
from lsrpa.setup.molecule import build_molecule, potential_for
from lsrpa.setup.scf import make_scf
from lsrpa.setup.specs import Molecule, Setup, chooses_active_space, refuse_settings

_FIXED_BY_THE_FILE = ("unit", "ghost", "cartesian", "stability", "irrep_nelec")
#: An occupation this close to a whole number is one.
_WHOLE = 1e-5
#: What the few digits of a text file can leave in a sum of occupations, in one, and in an overlap.
_ROUNDED_COUNT = 0.01
_ROUNDED_OCCUPATION = 5e-3
_ROUNDED_OVERLAP = 1e-3
#: Combinations of basis functions with a smaller squared norm count as linearly dependent.
_DEPENDENT = 1e-6
#: The largest orbital gradient, in Eh, of orbitals that count as self-consistent.
_LARGEST_GRADIENT = 5e-3
#: How well the stored energy must be met, in Eh. The file does not record a Kohn-Sham grid.
_SAME_ENERGY = 2e-6
_SAME_KOHN_SHAM_ENERGY = 1e-4


def _has_cas_orbitals(data: Wavefunction) -> bool:
    fractional = np.abs(data.occupations - data.occupations.round()).max() > _WHOLE
    return data.cas is not None or bool(fractional)


def _spin(data: Wavefunction, spec: Molecule) -> int:
    if _has_cas_orbitals(data):
        if spec.spin is not None:
            return spec.spin
        return round(data.occupations.sum()) % 2 if data.spin is None else data.spin
    occupations = data.occupations.round()
    if len(occupations) == 2:
        spin = int(abs(occupations[0].sum() - occupations[1].sum()))
    else:
        spin = int(np.count_nonzero(occupations == 1))
    if spec.spin not in (None, spin):
        raise InputError(
            f"The occupations in {spec.file} give spin {spin}. Leave {option('spin')} out."
        )
    return spin


def _molecule(data: Wavefunction, spec: Molecule, options: Options) -> Any:
    spin = _spin(data, spec)
    ecp = dict(data.ecp)
    for label, count in data.core_electrons.items():
        ecp[label] = potential_for(label, spec)
        if not ecp[label] or ecp[label][0] != count:
            raise InputError(
                f"{element_of(label)} in {spec.file} has {count} electrons in a core potential, "
                f"which a Molden file does not hold. Name it, such as {option('ecp', 'def2-svp')}."
            )
    electrons = float(data.occupations.sum())
    in_range = np.abs(data.occupations - 1) <= 1 + _ROUNDED_COUNT
    if abs(electrons - round(electrons)) > _ROUNDED_COUNT or not in_range.all():
        raise InputError(
            f"The occupations in {spec.file} (sum {electrons:.3f}) are not those of a state."
        )
    mol = build_molecule(
        spec,
        options,
        spin=spin,
        electrons=round(electrons),
        atom=data.atoms,
        unit="bohr",
        basis=data.basis,
        ecp=ecp,
        cart=data.cartesian,
    )
    if mol.nao != data.coeff.shape[1]:
        raise InputError(
            f"The orbitals in {spec.file} do not match its basis. Write the file again."
        )
    if spec.charge not in (None, mol.charge):
        raise InputError(
            f"The occupations in {spec.file} give charge {mol.charge}. "
            f"Leave {option('charge')} out."
        )
    return mol


def _active_size(data: Wavefunction, mol: Any, setup: Setup) -> tuple[int, int]:
    spec, file = setup.cas, setup.molecule.file
    size = spec.size
    if data.cas is not None:
        ncore, nactive = data.cas
        size = (mol.nelectron - 2 * ncore, nactive)
    if size is None:
        fractional = data.occupations[np.abs(data.occupations - 1) < 1 - _WHOLE]
        likely = (round(fractional.sum()), len(fractional))
        raise InputError(
            f"{file} has fractional occupations. If these are CAS orbitals, give the active "
            f"space: it looks like {option('size', likely)}."
        )
    if spec.size not in (None, size) or spec.avas or spec.active or spec.active_irreps:
        raise InputError(
            f"{file} already holds the orbitals of CAS({size[0]},{size[1]}). Do not choose others."
        )
    return size


def make_objects(data: Wavefunction, setup: Setup, options: Options) -> tuple[Any, Any]:
    """The SCF object, and a CASCI object if the file holds CAS orbitals, else None. Not yet run."""
    spec = setup.molecule
    refuse_settings(setup, _FIXED_BY_THE_FILE, "a file of orbitals")
    if spec.basis and not data.core_electrons:
        message = f"{option('basis')} is ignored: {spec.file} has its own."
        warnings.warn(message, LsrpaWarning, stacklevel=2)
    mol = _molecule(data, spec, options)
    unrestricted = len(data.coeff) == 2
    if unrestricted and (chooses_active_space(setup) or _has_cas_orbitals(data)):
        raise InputError(
            f"{spec.file} has unrestricted orbitals. An active space needs restricted ones."
        )
    mf = make_scf(mol, setup, unrestricted=unrestricted)
    if not _has_cas_orbitals(data):
        return mf, None
    size = _active_size(data, mol, setup)
    return mf, active_space.make_cas(mf, size, setup.cas, fixed_orbitals=True)


def _whole_set(coeff: np.ndarray, overlap: np.ndarray, file: Path) -> np.ndarray:
    """Mend the rounding of a text file, and add the virtual orbitals that it leaves out."""
    deviation = np.abs(coeff.T @ overlap @ coeff - np.eye(coeff.shape[1])).max()
    if not deviation < _ROUNDED_OVERLAP:
        raise InputError(
            f"The orbitals in {file} are not orthonormal (off by {deviation:.1e}): the file "
            "is cut short, or its normalisation is unknown. Write it again with more digits."
        )
    coeff = carry(coeff, overlap)
    weights, functions = np.linalg.eigh(overlap)
    independent = weights > _DEPENDENT
    basis = functions[:, independent] / np.sqrt(weights[independent])
    missing = basis.shape[1] - coeff.shape[1]
    if missing <= 0:
        return coeff
    _, _, directions = np.linalg.svd(coeff.T @ overlap @ basis)
    return np.hstack([coeff, basis @ directions[-missing:].T])


def _rebuild_scf(mf: Any) -> str | None:
    """Give `mf` the energies of its orbitals. Returns what is wrong with them, if anything."""
    dm = mf.make_rdm1()
    potential = mf.get_veff(mf.mol, dm)
    fock = mf.get_fock(vhf=potential, dm=dm)
    mf.e_tot = mf.energy_tot(dm, vhf=potential)
    mf.mo_energy = np.einsum(
        "...pi,...pq,...qi->...i", mf.mo_coeff, fock, mf.mo_coeff, optimize=True
    )
    largest = np.abs(mf.get_grad(mf.mo_coeff, mf.mo_occ, fock)).max(initial=0)
    if largest > _LARGEST_GRADIENT:
        return f"are not self-consistent with these settings (gradient {largest:.1e} Eh)"
    return None


def _occupations_differ(mc: Any, stored: np.ndarray) -> bool:
    natural = np.linalg.eigvalsh(mc.fcisolver.make_rdm1(mc.ci, mc.ncas, mc.nelecas))[::-1]
    nvirtual = len(stored) - mc.ncore - mc.ncas
    found = np.concatenate([np.full(mc.ncore, 2.0), natural, np.zeros(nvirtual)])
    return bool(np.abs(found - stored).max() > _ROUNDED_OCCUPATION)


def _report(problem: str, reference: Any, file: Path, allow_unconverged: bool) -> None:
    if allow_unconverged:
        warnings.warn(
            f"The orbitals in {file} {problem}. Their energies are rebuilt as for "
            f"{kind_of(reference)}, by these settings.",
            LsrpaWarning,
            stacklevel=2,
        )
        return
    settings = ", ".join(map(option, ("xc", "x2c", "df_reference", "spin")))
    raise InputError(
        f"The orbitals in {file} {problem}. The file does not say how its orbitals were made: "
        f"give the same {settings} or {option('states')} as then. Solvent models and fields are "
        f"not supported. With {option('allow_unconverged', True)}, the orbitals are used as they "
        "are."
    )


def adopt(data: Wavefunction, mf: Any, mc: Any, setup: Setup, options: Options) -> None:
    """Put the file's orbitals into the objects of `make_objects`, and check them against it."""
    file = setup.molecule.file
    overlap = mf.get_ovlp()
    stored = data.coeff / np.sqrt(overlap.diagonal())[:, None] if data.normalised else data.coeff
    coeff = np.array([_whole_set(one_spin, overlap, file) for one_spin in stored])
    occupations = np.pad(data.occupations, ((0, 0), (0, coeff.shape[2] - stored.shape[2])))
    unrestricted = len(coeff) == 2
    mf.mo_coeff = coeff if unrestricted else coeff[0]
    mf.converged = True

    problem = None
    if mc is None:
        mf.mo_occ = (occupations if unrestricted else occupations[0]).round()
        problem = _rebuild_scf(mf)
        energy = mf.e_tot
    else:
        active_space.run_cas(mc, mf.mo_coeff)
        energy = np.mean(mc.e_tot)
        has_natural_occupations = data.cas is None and (setup.cas.states or 1) == 1
        if has_natural_occupations and _occupations_differ(mc, occupations[0]):
            problem = (
                f"give other occupations than the file's: check {option('size')} and "
                f"{option('spin')}"
            )
    allowed = _SAME_KOHN_SHAM_ENERGY if is_kohn_sham(mf) else _SAME_ENERGY
    if data.energy is not None and abs(energy - data.energy) > allowed:
        problem = f"give {energy:.6f} Eh, but the stored energy is {data.energy:.6f} Eh"
    if problem is not None:
        _report(problem, mc or mf, file, options.allow_unconverged)
