"""Basis sets and core potentials from PySCF's library, by the names that the flags give."""

from __future__ import annotations

import contextlib
import io
import re
from typing import Any

from pyscf import gto
from pyscf.data.elements import _std_symbol_without_ghost as element_of
from pyscf.lib.exceptions import BasisNotFoundError

from lsrpa.errors import InputError

#: A name for all elements, or one for each.
Names = str | dict[str, str] | None
#: Families whose core potential PySCF stores under another name than the basis.
_POTENTIALS = {
    r"(aug)?ccp(wc)?v.zpp": "cc-pvdz-pp",
    r"(ma)?def2.*": "def2-svp",
    r"(ccecp(28|36|he|reg)?)(aug)?ccpv.z": r"\1",
    r"bfdv.z": "bfd",
    r"qavgvszps": "ecp-q-vszp",
}


def named(table: Names, label: str) -> str | None:
    return table.get(element_of(label), table.get("default")) if isinstance(table, dict) else table


def core_potential(name: str | None, label: str) -> list[Any]:
    """The potential of this name, or the one that goes with this basis. Empty if there is none."""
    if not name:
        return []
    name = name.split("@")[0].removeprefix("unc").lstrip("-")
    for pattern, potential in _POTENTIALS.items():
        if match := re.fullmatch(pattern, gto.basis._format_basis_name(name)):
            name = match.expand(potential)
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            return list(gto.basis.load_ecp(name, element_of(label)))
    except (BasisNotFoundError, RuntimeError, KeyError, OSError, TypeError):
        return []


def checked_name(name: str | None, label: str, all_electron: bool) -> str:
    """Refuse a basis that PySCF lacks, or one for valence electrons on an all-electron atom."""
    element = element_of(label)
    if name is None:
        raise InputError(f"No basis set for {element}. Give one, such as --basis cc-pvdz.")
    try:
        (shells,) = gto.format_basis({element: name}).values()
    except (BasisNotFoundError, KeyError, OSError, ValueError, AssertionError) as error:
        raise InputError(
            f"PySCF has no basis {name!r} for {element}. Check the name, or give that "
            f"element its own: --basis cc-pvdz,{element}:def2-svp."
        ) from error
    # A 1s orbital needs exponents beyond Z^2: even STO-3G reaches nearly twice that.
    tightest = max(row[0] for shell in shells for row in shell[1:] if not isinstance(row, int))
    too_soft = gto.charge(element) > 2 and tightest < gto.charge(element) ** 2
    if all_electron and (too_soft or "gth" in name.lower()):
        raise InputError(
            f"The basis {name!r} has no functions for the core electrons of {element}. Name its "
            "core potential with --ecp, or use an all-electron basis."
        )
    return name
