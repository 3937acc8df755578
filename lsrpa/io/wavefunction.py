"""Orbitals from a file, with the atoms and basis that they belong to."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

MAX_FUNCTIONS = 20_000


@dataclass(frozen=True, eq=False)
class Wavefunction:
    atoms: list[tuple[str, list[float]]]  # label and position in Bohr
    basis: dict[str, Any]  # by label, as PySCF's nested lists of numbers
    cartesian: bool
    coeff: np.ndarray  # (sets, nao, nmo), in PySCF's order
    occupations: np.ndarray  # (sets, nmo)
    #: True if the coefficients refer to unit-norm functions, which PySCF's Cartesian ones are not.
    normalised: bool = False
    ecp: dict[str, Any] = field(default_factory=dict)
    core_electrons: dict[str, int] = field(default_factory=dict)  # of an ECP that the file lacks
    spin: int | None = None
    energy: float | None = None
    cas: tuple[int, int] | None = None  # core and active orbitals
