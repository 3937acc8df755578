"""The geometries of a scan."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
from pyscf.data import elements, nist, radii
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from lsrpa.errors import InputError
from lsrpa.io.inputs import Input
from lsrpa.io.xyz import GHOST, MAX_FRAMES, Geometry


def _moving_side(geometry: Geometry, fixed: int, moved: int, unit: str | None) -> np.ndarray:
    """The atoms that stay joined to `moved` when the bond is cut; in a ring, that atom alone."""
    charges = [elements.charge(symbol.removeprefix(GHOST)) for symbol in geometry.symbols]
    reach = 1.25 * radii.COVALENT.take(charges, mode="clip") * (1 if unit == "bohr" else nist.BOHR)
    bonded = cdist(geometry.coords, geometry.coords) < reach[:, None] + reach
    bonded[fixed, moved] = bonded[moved, fixed] = False
    piece = connected_components(bonded)[1]
    return piece == piece[moved] if piece[fixed] != piece[moved] else np.arange(len(piece)) == moved


def _lengths(args: Namespace) -> list[float]:
    if bool(args.range) == bool(args.lengths):
        raise InputError("--bond needs either --range FIRST LAST POINTS or --lengths.")
    if args.lengths:
        return list(args.lengths)
    first, last, count = args.range
    if count not in range(2, MAX_FRAMES + 1):
        raise InputError(
            f"The last value of --range is the number of points, from 2 to {MAX_FRAMES}."
        )
    return np.linspace(first, last, int(count)).round(10).tolist()


def scan_path(data: Input, args: Namespace) -> tuple[str, list[float], list[Geometry]]:
    """The name of the coordinate, its values, and the geometry at each."""
    if not isinstance(data, list):
        raise InputError("A scan needs an XYZ file: the other formats hold one fixed geometry.")
    if not args.bond:
        if args.range or args.lengths or len(data) == 1:
            raise InputError(
                "Give --bond I,J with --range or --lengths, or an XYZ file with several frames."
            )
        for k, frame in enumerate(data, start=1):
            if frame.symbols != data[0].symbols:
                raise InputError(
                    f"Frame {k} has other atoms than frame 1. Give each the same, in order."
                )
        return "frame", list(range(1, len(data) + 1)), data
    start, (fixed, moved) = data[0], (atom - 1 for atom in args.bond)
    if len(data) > 1:
        raise InputError(
            f"{args.file} has {len(data)} frames. Leave --bond out, or keep one frame."
        )
    if fixed == moved or not {fixed, moved} <= set(range(len(start.symbols))):
        raise InputError(f"--bond needs two different atoms from 1 to {len(start.symbols)}.")
    bond, lengths = start.coords[moved] - start.coords[fixed], _lengths(args)
    step = _moving_side(start, fixed, moved, args.unit)[:, None] * bond / np.linalg.norm(bond)
    frames = [
        Geometry(start.symbols, start.coords + (r - np.linalg.norm(bond)) * step) for r in lengths
    ]
    for length, frame in zip(lengths, frames, strict=True):
        if np.sum(cdist(frame.coords, frame.coords) < 0.04) > len(frame.coords):
            raise InputError(
                f"At length {length:g}, two atoms are in one place. Leave that length out."
            )
    return f"bond length ({args.unit or 'angstrom'})", lengths, frames
