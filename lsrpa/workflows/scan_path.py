"""The geometries of a scan."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from pyscf.data import elements, nist, radii
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist, pdist

from lsrpa.driver.options import integer
from lsrpa.errors import InputError, in_words, option
from lsrpa.io.inputs import read_input
from lsrpa.io.xyz import GHOST, MAX_FRAMES, Geometry
from lsrpa.setup import statements
from lsrpa.setup.specs import Molecule

#: Atoms are bonded within this multiple of the sum of their covalent radii.
_BOND_REACH = 1.25
#: In the file's unit: the shortest bond to scan, and the distance at which two atoms coincide.
_SHORTEST_BOND = 0.05
_SAME_PLACE = 0.04


@dataclass(frozen=True, eq=False)
class ScanPath:
    """The name of the coordinate, its values, and the geometry at each."""

    coordinate: str
    values: Sequence[float]
    frames: Sequence[Geometry]


def _lengths_option() -> str:
    return in_words(python="`lengths`", command="--range FIRST LAST POINTS or --lengths")


def _moving_side(geometry: Geometry, fixed: int, moved: int, unit: str) -> np.ndarray:
    """The atoms that stay joined to `moved` when the bond is cut; in a ring, that atom alone."""
    charges = [elements.charge(symbol.removeprefix(GHOST)) for symbol in geometry.symbols]
    reach = _BOND_REACH * radii.COVALENT.take(charges, mode="clip")
    if unit != "bohr":
        reach *= nist.BOHR
    bonded = cdist(geometry.coords, geometry.coords) < reach[:, None] + reach
    bonded[fixed, moved] = bonded[moved, fixed] = False
    _, piece = connected_components(bonded)
    if piece[fixed] == piece[moved]:
        return np.array([moved])
    return np.flatnonzero(piece == piece[moved])


def _over_frames(frames: list[Geometry]) -> ScanPath:
    for number, frame in enumerate(frames, start=1):
        if frame.symbols != frames[0].symbols:
            raise InputError(
                f"Frame {number} has other atoms than frame 1. Give each the same, in order."
            )
    return ScanPath("frame", range(1, len(frames) + 1), frames)


def _checked_lengths(lengths: Iterable[float] | None) -> list[float]:
    values = list(lengths) if isinstance(lengths, Iterable) else []
    if not 0 < len(values) <= MAX_FRAMES:
        raise InputError(
            f"{option('bond')} needs {_lengths_option()}: a list of up to {MAX_FRAMES} points."
        )
    for value in values:
        if not (isinstance(value, Real) and _SHORTEST_BOND <= float(value) < math.inf):
            raise InputError(f"A length must be {_SHORTEST_BOND} or more, not {value!r}.")
    return [float(value) for value in values]


def _checked_atoms(bond: Iterable[int], count: int) -> tuple[int, int]:
    """The fixed and the moved atom, counted from 0."""
    listed = bond if isinstance(bond, Iterable) else ()
    atoms = [integer(f"Each atom of {option('bond')}", atom, 1, count) - 1 for atom in listed]
    if len(atoms) != 2 or atoms[0] == atoms[1]:
        raise InputError(f"{option('bond')} needs two different atoms from 1 to {count}.")
    return atoms[0], atoms[1]


def _over_bond(start: Geometry, bond: Iterable[int], lengths: list[float], unit: str) -> ScanPath:
    fixed, moved = _checked_atoms(bond, len(start.symbols))
    axis = start.coords[moved] - start.coords[fixed]
    first_length = np.linalg.norm(axis)
    displacement = np.zeros_like(start.coords)  # for each unit of length
    displacement[_moving_side(start, fixed, moved, unit)] = axis / first_length
    frames = []
    for length in lengths:
        coords = start.coords + (length - first_length) * displacement
        if pdist(coords).min() < _SAME_PLACE:
            raise InputError(
                f"At length {length:g}, two atoms are in one place. Leave that length out."
            )
        frames.append(replace(start, coords=coords))
    return ScanPath(f"bond length ({unit})", lengths, frames)


def scan_path(
    spec: Molecule, bond: Iterable[int] | None, lengths: Iterable[float] | None
) -> ScanPath:
    """The path over the `lengths` of a `bond` (two atoms, from 1), or over the file's frames."""
    frames = read_input(spec.file)
    if not isinstance(frames, list):
        raise InputError(
            "A scan needs a geometry, such as an XYZ file: orbitals and integrals belong to one."
        )
    if bond is None:
        if lengths is not None or len(frames) == 1:
            raise InputError(
                f"Give {option('bond')} with {_lengths_option()}, or an XYZ file with several "
                "frames."
            )
        return _over_frames(
            statements.with_unit_caution(spec, statements.in_one_state(spec, frames))
        )
    if len(frames) > 1:
        raise InputError(
            f"{spec.file} has {len(frames)} frames. Leave {option('bond')} out, or keep one frame."
        )
    (start,) = frames
    path = _over_bond(start, bond, _checked_lengths(lengths), statements.unit_of(spec, start))
    _, *points = statements.with_unit_caution(spec, [start, *path.frames])
    return replace(path, frames=points)
