"""Basis sets and core potentials from PySCF's library, by name."""

from __future__ import annotations

import contextlib
import io
import re
from typing import Any

from pyscf import gto
from pyscf.data.elements import _std_symbol_without_ghost as element_of
from pyscf.lib.exceptions import BasisNotFoundError

from lsrpa.errors import InputError, in_words, option
from lsrpa.setup.specs import BasisNames

#: Families whose core potential PySCF stores under another name than the basis.
_POTENTIALS = {
    r"(aug)?ccp(wc)?v.zpp": "cc-pvdz-pp",
    r"(ma)?def2.*": "def2-svp",
    r"(ccecp(28|36|he|reg)?)(aug)?ccpv.z": r"\1",
    r"bfdv.z": "bfd",
    r"qavgvszps": "ecp-q-vszp",
}
#: The heaviest element without core electrons.
_HELIUM = 2


def name_for(label: str, names: BasisNames | None) -> str | None:
    """The name that `names` gives to the atom with this label, if any."""
    if names is None or isinstance(names, str):
        return names
    return names.get(element_of(label), names.get("default"))


def core_potential(name: str | None, label: str) -> list[Any]:
    """The potential of this name, or the one that goes with the basis of this name.

    Returns:
        PySCF's [core electrons, terms] for the atom `label`; empty if there is none.
    """
    if not name:
        return []
    name = name.split("@")[0].removeprefix("unc").lstrip("-")
    for pattern, potential in _POTENTIALS.items():
        match = re.fullmatch(pattern, gto.basis._format_basis_name(name))
        if match:
            name = match.expand(potential)
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            return list(gto.basis.load_ecp(name, element_of(label)))
    except (BasisNotFoundError, RuntimeError, KeyError, OSError, TypeError):
        return []


def _lacks_core_functions(shells: list[Any], nuclear_charge: int) -> bool:
    """A 1s orbital needs exponents beyond Z^2: even STO-3G reaches nearly twice that."""
    tightest = max(row[0] for shell in shells for row in shell[1:] if not isinstance(row, int))
    return nuclear_charge > _HELIUM and tightest < nuclear_charge**2


def checked_name(name: str | None, label: str, *, all_electron: bool) -> str:
    """`name`, if PySCF has that basis for the atom `label`.

    Raises:
        InputError: It has not, or the basis is for valence electrons and the atom `all_electron`.
    """
    element = element_of(label)
    if name is None:
        example = option("basis", "cc-pvdz")
        raise InputError(f"No basis set for {element}. Give one, such as {example}.")
    try:
        (shells,) = gto.format_basis({element: name}).values()
    except (BasisNotFoundError, KeyError, OSError, ValueError, AssertionError) as error:
        example = in_words(
            python=f'basis={{"default": "cc-pvdz", "{element}": "def2-svp"}}',
            command=f"--basis cc-pvdz,{element}:def2-svp",
        )
        raise InputError(
            f"PySCF has no basis {name!r} for {element}. Check the name, or give that "
            f"element its own: {example}."
        ) from error
    valence_only = _lacks_core_functions(shells, gto.charge(element)) or "gth" in name.lower()
    if all_electron and valence_only:
        raise InputError(
            f"The basis {name!r} has no functions for the core electrons of {element}. Name its "
            f"core potential with {option('ecp')}, or use an all-electron basis."
        )
    return name
