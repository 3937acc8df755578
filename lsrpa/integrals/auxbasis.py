"""The auxiliary basis: the RI set of each atom's own basis, unless the user names another."""

from __future__ import annotations

import contextlib
import functools
import io
import warnings
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.elements import _std_symbol_without_ghost
from pyscf.df import addons
from pyscf.lib.exceptions import BasisNotFoundError

from lsrpa.errors import InputError

_POLARISED_POPLE = [
    f"{base}{diffuse}g{stars}"
    for base in ("6-31", "6-311")
    for diffuse in ("", "+", "++")
    for stars in ("*", "**")
]


def _entry_for(label: str, table: Any) -> Any:
    """What a PySCF basis specification assigns to the atom with this label, or None."""
    if not isinstance(table, dict):
        return table
    entries = {str(key).lower(): value for key, value in table.items()}
    keys = (label, label.rstrip("0123456789"), _std_symbol_without_ghost(label), "default")
    return next((entries[key.lower()] for key in keys if key.lower() in entries), None)


def _exists(name: str, label: str) -> bool:
    try:
        gto.basis.load(name, _std_symbol_without_ghost(label))
    except (BasisNotFoundError, KeyError, OSError):
        return False
    return True


def _signature(shells: Any) -> frozenset[tuple[int, float]]:
    """Angular momenta and exponents, which survive any file format and normalisation."""
    primitives = ((shell[0], row[0]) for shell in shells for row in shell[1:] if np.ndim(row))
    return frozenset((degree, float(f"{exponent:.3e}")) for degree, exponent in primitives)


@functools.cache
def _recognise(element: str, signature: frozenset[tuple[int, float]]) -> str | None:
    """The name of a basis that came as numbers, if it is one of the usual ones."""
    names = (
        name for name in (*addons.DEFAULT_AUXBASIS, *_POLARISED_POPLE) if _exists(name, element)
    )
    return next((n for n in names if _signature(gto.basis.load(n, element)) == signature), None)


def _generated(mol: Any, label: str) -> tuple[str, Any]:
    """AutoAux: Stoychev, Auer and Neese, J. Chem. Theory Comput. 13, 554 (2017)."""
    element, shells = _std_symbol_without_ghost(label), _entry_for(label, mol._basis)
    atom = gto.M(atom=[(element, (0, 0, 0))], basis={element: shells}, spin=None, verbose=0)
    try:
        return "autoaux", addons.autoaux(atom)[element]
    except IndexError:  # it expects d functions from K on, which large-core sets lack
        return "even-tempered", addons.aug_etb(atom, beta=1.6)[element]


def _ri_set(mol: Any, label: str) -> str | None:
    basis = _entry_for(label, mol.basis)
    if not isinstance(basis, str):
        basis = _recognise(
            _std_symbol_without_ghost(label), _signature(_entry_for(label, mol._basis))
        )
    if basis is None:
        return None
    alias = gto.basis._format_basis_name(basis)
    if gto.basis._is_pople_basis(alias):
        alias = alias.split("g")[0] + "g"
    name = addons.predefined_auxbasis(mol, alias, mp2fit=True)
    return name if name and _exists(name, label) else None


def auxiliary_molecule(mol: Any, auxbasis: Any) -> tuple[Any, dict[str, str]]:
    """The molecule in the auxiliary basis, and the name of the set on each kind of atom."""
    labels = sorted({mol.atom_symbol(int(atom)) for atom in mol._bas[:, gto.ATOM_OF]})
    names, sets = {}, {}
    # PySCF prints and warns while it looks for sets.
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        for label in labels:
            given = _entry_for(label, auxbasis) or _ri_set(mol, label) or "autoaux"
            if not isinstance(given, str):
                names[label], sets[label] = "custom", given
            elif given == "autoaux":
                names[label], sets[label] = _generated(mol, label)
            elif "\n" not in given and _exists(given, label):
                names[label], sets[label] = given, given
            else:
                raise InputError(
                    f"PySCF has no auxiliary basis {given!r} for {label}. Check the name, give "
                    "auxbasis for each element, or leave it out for an automatic choice."
                )
        with contextlib.redirect_stderr(io.StringIO()):
            return addons.make_auxmol(mol, sets), names
