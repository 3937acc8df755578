"""FCIDUMP files: a Hamiltonian over real, spin-restricted, orthonormal orbitals."""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lsrpa.errors import InputError
from lsrpa.io import text

MAX_BYTES, MAX_ORBITALS = 20_000_000_000, 250
_LINES_AT_ONCE = 100_000


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    nelec: int
    spin: int  # 2 Sz
    constant: float
    h1: np.ndarray  # (n, n)
    eri: np.ndarray  # 8-fold packed, as in PySCF


def _header(path: Path, rows: Iterator[tuple[int, str]]) -> dict[str, str]:
    content = ""
    for _, line in itertools.islice(rows, 2000):
        content += " " + line.upper()
        if content.strip() and not re.match(r"\s*[&$]\s*FCI", content):
            break
        if re.search(r"[&$]END|/|\$\s*$", line.upper()):
            return dict(re.findall(r"([A-Z]\w{0,15})\s*=\s*([-+.\w]*)", content))
    raise InputError(
        f"{path} has no FCIDUMP header. It must start with &FCI and end with &END or /."
    )


def _dimensions(path: Path, header: dict[str, str]) -> tuple[int, int, int]:
    for key in ("IUHF", "UHF", "TREL"):
        if header.get(key, "0").strip(".") not in ("0", "F", "FALSE"):
            raise InputError(
                f"{path} has {key}={header[key]}: unrestricted and relativistic integrals are not "
                "supported. Write the file from restricted (RHF or ROHF) orbitals."
            )
    norb, nelec = text.count(header.get("NORB", "")), text.count(header.get("NELEC", ""))
    if norb is None or nelec is None:
        raise InputError(f"The header of {path} needs NORB and NELEC, as whole numbers.")
    spin = text.count(header.get("MS2", str(nelec % 2)).lstrip("-"))
    if not 0 < norb <= MAX_ORBITALS:
        raise InputError(
            f"{path} has NORB={norb}; the limit is {MAX_ORBITALS}. Use a Molden file instead."
        )
    if spin is None or (nelec + spin) % 2 or spin > nelec or not 0 < nelec + spin <= 2 * norb:
        raise InputError(
            f"NELEC and MS2 in the header of {path} do not fit {norb} orbitals. Correct them."
        )
    return norb, nelec, spin


def _table(path: Path, rows: list[tuple[int, str]]) -> np.ndarray:
    """Value and four indices for each row. NumPy reads the usual spelling; we read the rest."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = np.loadtxt([line.replace("D", "E") for _, line in rows], ndmin=2, comments=None)
        if table.shape == (len(rows), 5) and np.isfinite(table).all():
            return table
    except ValueError:
        pass
    parsed = []
    for line, content in rows:
        values = [text.number(field.rstrip(",")) for field in content.split()]
        if len(values) != 5 or None in values:
            raise text.fault(
                path,
                line,
                f"expected a real value and four indices, but found {text.quoted(content)}.",
            )
        parsed.append(values)
    return np.array(parsed, dtype=float)


def _pair(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    high, low = np.maximum(p, q), np.minimum(p, q)
    return high * (high + 1) // 2 + low


def read_fcidump(path: Path) -> Hamiltonian:
    rows = (
        (k, line) for k, line in enumerate(text.lines(path, MAX_BYTES), start=1) if line.strip()
    )
    norb, nelec, spin = _dimensions(path, _header(path, rows))
    npair = norb * (norb + 1) // 2
    h1, eri, constants = np.zeros((norb, norb)), np.zeros(npair * (npair + 1) // 2), []
    while batch := list(itertools.islice(rows, _LINES_AT_ONCE)):
        table = _table(path, batch)
        values, indices = table[:, 0], table[:, 1:]
        # Indices must be (ijkl), (ij00), (i000) for an orbital energy, or (0000).
        given = (indices > 0).sum(axis=1)
        wrong = ((indices < 0) | (indices > norb) | (indices % 1 != 0)).any(axis=1) | (given == 3)
        wrong |= (np.diff((indices > 0).astype(int), axis=1) > 0).any(axis=1)
        if wrong.any():
            raise text.fault(
                path, batch[wrong.argmax()][0], f"these indices do not fit NORB={norb}."
            )
        p, q, r, s = (indices[given == 4].astype(np.int64) - 1).T
        eri[_pair(_pair(p, q), _pair(r, s))] = values[given == 4]
        p, q = (indices[given == 2, :2].astype(np.int64) - 1).T
        h1[np.maximum(p, q), np.minimum(p, q)] = values[given == 2]
        constants += values[given == 0].tolist()
    if not constants:
        raise InputError(
            f"{path} has no core-energy line, so it may be cut short. "
            "If it is whole, add the line `0.0 0 0 0 0`."
        )
    if len(set(constants)) > 1:
        raise InputError(
            f"{path} has several core-energy lines, as unrestricted files do. "
            "Write the file from restricted (RHF or ROHF) orbitals."
        )
    return Hamiltonian(nelec, spin, constants[0], h1 + np.tril(h1, -1).T, eri)
