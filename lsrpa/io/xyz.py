"""XYZ geometries: plain, extended, without a header, or with several frames."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from lsrpa.errors import InputError
from lsrpa.io import text
from lsrpa.io.geometries import model
from lsrpa.io.geometries.comment import with_statements
from lsrpa.io.geometries.model import GHOST, MAX_BYTES, MAX_FRAMES, Atom, Geometry, Row

__all__ = ["GHOST", "MAX_FRAMES", "Geometry", "read_xyz"]

#: An element and three coordinates.
_ATOM_FIELDS = 4
#: Such as Properties=species:S:1:pos:R:3. Each entry is a name, a type and a number of columns.
_PROPERTIES = re.compile(
    r'\bproperties\s*=\s*"?((?:\w{1,80}:[SRIL]:\d{1,3}:?)+)', re.IGNORECASE | re.ASCII
)
_PROPERTY = re.compile(r"(\w+):\w:(\d{1,3})")


class _Columns(NamedTuple):
    """Where the element and the first coordinate stand in an atom's line, counted from 0."""

    species: int = 0
    position: int = 1


def _fields(line: str) -> list[str]:
    """The fields of a line. Commas separate them only where they cannot be decimal commas."""
    by_spaces = [field.rstrip(",") for field in line.replace(";", " ").split()]
    by_commas = line.replace(",", " ").split()
    if len(by_spaces) < _ATOM_FIELDS and len(by_commas) == _ATOM_FIELDS:
        return by_commas
    return by_spaces


def _atom(path: Path, row: Row, columns: _Columns, hint: str = "") -> Atom:
    """The atom in one line. `hint` ends the message if the line has too few fields."""
    fields = _fields(row.content)
    position = fields[columns.position : columns.position + 3]
    if len(fields) <= columns.species or len(position) < 3:
        found = text.quoted(row.content)
        problem = f"expected an element and three coordinates, but found {found}.{hint}"
        raise text.fault(path, row.line, problem)
    return model.checked_atom(path, row.line, fields[columns.species], position)


def _is_atom(path: Path, row: Row, columns: _Columns) -> bool:
    try:
        _atom(path, row, columns)
    except InputError:
        return False
    return True


def _atom_count(line: str) -> int | None:
    """The number in a line that holds nothing else, or None."""
    fields = line.replace(";", " ").rstrip(", \t").split()
    return text.count(fields[0]) if len(fields) == 1 else None


def _columns(path: Path, comment: Row) -> _Columns:
    """The columns that the comment line of an extended XYZ file declares, or the usual ones."""
    declared = _PROPERTIES.search(comment.content)
    if declared is None:
        return _Columns()
    first_column = {}
    column = 0
    for name, width in _PROPERTY.findall(declared[1]):
        first_column[name.lower()] = column
        column += int(width)
    species = first_column.get("species", first_column.get("z"))
    if species is None or "pos" not in first_column:
        raise text.fault(path, comment.line, "Properties must list `species` and `pos`.")
    return _Columns(species, first_column["pos"])


def _frame_without_header(path: Path, rows: list[Row]) -> Geometry:
    model.check_atom_count(path, rows[0].line, len(rows))
    hint = " An XYZ file starts with the number of atoms, or with an atom."
    return model.assemble(path, [_atom(path, row, _Columns(), hint) for row in rows])


def _frame(path: Path, comment: Row, rows: list[Row], columns: _Columns) -> Geometry:
    hint = f" Is the count in line {comment.line - 1} too high?"
    geometry = model.assemble(path, [_atom(path, row, columns, hint) for row in rows])
    return with_statements(path, geometry, comment.content)


def _frames_with_headers(path: Path, rows: list[Row]) -> list[Geometry]:
    """The frames in the lines that are not blank. The first line is a number of atoms."""
    frames: list[Geometry] = []
    columns = _Columns()
    at = 0
    while at < len(rows):
        header = rows[at]
        at += 1
        count = _atom_count(header.content)
        if count is None:
            if _is_atom(path, header, columns):
                declared = len(frames[-1].symbols)
                problem = f"an atom beyond the {declared} declared. Correct the count."
                raise text.fault(path, header.line, problem)
            continue  # trailing lines, as in QM9
        model.check_atom_count(path, header.line, count)

        comment = Row(header.line + 1, "")
        if at < len(rows) and rows[at].line == comment.line:
            comment = rows[at]
            at += 1
        if len(rows) - at < count:
            raise text.fault(
                path,
                header.line,
                f"{count} atoms are declared, but only {len(rows) - at} lines follow the "
                "comment line. Correct the count, or add the comment line if it is missing.",
            )
        columns = _columns(path, comment)
        frames.append(_frame(path, comment, rows[at : at + count], columns))
        model.check_frame_count(path, header.line, len(frames))
        at += count
    return frames


def read_xyz(path: Path) -> list[Geometry]:
    """Every frame of an XYZ file.

    Raises:
        InputError: The file is faulty or too large. The message names the line.
    """
    rows = [row for row in model.raw_rows(path, MAX_BYTES) if row.content.strip()]
    if not rows:
        raise InputError(f"{path} is empty.")
    if _atom_count(rows[0].content) is None:
        return [_frame_without_header(path, rows)]
    return _frames_with_headers(path, rows)
