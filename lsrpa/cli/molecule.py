"""Build PySCF's molecule from a file's data and the flags."""

from __future__ import annotations

import contextlib
import io
import sys
from argparse import Namespace
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.elements import _std_symbol_without_ghost as element_of
from pyscf.lib.exceptions import BasisNotFoundError, PointGroupSymmetryError

from lsrpa.errors import InputError
from lsrpa.io.wavefunction import MAX_FUNCTIONS, Wavefunction
from lsrpa.io.xyz import GHOST, Geometry

#: The reference may take this share of --max-memory, so that its integrals leave room for ours.
_REFERENCE_SHARE = 0.6


def _named(table: str | dict[str, str] | None, label: str) -> str | None:
    return table.get(element_of(label), table.get("default")) if isinstance(table, dict) else table


def _ecp(name: str | None, label: str) -> list[Any]:
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            return list(gto.basis.load_ecp(name, element_of(label))) if name else []
    except (BasisNotFoundError, RuntimeError, KeyError, OSError, TypeError):
        return []


def _basis(name: str | None, label: str) -> str:
    if name is None:
        raise InputError(
            f"No basis set for {element_of(label)}. Give one, such as --basis cc-pvdz."
        )
    try:
        gto.format_basis({element_of(label): name})
    except (BasisNotFoundError, KeyError, OSError, ValueError, AssertionError) as error:
        raise InputError(
            f"PySCF has no basis {name!r} for {element_of(label)}. Check the name, or give that "
            f"element its own: --basis cc-pvdz,{element_of(label)}:def2-svp."
        ) from error
    return name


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
    if (
        electrons < 1
        or spin > electrons
        or (electrons + spin) % 2
        or electrons + spin > 2 * mol.nao
    ):
        raise InputError(
            f"{electrons} electrons in {mol.nao} functions cannot have spin {spin}. Set --charge, "
            "and --spin to the number of unpaired electrons (1 for a doublet, 2 for a triplet)."
        )
    mol.charge, mol.spin, mol.symmetry = protons - electrons, spin, args.symmetry or False
    try:
        mol.build(dump_input=False, parse_arg=False)
    except (PointGroupSymmetryError, KeyError) as error:
        raise InputError(
            f"The molecule lacks the symmetry {args.symmetry}. Give --symmetry alone to detect it."
        ) from error
    mol.verbose = args.verbose or 0
    return mol


def from_geometry(geometry: Geometry, args: Namespace) -> Any:
    labels = list(geometry.symbols)
    for atom in args.ghost or ():
        if not 1 <= atom <= len(labels):
            raise InputError(f"--ghost lists atom {atom}, but the atoms are 1 to {len(labels)}.")
        labels[atom - 1] = GHOST + labels[atom - 1].removeprefix(GHOST)
    basis = {label: _basis(_named(args.basis, label), label) for label in dict.fromkeys(labels)}
    # A basis that was made for a core potential is stored with it, under the same name.
    real = [label for label in basis if not label.startswith(GHOST)]
    own = {label: basis[label].split("@")[0].removeprefix("unc").lstrip("-") for label in real}
    ecp = {
        label: terms
        for label in real
        if (terms := _ecp(_named(args.ecp, label) or own[label], label))
    }
    if args.ecp and not ecp:
        raise InputError(
            f"PySCF has no core potential {args.ecp!r} for any of these atoms. Check the name."
        )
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
        ecp[label] = _ecp(_named(args.ecp or args.basis, label), label)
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
