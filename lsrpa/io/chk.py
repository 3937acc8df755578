"""PySCF checkpoint files. PySCF's loader evaluates the molecule as Python; this does not."""

from __future__ import annotations

import json
import math
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lsrpa.errors import InputError
from lsrpa.io import text
from lsrpa.io.wavefunction import MAX_FUNCTIONS, Wavefunction

MAX_BYTES = 50_000_000_000
_LABEL = re.compile(r"[A-Za-z][-\w:@]{0,20}", re.ASCII)


def _member(group: h5py.Group, name: str) -> Any:
    """Links and external storage would lead to other files, so they are not followed."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise KeyError(name)
    member = group[name]
    if isinstance(member, h5py.Dataset):
        too_large = member.nbytes > 16 * MAX_FUNCTIONS**2 or member.nbytes > 1000 * (
            member.id.get_storage_size() + 1000
        )
        if member.external or member.is_virtual or too_large:
            raise ValueError(f"{name} is stored elsewhere, or is too large")
    return member


def _array(group: h5py.Group, name: str) -> np.ndarray:
    if f"{name}__from_list__" in group:
        parts = _member(group, f"{name}__from_list__")
        return np.array([_array(parts, key) for key in sorted(parts)])
    array = np.asarray(_member(group, name)[()])
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold finite real numbers")
    return array.astype(float)


def _numbers(tree: Any) -> Any:
    """`tree`, if it is nested lists of finite numbers and nothing else."""
    if isinstance(tree, list):
        return [_numbers(item) for item in tree]
    if isinstance(tree, bool) or not isinstance(tree, int | float) or not math.isfinite(tree):
        raise ValueError("the molecule holds text where a number belongs")
    return tree


def _label(label: Any) -> str:
    if not (isinstance(label, str) and _LABEL.fullmatch(label)):
        raise ValueError("the molecule has an atom label that is not one")
    return label


def _read(file: h5py.File) -> Wavefunction:
    mol = json.loads(_member(file, "mol")[()])
    if mol.get("a") is not None or mol.get("_pseudo"):
        raise ValueError("periodic cells and GTH pseudopotentials are not supported")
    group = _member(file, "mcscf" if "mcscf" in file else "scf")
    coeff, cas = _array(group, "mo_coeff"), None
    if "mcscf" in file:
        cas = ncore, ncas = int(_array(group, "ncore")), int(_array(group, "ncas"))
        # Only the total counts here: the active occupations are found again.
        electrons = sum(charge for charge, *_ in _numbers(mol["_atm"])) - _numbers(
            mol.get("charge", 0)
        )
        if coeff.ndim != 2 or ncore < 0 or ncas < 1 or ncore + ncas > coeff.shape[1]:
            raise ValueError("ncore and ncas do not fit the orbitals")
        counts = [ncore, ncas, coeff.shape[1] - ncore - ncas]
        occupations = np.repeat([2, (electrons - 2 * ncore) / ncas, 0], counts)
    else:
        occupations = _array(group, "mo_occ")
    coeff, occupations = coeff.reshape(-1, *coeff.shape[-2:]), np.atleast_2d(occupations)
    if len(coeff) > 2 or occupations.shape != (len(coeff), coeff.shape[2]):
        raise ValueError("the occupations do not fit the orbitals")
    spin = abs(int(_numbers(mol.get("spin") or 0)))
    if cas and any(key.startswith("nelecas") for key in group):
        spin = int(np.ptp(nelecas)) if (nelecas := _array(group, "nelecas")).size == 2 else spin
    return Wavefunction(
        atoms=[
            (_label(label), np.reshape(_numbers(xyz), 3).tolist()) for label, xyz in mol["_atom"]
        ],
        basis={_label(label): _numbers(shells) for label, shells in mol["_basis"].items()},
        cartesian=bool(mol.get("cart")),
        coeff=coeff,
        occupations=occupations,
        ecp={_label(label): _numbers(terms) for label, terms in (mol.get("_ecp") or {}).items()},
        spin=spin if cas else None,
        energy=float(_array(group, "e_tot").mean()),
        cas=cas,
    )


def read_chk(path: Path) -> Wavefunction:
    """The CASSCF solution if the file has one, and otherwise the SCF solution."""
    text.checked_size(path, MAX_BYTES)
    try:
        with h5py.File(path, "r", locking=False) as file:
            return _read(file)
    except KeyError as error:
        cause = f"it lacks {error}"
    except (OSError, ValueError, TypeError, AttributeError, RuntimeError, OverflowError) as error:
        cause = str(error)
    raise InputError(
        f"{path} cannot be read as a PySCF checkpoint: {cause}. Write it again with mf.chkfile "
        "set. A file from --checkpoint is not an input: pass it with that flag."
    )
