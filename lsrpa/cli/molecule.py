"""Build PySCF's molecule from a file's data and the flags."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.elements import _std_symbol_without_ghost as element_of
from pyscf.lib.exceptions import PointGroupSymmetryError

from lsrpa.cli.basis import checked_name, core_potential, named
from lsrpa.errors import InputError, unknown_name
from lsrpa.io.wavefunction import MAX_FUNCTIONS, Wavefunction
from lsrpa.io.xyz import GHOST, Geometry

#: The reference may take this share of --max-memory, so that its integrals leave room for ours.
_REFERENCE_SHARE = 0.6


def _check_electrons(electrons: int, spin: int, nao: int) -> None:
    if electrons < 1:
        raise InputError("The molecule has no electrons. Check --charge and --ghost.")
    if spin > electrons or (electrons + spin) % 2:
        raise InputError(
            f"{electrons} electrons cannot have spin {spin}. Set --charge, and --spin to the "
            "number of unpaired electrons (1 for a doublet, 2 for a triplet)."
        )
    if electrons + spin > 2 * nao:
        raise InputError(
            f"{nao} basis functions cannot hold {electrons} electrons with spin {spin}. "
            "Use a larger basis."
        )


def build(args: Namespace, electrons: int | None = None, **content: Any) -> Any:
    """A molecule with the flags' symmetry and limits. `electrons`, if known, fixes the charge."""
    mol = gto.Mole()
    spin, charge = content.pop("spin"), content.pop("charge", 0)
    mol.stdout, mol.verbose = sys.stderr, 0
    if args.max_memory:
        mol.max_memory = _REFERENCE_SHARE * args.max_memory
    try:
        mol.spin = None
        mol.build(dump_input=False, parse_arg=False, **content)
    except (RuntimeError, KeyError, IndexError, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"{args.file} does not describe a molecule that PySCF can build: {error}"
        ) from error
    protons = int(mol.atom_charges().sum())
    electrons = protons - charge if electrons is None else electrons
    if mol.nao > MAX_FUNCTIONS:
        raise InputError(f"{mol.nao} basis functions are more than the limit of {MAX_FUNCTIONS}.")
    _check_electrons(electrons, spin, mol.nao)
    mol.charge, mol.spin, mol.symmetry = protons - electrons, spin, args.symmetry or False
    try:
        mol.build(dump_input=False, parse_arg=False)
    except (PointGroupSymmetryError, KeyError) as error:
        raise InputError(
            f"The molecule lacks the symmetry {args.symmetry}. Give --symmetry alone to detect it."
        ) from error
    mol.verbose = args.verbose or 0
    return mol


def _potential(args: Namespace, label: str) -> list[Any]:
    return core_potential(named(args.ecp, label) or named(args.basis, label), label)


def from_geometry(geometry: Geometry, args: Namespace) -> Any:
    labels = list(geometry.symbols)
    for atom in args.ghost or ():
        if not 1 <= atom <= len(labels):
            raise InputError(f"--ghost lists atom {atom}, but the atoms are 1 to {len(labels)}.")
        labels[atom - 1] = GHOST + labels[atom - 1].removeprefix(GHOST)
    real = [label for label in dict.fromkeys(labels) if not label.startswith(GHOST)]
    if args.ecp and not any(core_potential(named(args.ecp, label), label) for label in real):
        raise InputError(
            f"PySCF has no core potential {args.ecp!r} for any of these atoms. Check the name."
        )
    ecp = {label: terms for label in real if (terms := _potential(args, label))}
    basis = {
        label: checked_name(named(args.basis, label), label, label in real and label not in ecp)
        for label in dict.fromkeys(labels)
    }
    return build(
        args,
        atom=list(zip(labels, geometry.coords.tolist(), strict=True)),
        unit=args.unit or "angstrom",
        basis=basis,
        ecp=ecp,
        cart=args.cartesian,
        charge=args.charge or 0,
        spin=args.spin or 0,
    )


def from_wavefunction(data: Wavefunction, spin: int, args: Namespace) -> Any:
    ecp = dict(data.ecp)
    for label, count in data.core_electrons.items():
        ecp[label] = _potential(args, label)
        if not ecp[label] or ecp[label][0] != count:
            raise InputError(
                f"{element_of(label)} in {args.file} has {count} electrons in a core potential, "
                "which a Molden file does not hold. Name it, such as --ecp def2-svp."
            )
    electrons = float(data.occupations.sum())
    if abs(electrons - round(electrons)) > 0.01 or np.any(np.abs(data.occupations - 1) > 1.01):
        raise InputError(
            f"The occupations in {args.file} (sum {electrons:.3f}) are not those of a state."
        )
    content = {"atom": data.atoms, "basis": data.basis, "ecp": ecp, "cart": data.cartesian}
    mol = build(args, round(electrons), unit="bohr", spin=spin, **content)
    if mol.nao != data.coeff.shape[1]:
        raise InputError(
            f"The orbitals in {args.file} do not match its basis. Write the file again."
        )
    if args.charge not in (None, mol.charge):
        raise InputError(
            f"The occupations in {args.file} give charge {mol.charge}. Leave --charge out."
        )
    return mol


def irrep_name(mol: Any, name: str, others: Iterable[str] = ()) -> str:
    """PySCF's spelling of an irrep that the basis spans, or that is among `others`."""
    names = {known.lower(): known for known in (*mol.irrep_name, *others)}
    if name.lower() not in names:
        raise unknown_name(f"irrep of {mol.groupname}", name, names.values())
    return names[name.lower()]


def describe(mol: Any) -> str:
    """The electrons, so that the user sees whether core potentials are in use."""
    cores = {mol.atom_pure_symbol(k): mol.atom_nelec_core(k) for k in range(mol.natm)}
    replaced = ", ".join(f"{count} on each {name}" for name, count in cores.items() if count)
    text = f"{mol.nelectron} electrons, spin {mol.spin}, {mol.nao} basis functions"
    return text + (f"; core potentials replace {replaced}" if replaced else "")
