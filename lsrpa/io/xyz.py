"""XYZ geometries: plain, extended, without a header, or with several frames."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyscf.data.elements import ELEMENTS
from scipy.spatial import KDTree

from lsrpa.errors import InputError, LsrpaWarning
from lsrpa.io import text

MAX_BYTES, MAX_ATOMS, MAX_FRAMES = 50_000_000, 10_000, 10_000
GHOST = "ghost-"
_SYMBOLS = {symbol.lower(): symbol for symbol in ELEMENTS[1:]} | {"d": "H", "t": "H"}
_GHOST = re.compile(r"(?:ghost[-_:]?|x[-_:]|@)(.+)|gh\((.+)\)")
_LABEL = re.compile(r"([a-z]{1,2})(?:[-_]?\d\w*|\(\d+\))?", re.ASCII)


@dataclass(frozen=True, eq=False)
class Geometry:
    symbols: tuple[str, ...]  # elements; a ghost's starts with GHOST
    coords: np.ndarray  # (atoms, 3), in the file's unit


def _element(token: str) -> str | None:
    token, prefix = token.lower(), ""
    if ghost := _GHOST.fullmatch(token):
        token, prefix = ghost[1] or ghost[2], GHOST
    if (charge := text.number(token)) is not None:
        return prefix + ELEMENTS[int(charge)] if charge in range(1, len(ELEMENTS)) else None
    label = _LABEL.fullmatch(token)
    return prefix + _SYMBOLS[label[1]] if label and label[1] in _SYMBOLS else None


def _fields(line: str) -> list[str]:
    """Commas separate fields only where they cannot be decimal commas."""
    fields = [field.rstrip(",") for field in line.replace(";", " ").split()]
    with_commas = line.replace(",", " ").split()
    return with_commas if len(fields) < 4 and len(with_commas) == 4 else fields


def _atom(line: str, columns: tuple[int, int]) -> tuple[str, list[float]] | str:
    """An element and its position, or what is wrong with the line."""
    fields, (species, position) = _fields(line), columns
    if len(fields) < max(species + 1, position + 3):
        return f"expected an element and three coordinates, but found {text.quoted(line)}."
    symbol, coords = _element(fields[species]), []
    if symbol is None:
        return (
            f"{text.quoted(fields[species])} is not an element. Use a symbol or an atomic number."
        )
    for field in fields[position : position + 3]:
        value = text.number(field)
        if value is None or abs(value) > 1e6:
            return f"{text.quoted(field)} is not a usable coordinate. Write a number such as -1.25."
        coords.append(value)
    return symbol, coords


def _columns(path: Path, line: int, comment: str) -> tuple[int, int]:
    """Where the element and the position stand, by the comment line of an extended XYZ file."""
    if re.search(r"\blattice\s*=", comment, re.I) and not re.search(
        r'pbc="?F\w* F\w* F', comment, re.I
    ):
        warnings.warn(
            f"{path} has a lattice, which is ignored: lsrpa treats molecules.",
            LsrpaWarning,
            stacklevel=2,
        )
    declared = re.search(
        r'\bproperties\s*=\s*"?((?:\w+:[SRIL]:\d{1,3}:?)+)', comment, re.I | re.ASCII
    )
    if declared is None:
        return 0, 1
    starts, column = {}, 0
    for name, width in re.findall(r"(\w+):\w:(\d{1,3})", declared[1]):
        starts[name.lower()], column = column, column + int(width)
    if "pos" not in starts or not {"species", "z"} & set(starts):
        raise text.fault(path, line, "Properties must list `species` and `pos`.")
    return starts["species" if "species" in starts else "z"], starts["pos"]


def _frame(
    path: Path, rows: list[tuple[int, str]], columns: tuple[int, int], hint: str = ""
) -> Geometry:
    atoms = []
    for line, content in rows:
        atom = _atom(content, columns)
        if isinstance(atom, str):
            raise text.fault(path, line, atom + hint * atom.startswith("expected"))
        atoms.append(atom)
    coords = np.array([position for _, position in atoms])
    distances, nearest = KDTree(coords).query(coords, k=2)
    if distances[:, 1].min() < 0.05:
        first, second = sorted(nearest[distances[:, 1].argmin()])
        raise text.fault(
            path,
            rows[second][0],
            f"this atom is in the same place as that of line {rows[first][0]}. Remove one.",
        )
    return Geometry(tuple(symbol for symbol, _ in atoms), coords)


def _atom_count(line: str) -> int | None:
    fields = line.replace(";", " ").rstrip(", \t").split()
    return text.count(fields[0]) if len(fields) == 1 else None


def _check_atom_limit(path: Path, line: int, count: int) -> None:
    if not 0 < count <= MAX_ATOMS:
        raise text.fault(path, line, f"{count} atoms; the number must be from 1 to {MAX_ATOMS}.")


def read_xyz(path: Path) -> list[Geometry]:
    """Every frame of the file."""
    lines = list(text.lines(path, MAX_BYTES))
    rows = [(k, line) for k, line in enumerate(lines, start=1) if line.strip()]
    if not rows:
        raise InputError(f"{path} is empty.")
    if _atom_count(rows[0][1]) is None:
        _check_atom_limit(path, rows[0][0], len(rows))
        return [
            _frame(
                path, rows, (0, 1), " An XYZ file starts with the number of atoms, or with an atom."
            )
        ]
    frames: list[Geometry] = []
    at, columns = 0, (0, 1)
    while at < len(rows):
        line, content = rows[at]
        count, at = _atom_count(content), at + 1
        if count is None:  # trailing lines, as in QM9, unless they are atoms
            if not isinstance(_atom(content, columns), str):
                raise text.fault(
                    path,
                    line,
                    f"an atom beyond the {len(frames[-1].symbols)} declared. Correct the count.",
                )
            continue
        _check_atom_limit(path, line, count)
        comment = lines[line] if line < len(lines) else ""
        at += bool(comment.strip())
        if len(rows) - at < count:
            raise text.fault(
                path,
                line,
                f"{count} atoms are declared, but only {len(rows) - at} lines follow the "
                "comment line. Correct the count, or add the comment line if it is missing.",
            )
        columns = _columns(path, line + 1, comment)
        frames.append(
            _frame(path, rows[at : at + count], columns, f" Is the count in line {line} too high?")
        )
        at += count
        if len(frames) > MAX_FRAMES:
            raise text.fault(path, line, f"more than {MAX_FRAMES} frames. Split the file.")
    return frames
