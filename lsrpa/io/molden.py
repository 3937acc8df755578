"""Molden files, through qc-iodata, which corrects the normalisations of other programs."""

from __future__ import annotations

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.data.elements import ELEMENTS

from lsrpa.errors import InputError
from lsrpa.integrals.compiled.hermite import monomials
from lsrpa.io import text
from lsrpa.io.wavefunction import MAX_FUNCTIONS, Wavefunction
from lsrpa.io.xyz import GHOST

MAX_BYTES = 2_000_000_000
_GHOST_PREFIX = re.compile(r"^\s*(?:ghost|x)[-_:]", re.I)
_ODD_NUMBER = re.compile(r"(?<![\w.])[+-]?\d*[.,]\d+(?:[dDeE][+-]?\d+)?(?![\w.])", re.ASCII)


def _plain_line(line: str) -> str:
    """Numbers in Python's spelling, and section names in the usual case."""
    line = line.encode("ascii", "replace").decode().replace("\t", " ").rstrip()
    if line.strip().lower() == "[molden format]":
        return "[Molden Format]"
    line = _GHOST_PREFIX.sub("", line)  # a ghost is known by its nuclear charge of zero
    if "," in line or "d" in line.lower():
        return _ODD_NUMBER.sub(lambda m: re.sub("[dD]", "E", m[0]).replace(",", "."), line)
    return line


def _load(path: Path) -> Any:
    try:
        import iodata
    except ImportError as error:
        raise InputError("Molden files need qc-iodata. Run `pip install qc-iodata`.") from error
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plain, section, started = Path(folder, "plain.molden"), "", False
        with plain.open("w") as file:
            for line in map(_plain_line, text.lines(path, MAX_BYTES)):
                section = line.strip().lower() if line.lstrip().startswith("[") else section
                started = started or bool(line)
                if started and (line or section != "[mo]"):  # a blank line would end the orbitals
                    file.write(line + "\n")
        try:
            return iodata.load_one(str(plain), fmt="molden")
        except Exception as error:  # qc-iodata lets many kinds through
            cause = str(error).replace(str(plain), path.name)
            raise InputError(
                f"{path} cannot be read as a Molden file: {cause} Write it again, with the "
                "[Atoms], [GTO] and [MO] sections whole."
            ) from error


def _pyscf_conventions() -> dict[tuple[int, str], list[str]]:
    conventions = {}
    for degree in range(8):
        names = ["x" * x + "y" * y + "z" * z or "1" for x, y, z in monomials(degree)]
        conventions[degree, "c"] = names
        conventions[degree, "p"] = [
            f"s{-m}" if m < 0 else f"c{m}" for m in range(-degree, degree + 1)
        ]
    return conventions


def _norm(degree: int, exponents: np.ndarray, coefficients: np.ndarray) -> float:
    """Of a contraction of normalised primitives."""
    ratio = 2 * np.sqrt(np.outer(exponents, exponents)) / (exponents[:, None] + exponents)
    return float(np.sqrt(coefficients @ ratio ** (degree + 1.5) @ coefficients))


def _labels(data: Any) -> list[str]:
    """One for each atom, because each may have its own basis."""
    return [
        f"{GHOST * bool(core == 0)}{ELEMENTS[number]}{k + 1}"
        for k, (number, core) in enumerate(zip(data.atnums, data.atcorenums, strict=True))
    ]


def read_molden(path: Path) -> Wavefunction:
    data = _load(path)
    from iodata.convert import convert_conventions

    shells, mo, labels = data.obasis.shells, data.mo, _labels(data)
    kinds = {shell.kinds[0] for shell in shells if shell.angmoms[0] > 1}
    if len(kinds) > 1:
        raise InputError(f"{path} mixes spherical and Cartesian shells. Write it with one kind.")
    if data.obasis.nbasis > MAX_FUNCTIONS:
        raise InputError(
            f"{path} has more than {MAX_FUNCTIONS} basis functions, which is the limit."
        )
    exponents = np.concatenate([shell.exponents for shell in shells])
    numbers = (data.atcoords, mo.coeffs, mo.occs, exponents, *(shell.coeffs for shell in shells))
    if not all(np.isfinite(array).all() for array in numbers) or exponents.min() <= 0:
        raise InputError(
            f"{path} holds numbers that are not finite, or exponents that are not positive."
        )
    if not all(0 <= shell.icenter < len(labels) for shell in shells):
        raise InputError(f"The [GTO] section of {path} names an atom that [Atoms] lacks.")

    permutation, signs = convert_conventions(data.obasis, _pyscf_conventions())
    norms = [_norm(s.angmoms[0], s.exponents, s.coeffs[:, 0]) for s in shells]
    sizes = [shell.nbasis for shell in shells]
    coeff = mo.coeffs[permutation] * (signs * np.repeat(norms, sizes))[:, None]
    # PySCF orders functions by atom, then by angular momentum.
    keys = np.repeat([100 * shell.icenter + shell.angmoms[0] for shell in shells], sizes)
    coeff = coeff[np.argsort(keys, kind="stable")]
    basis: dict[str, Any] = {}
    for shell in sorted(shells, key=lambda s: s.angmoms[0]):
        primitives = np.column_stack([shell.exponents, shell.coeffs[:, 0]]).tolist()
        basis.setdefault(labels[shell.icenter], []).append([int(shell.angmoms[0]), *primitives])

    spins = [slice(None)] if mo.kind == "restricted" else [slice(mo.norba), slice(mo.norba, None)]
    size = min(len(mo.occs[spin]) for spin in spins)
    # Sets of unequal length lose only empty orbitals here, and the missing ones are rebuilt later.
    orders = [np.arange(len(mo.occs))[s][np.argsort(-mo.occs[s], kind="stable")] for s in spins]
    size = max(size, *(int((mo.occs[s] > 1e-6).sum()) for s in spins))
    if any(len(order) < size for order in orders):
        raise InputError(f"{path} lists too few beta orbitals. Write it with the virtual orbitals.")
    missing = np.rint(data.atnums - data.atcorenums).astype(int) * (data.atcorenums > 0)
    return Wavefunction(
        atoms=list(zip(labels, data.atcoords.tolist(), strict=True)),
        basis=basis,
        cartesian=kinds == {"c"},
        coeff=np.array([coeff[:, order[:size]] for order in orders]),
        occupations=np.array([mo.occs[order[:size]] for order in orders]),
        normalised=True,
        core_electrons={label: int(n) for label, n in zip(labels, missing, strict=True) if n},
    )
