"""Turbomole's `coord` file, with the charge and spin that xtb and its kin add to it."""

from __future__ import annotations

import re
from pathlib import Path

from lsrpa.errors import InputError
from lsrpa.io import text
from lsrpa.io.geometries import model
from lsrpa.io.geometries.model import Atom, Geometry, Row

_UNITS = {"": model.BOHR, "bohr": model.BOHR, "angs": model.ANGSTROM}
_CHARGE = re.compile(r"\$(?:eht\b.*\bcharge\s?=|chrg\s)\s*(\S+)", re.IGNORECASE)
_UNPAIRED = re.compile(r"\$(?:eht\b.*\bunpaired\s?=|spin\s)\s*(\S+)", re.IGNORECASE)
_PERIODIC = re.compile(r"\$periodic\s+[123]", re.IGNORECASE)


def _stated(path: Path, rows: list[Row], pattern: re.Pattern[str]) -> int | None:
    for row in rows:
        match = pattern.match(row.content)
        if match:
            return model.checked_integer(path, row.line, match[1])
    return None


def _unit(path: Path, header: Row) -> str:
    modifiers = [word for word in header.content.lower().split()[1:] if "natoms" not in word]
    modifier = "".join(word for word in modifiers if not word.isdigit())
    if modifier not in _UNITS:
        problem = (
            f"{text.quoted(header.content)} is not read. Give the file that holds the Cartesian "
            "coordinates, under $coord or $coord angs."
        )
        raise text.fault(path, header.line, problem)
    return _UNITS[modifier]


def _atom(path: Path, row: Row) -> Atom:
    fields = row.content.split()
    if len(fields) < 4 or not fields[3][0].isalpha():
        found = text.quoted(row.content)
        problem = f"expected three coordinates and an element, but found {found}."
        raise text.fault(path, row.line, problem)
    return model.checked_atom(path, row.line, fields[3], fields[:3])


def read_turbomole(path: Path) -> list[Geometry]:
    """The atoms of the `$coord` group, which are in bohr unless it says `angs`."""
    rows = [row for row in model.read_rows(path, comment_marks="#") if row.content]
    starts = [k for k, row in enumerate(rows) if row.content.lower().split()[0] == "$coord"]
    if len(starts) != 1:
        raise InputError(f"{path} has {len(starts)} $coord groups. It must have one.")
    header = rows[starts[0]]
    unit = _unit(path, header)
    atoms = []
    for row in rows[starts[0] + 1 :]:
        if row.content.startswith("$"):
            break
        atoms.append(_atom(path, row))
        model.check_atom_count(path, row.line, len(atoms))
    else:
        raise text.fault(path, header.line, "no $end follows. Check that the file is whole.")
    spin = _stated(path, rows, _UNPAIRED)
    is_periodic = any(_PERIODIC.match(row.content) for row in rows)
    geometry = model.assemble(
        path,
        atoms,
        unit=unit,
        charge=_stated(path, rows, _CHARGE),
        spin=None if spin is None else abs(spin),
        cautions=[model.lattice_caution(path)] if is_periodic else [],
    )
    return [geometry]
