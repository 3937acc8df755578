"""The auxiliary basis: the RI set of each atom's own basis, unless the user names another."""

from __future__ import annotations

import contextlib
import functools
import io
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.elements import _std_symbol_without_ghost
from pyscf.df import addons
from pyscf.lib.exceptions import BasisNotFoundError

from lsrpa.errors import InputError, option

#: The name under which a user asks for a generated set.
_GENERATED = "autoaux"
#: The ratio of successive exponents in an even-tempered set. PySCF's 2.0 is made for SCF.
_EVEN_TEMPERED_RATIO = 1.6
_POLARISED_POPLE = [
    f"{base}{diffuse}g{stars}"
    for base in ("6-31", "6-311")
    for diffuse in ("", "+", "++")
    for stars in ("*", "**")
]

#: The angular momentum and rounded exponent of each primitive of an atom's basis.
Signature = frozenset[tuple[int, float]]


def _entry_for(label: str, table: Any) -> Any:
    """What a PySCF basis specification assigns to the atom with this label, or None."""
    if not isinstance(table, dict):
        return table
    entries = {str(key).lower(): value for key, value in table.items()}
    for key in (label, label.rstrip("0123456789"), _std_symbol_without_ghost(label), "default"):
        if key.lower() in entries:
            return entries[key.lower()]
    return None


def _exists(name: str, label: str) -> bool:
    """Whether PySCF has the set `name` for this atom."""
    try:
        gto.basis.load(name, _std_symbol_without_ghost(label))
    except (BasisNotFoundError, KeyError, OSError):
        return False
    return True


def _signature(shells: Any) -> Signature:
    """Angular momenta and exponents, which survive any file format and normalisation."""
    primitives = set()
    for angular_momentum, *rows in shells:
        for row in rows:
            if np.ndim(row):  # a plain number here is a spinor's kappa
                primitives.add((angular_momentum, float(f"{row[0]:.3e}")))
    return frozenset(primitives)


@functools.cache
def _recognise(element: str, signature: Signature) -> str | None:
    """The name of a basis that came as numbers, if it is one of the usual ones."""
    for name in (*addons.DEFAULT_AUXBASIS, *_POLARISED_POPLE):
        if _exists(name, element) and _signature(gto.basis.load(name, element)) == signature:
            return name
    return None


def _generated(mol: Any, label: str) -> tuple[str, Any]:
    """The name and shells of a set generated from the atom's own basis.

    AutoAux: Stoychev, Auer and Neese, J. Chem. Theory Comput. 13, 554 (2017).
    """
    element = _std_symbol_without_ghost(label)
    shells = _entry_for(label, mol._basis)
    atom = gto.M(atom=[(element, (0, 0, 0))], basis={element: shells}, spin=None, verbose=0)
    try:
        return _GENERATED, addons.autoaux(atom)[element]
    except IndexError:  # it expects d functions from K on, which large-core sets lack
        return "even-tempered", addons.aug_etb(atom, beta=_EVEN_TEMPERED_RATIO)[element]


def _ri_set(mol: Any, label: str) -> str | None:
    """The name of the RI set that was made for this atom's basis, if PySCF has one."""
    basis = _entry_for(label, mol.basis)
    if not isinstance(basis, str):
        shells = _entry_for(label, mol._basis)
        basis = _recognise(_std_symbol_without_ghost(label), _signature(shells))
    if basis is None:
        return None
    alias = gto.basis._format_basis_name(basis)
    if gto.basis._is_pople_basis(alias):
        alias = alias.split("g")[0] + "g"  # without its polarisation functions
    name = addons.predefined_auxbasis(mol, alias, mp2fit=True)
    return name if name and _exists(name, label) else None


def _set_for(mol: Any, label: str, auxbasis: Any) -> tuple[str, Any]:
    """The name of the set on the atoms with this label, and the set as PySCF takes it."""
    chosen = _entry_for(label, auxbasis) or _ri_set(mol, label) or _GENERATED
    if not isinstance(chosen, str):
        return "custom", chosen
    if chosen == _GENERATED:
        return _generated(mol, label)
    if "\n" not in chosen and _exists(chosen, label):  # PySCF would evaluate lines of text
        return chosen, chosen
    raise InputError(
        f"PySCF has no auxiliary basis {chosen!r} for {label}. Check the name, give "
        f"{option('auxbasis')} for each element, or leave it out for an automatic choice."
    )


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    """PySCF prints and warns while it looks for sets."""
    with (
        warnings.catch_warnings(),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        warnings.simplefilter("ignore")
        yield


def auxiliary_molecule(mol: Any, auxbasis: Any) -> tuple[Any, dict[str, str]]:
    """The molecule in the auxiliary basis.

    Args:
        mol: The molecule in its orbital basis.
        auxbasis: A name, shells, or a dictionary of either by atom label. Atoms that it does not
            cover get an automatic choice, as all do if it is None.

    Returns:
        The auxiliary molecule, and the name of the set on each atom label.

    Raises:
        InputError: If PySCF does not have a named set.
    """
    labels = sorted({mol.atom_symbol(int(atom)) for atom in mol._bas[:, gto.ATOM_OF]})
    names = {}
    sets = {}
    with _silence():
        for label in labels:
            names[label], sets[label] = _set_for(mol, label, auxbasis)
        return addons.make_auxmol(mol, sets), names
