"""What every geometry reader returns, and the checks that they share."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyscf.data.elements import ELEMENTS
from scipy.spatial import KDTree

from lsrpa.io import text

MAX_BYTES = 50_000_000
MAX_ATOMS = 10_000
MAX_FRAMES = 10_000
#: PySCF's prefix for an atom that keeps only its basis functions.
GHOST = "ghost-"
ANGSTROM = "angstrom"
BOHR = "bohr"

#: In either unit. Atoms nearer than this are one atom, listed twice.
_SAME_PLACE = 0.05
#: In either unit. A larger coordinate is a number from another column.
_LARGEST_COORDINATE = 1e6

_HYDROGEN_ISOTOPES = {"d": "H", "t": "H"}
_SYMBOLS = {symbol.lower(): symbol for symbol in ELEMENTS[1:]} | _HYDROGEN_ISOTOPES
#: ghost-C, X-C and @C; Gh(C).
_GHOST_LABEL = re.compile(r"(?:ghost[-_:]?|x[-_:]|@)(.+)|gh\((.+)\)")
#: C, C1, C_1a and C(1).
_ATOM_LABEL = re.compile(r"([a-z]{1,2})(?:[-_]?\d\w*|\(\d+\))?", re.ASCII)


@dataclass(frozen=True, eq=False)
class Geometry:
    """One arrangement of atoms, and what its file says about it. None is for "does not say".

    Attributes:
        symbols: The element of each atom. A ghost's starts with `GHOST`.
        coords: Shape (atoms, 3), in the file's unit.
        unit: `ANGSTROM` or `BOHR`.
        charge: The total charge.
        spin: 2S, the number of unpaired electrons.
    """

    symbols: tuple[str, ...]
    coords: np.ndarray
    unit: str | None = None
    charge: int | None = None
    spin: int | None = None


class Row(NamedTuple):
    """A line of a file, with its number, counted from 1."""

    line: int
    content: str


class Atom(NamedTuple):
    """An atom, with the line that gave it."""

    line: int
    symbol: str
    position: Sequence[float]


def read_rows(path: Path) -> list[Row]:
    """Every line of a geometry file, the blank ones too."""
    return [Row(*numbered) for numbered in enumerate(text.lines(path, MAX_BYTES), start=1)]


def element(label: str) -> str | None:
    """The element that a symbol, an atomic number or a label such as C1 stands for, or None."""
    label = label.lower()
    prefix = ""
    ghost = _GHOST_LABEL.fullmatch(label)
    if ghost:
        label = ghost[1] or ghost[2]
        prefix = GHOST
    atomic_number = text.number(label)
    if atomic_number is not None:
        if atomic_number.is_integer() and 1 <= atomic_number < len(ELEMENTS):
            return prefix + ELEMENTS[int(atomic_number)]
        return None
    match = _ATOM_LABEL.fullmatch(label)
    if match is None or match[1] not in _SYMBOLS:
        return None
    return prefix + _SYMBOLS[match[1]]


def checked_element(path: Path, line: int, label: str) -> str:
    """As `element`, but what is no element is refused."""
    symbol = element(label)
    if symbol is None:
        problem = f"{text.quoted(label)} is not an element. Use a symbol or an atomic number."
        raise text.fault(path, line, problem)
    return symbol


def checked_coordinate(path: Path, line: int, field: str) -> float:
    """The value of one coordinate. What is no number, or is absurdly large, is refused."""
    value = text.number(field.strip())
    if value is None or abs(value) > _LARGEST_COORDINATE:
        problem = f"{text.quoted(field)} is not a usable coordinate. Write a number such as -1.25."
        raise text.fault(path, line, problem)
    return value


def checked_atom(path: Path, line: int, label: str, fields: Sequence[str]) -> Atom:
    """The atom with this label, at the three coordinates in `fields`."""
    symbol = checked_element(path, line, label)
    return Atom(line, symbol, [checked_coordinate(path, line, field) for field in fields])


def check_atom_count(path: Path, line: int, count: int) -> None:
    """Refuse a geometry without atoms, or with more than `MAX_ATOMS`."""
    if not 0 < count <= MAX_ATOMS:
        raise text.fault(path, line, f"{count} atoms; the number must be from 1 to {MAX_ATOMS}.")


def check_frame_count(path: Path, line: int, count: int) -> None:
    """Refuse a file with more than `MAX_FRAMES` geometries."""
    if count > MAX_FRAMES:
        raise text.fault(path, line, f"more than {MAX_FRAMES} frames. Split the file.")


def assemble(
    path: Path,
    atoms: Sequence[Atom],
    *,
    unit: str | None = None,
    charge: int | None = None,
    spin: int | None = None,
) -> Geometry:
    """The geometry of one or more atoms. Two in the same place are refused."""
    coords = np.array([atom.position for atom in atoms], dtype=float)
    # The two nearest to each atom: itself, and its neighbour.
    distances, nearest = KDTree(coords).query(coords, k=2)
    closest = distances[:, 1].argmin()
    if distances[closest, 1] < _SAME_PLACE:
        first, second = sorted(nearest[closest])
        problem = f"this atom is in the same place as that of line {atoms[first].line}. Remove one."
        raise text.fault(path, atoms[second].line, problem)
    return Geometry(tuple(atom.symbol for atom in atoms), coords, unit, charge, spin)
