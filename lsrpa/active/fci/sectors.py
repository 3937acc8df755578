"""The sectors of the active space that RPA reaches, and their starting vectors.

With _a and _b for the spins, the operators on the reference are

    particle, hole        x+ and x, for each spin
    singlet, triplet      (x+_a y_a +- x+_b y_b) / sqrt 2
    density               the part of the singlet that is symmetric in xy: all that dRPA needs
    particle pair, hole pair   the symmetric (singlet) or antisymmetric (triplet) part in xy of
                               x+_a y+_b and y_b x_a
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lsrpa.reference.determinants import creators, string_count
from lsrpa.reference.model import ActiveSpace

#: One starting operator: a sum of (index into the residue, coefficient), of unit norm.
Operator = list[tuple[int, float]]


@dataclass(frozen=True, eq=False)
class Sector:
    nelec: tuple[int, int]
    parity: int  # +1 or -1 if every vector equals that times its transpose; else 0
    width: int  # length of a residue
    operators: list[Operator]
    irreps: list[int]  # of each operator
    apply: Callable[[int], np.ndarray]  # residue index -> that operator on the reference
    holds_reference: bool = False
    scale: float = 1.0  # on the residues


def _move(ci: np.ndarray, norb: int, nelec: int, orbital: int, change: int) -> np.ndarray:
    """Add (+1) or remove (-1) an electron in the strings that index the rows of `ci`."""
    if change > 0:
        return creators(norb, nelec)[orbital] @ ci
    return creators(norb, nelec - 1)[orbital].T @ ci


def _one_electron(space: ActiveSpace, change: int) -> list[Sector]:
    """For a singlet the two spins are alike. Otherwise each carries half of the weight."""
    n, na, nb = len(space), space.nalpha, space.nbeta
    operators, irreps = [[(x, 1.0)] for x in range(n)], space.irreps.tolist()
    scale = math.sqrt(0.5) if na != nb else 1.0

    def alpha(x: int) -> np.ndarray:
        return _move(space.ci, n, na, x, change)

    def beta(x: int) -> np.ndarray:
        return _move(space.ci.T, n, nb, x, change).T

    sectors = [Sector((na + change, nb), 0, n, operators, irreps, alpha, scale=scale)]
    if na != nb:
        sectors.append(Sector((na, nb + change), 0, n, operators, irreps, beta, scale=scale))
    return sectors


def _pair_operators(space: ActiveSpace, symmetry: int) -> tuple[list[Operator], list[int]]:
    """All xy (symmetry 0), or their symmetric (+1) or antisymmetric (-1) combinations."""
    n, operators, irreps = len(space), [], []
    for x in range(n):
        for y in range(n if symmetry == 0 else x + (symmetry > 0)):
            if symmetry == 0 or x == y:
                operators.append([(x * n + y, 1.0)])
            else:
                operators.append([(x * n + y, 0.5**0.5), (y * n + x, symmetry * 0.5**0.5)])
            irreps.append(int(space.irreps[x] ^ space.irreps[y]))
    return operators, irreps


def _neutral(space: ActiveSpace, sign: int, symmetry: int) -> list[Sector]:
    n, na, nb = len(space), space.nalpha, space.nbeta
    parity = sign * (-1) ** (space.spin // 2) if na == nb else 0

    def hop(ci: np.ndarray, nelec: int, x: int, y: int) -> np.ndarray:
        return (creators(n, nelec - 1)[x] @ creators(n, nelec - 1)[y].T) @ ci

    def apply(index: int) -> np.ndarray:
        alpha = hop(space.ci, na, *divmod(index, n))
        beta = parity * alpha.T if parity else sign * hop(space.ci.T, nb, *divmod(index, n)).T
        return (alpha + beta) / math.sqrt(2)

    operators = _pair_operators(space, symmetry)
    return [Sector((na, nb), parity, n * n, *operators, apply, holds_reference=sign > 0)]


def _two_electron(space: ActiveSpace, change: int, symmetry: int) -> list[Sector]:
    n, na = len(space), space.nalpha

    def apply(index: int) -> np.ndarray:
        x, y = divmod(index, n)
        return _move(_move(space.ci.T, n, na, y, change).T, n, na, x, change)

    return [Sector((na + change,) * 2, symmetry, n * n, *_pair_operators(space, symmetry), apply)]


_SECTORS: dict[str, Callable[[ActiveSpace], list[Sector]]] = {
    "particle": lambda space: _one_electron(space, +1),
    "hole": lambda space: _one_electron(space, -1),
    "density": lambda space: _neutral(space, +1, +1),
    "singlet": lambda space: _neutral(space, +1, 0),
    "triplet": lambda space: _neutral(space, -1, 0),
    "singlet particle pair": lambda space: _two_electron(space, +1, +1),
    "triplet particle pair": lambda space: _two_electron(space, +1, -1),
    "singlet hole pair": lambda space: _two_electron(space, -1, +1),
    "triplet hole pair": lambda space: _two_electron(space, -1, -1),
}


def sectors(space: ActiveSpace, name: str) -> list[Sector]:
    """The sectors behind the spectrum `name`, without those that hold no determinant."""
    return [
        sector
        for sector in _SECTORS[name](space)
        if sector.operators and all(string_count(len(space), n) for n in sector.nelec)
    ]
