"""References made from the orbitals of a Molden or checkpoint file, and checked against it."""

from __future__ import annotations

import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from lsrpa.cli import active_space, molecule
from lsrpa.cli.scf import make_scf, wants_cas
from lsrpa.errors import InputError, LsrpaWarning
from lsrpa.io.wavefunction import Wavefunction
from lsrpa.reference.objects import is_kohn_sham, kind_of
from lsrpa.setup.following import carry

_MISSING = (
    "The file does not say how its orbitals were made: give the same --xc, --x2c, --df-reference, "
    "--spin or --states as then. Solvent models and fields are not supported. With "
    "--allow-unconverged, the orbitals are used as they are."
)


def _is_natural(data: Wavefunction) -> bool:
    return data.cas is not None or bool(
        np.abs(data.occupations - data.occupations.round()).max() > 1e-5
    )


def _spin(data: Wavefunction, args: Namespace) -> int:
    if _is_natural(data):
        stored = round(data.occupations.sum()) % 2 if data.spin is None else data.spin
        return stored if args.spin is None else args.spin
    alpha, *beta = data.occupations.round()
    spin = int(abs(alpha.sum() - beta[0].sum()) if beta else np.sum(alpha == 1))
    if args.spin not in (None, spin):
        raise InputError(f"The occupations in {args.file} give spin {spin}. Leave --spin out.")
    return spin


def _whole_set(coeff: np.ndarray, overlap: np.ndarray, args: Namespace) -> np.ndarray:
    """Mend the rounding of a text file, and add the virtual orbitals that it leaves out."""
    deviation = np.abs(coeff.T @ overlap @ coeff - np.eye(coeff.shape[1])).max()
    if not deviation < 1e-3:
        raise InputError(
            f"The orbitals in {args.file} are not orthonormal (off by {deviation:.1e}): the file "
            "is cut short, or its normalisation is unknown. Write it again with more digits."
        )
    coeff = carry(coeff, overlap)
    weights, functions = np.linalg.eigh(overlap)
    basis = functions[:, weights > 1e-6] / np.sqrt(weights[weights > 1e-6])
    missing = basis.shape[1] - coeff.shape[1]
    if missing <= 0:
        return coeff
    extra = basis @ np.linalg.svd(coeff.T @ overlap @ basis)[2][-missing:].T
    return np.hstack([coeff, extra])


def make_objects(data: Wavefunction, args: Namespace) -> tuple[Any, Any]:
    """The SCF object, and the CASCI object if the file holds CAS orbitals. Neither has been run."""
    mol = molecule.from_wavefunction(data, _spin(data, args), args)
    if len(data.coeff) == 2 and (wants_cas(args) or _is_natural(data)):
        raise InputError(
            f"{args.file} has unrestricted orbitals. An active space needs restricted ones."
        )
    mf = make_scf(mol, args, unrestricted=len(data.coeff) == 2)
    if not _is_natural(data):
        return mf, None
    stored = data.cas and (mol.nelectron - 2 * data.cas[0], data.cas[1])
    size = stored or args.cas
    if size is None:
        active = data.occupations[np.abs(data.occupations - 1) < 1 - 1e-5]
        raise InputError(
            f"{args.file} has fractional occupations. If these are CAS orbitals, give the active "
            f"space: it looks like --cas {active.sum():.0f},{len(active)}."
        )
    if args.cas not in (None, size) or args.avas or args.active or args.active_irreps:
        raise InputError(
            f"{args.file} already holds the orbitals of CAS({size[0]},{size[1]}). "
            "Do not choose others."
        )
    return mf, active_space.make_cas(mf, size, args, casci=True)


def adopt(data: Wavefunction, mf: Any, mc: Any, args: Namespace) -> None:
    """Put the file's orbitals into the objects, rebuild the energy, and compare."""
    overlap = mf.get_ovlp()
    scale = overlap.diagonal()[:, None] ** (-0.5 if data.normalised else 0)
    coeff = np.array([_whole_set(part * scale, overlap, args) for part in data.coeff])
    occupations = np.pad(data.occupations, ((0, 0), (0, coeff.shape[2] - data.coeff.shape[2])))
    mf.mo_coeff, mf.converged = coeff if len(coeff) == 2 else coeff[0], True
    problem = ""
    if mc is None:
        mf.mo_occ = occupations.round() if len(coeff) == 2 else occupations[0].round()
        dm = mf.make_rdm1()
        potential = mf.get_veff(mf.mol, dm)
        energy = mf.e_tot = mf.energy_tot(dm, vhf=potential)
        fock = mf.get_fock(vhf=potential, dm=dm)
        gradient = mf.get_grad(mf.mo_coeff, mf.mo_occ, fock)
        mf.mo_energy = np.einsum(
            "...pi,...pq,...qi->...i", mf.mo_coeff, fock, mf.mo_coeff, optimize=True
        )
        if (largest := np.abs(gradient).max(initial=0)) > 5e-3:
            problem = f"are not self-consistent with these flags (gradient {largest:.1e} Eh)"
    else:
        active_space.run_cas(mc, mf.mo_coeff)
        energy = np.mean(mc.e_tot)
    # Kohn-Sham energies move with the integration grid, which the file does not record.
    allowed = 1e-4 if is_kohn_sham(mf) else 2e-6
    if data.energy is not None and abs(energy - data.energy) > allowed:
        problem = f"give {energy:.6f} Eh, but the stored energy is {data.energy:.6f} Eh"
    elif mc is not None and data.cas is None and (args.states or 1) == 1:
        found = np.linalg.eigvalsh(mc.fcisolver.make_rdm1(mc.ci, mc.ncas, mc.nelecas))[::-1]
        expected = np.concatenate(
            [np.full(mc.ncore, 2.0), found, np.zeros(coeff.shape[2] - mc.ncore - mc.ncas)]
        )
        if np.abs(expected - occupations[0]).max() > 5e-3:
            problem = "give other occupations than the file's: check --cas and --spin"
    if problem and not args.allow_unconverged:
        raise InputError(f"The orbitals in {args.file} {problem}. {_MISSING}")
    if problem:
        message = f"The orbitals in {args.file} {problem}. Their energies are rebuilt as for "
        warnings.warn(f"{message}{kind_of(mc or mf)}, by these flags.", LsrpaWarning, stacklevel=2)
