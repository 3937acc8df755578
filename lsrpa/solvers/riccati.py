"""The coupled-cluster-like form. Rings and ladders share one Riccati equation,

    C + L T + T R + T C^T T = 0,

with L = R = A and C = B for a ring, and L = A+, R = A- for a ladder.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lsrpa.methods.dense import (
    Matrices,
    RingMatrices,
    definite_ladder,
    lowest_excitation,
    reduce_ring,
)
from lsrpa.methods.protocol import EPSILON
from lsrpa.solvers.blockwise import BlockEnergy


@dataclass(frozen=True, eq=False)
class Equation:
    """The energy is ``factor * sum(vertex * T)``."""

    left: np.ndarray
    right: np.ndarray
    coupling: np.ndarray
    left_energies: np.ndarray  # the zeroth-order parts of `left` and `right`
    right_energies: np.ndarray
    vertex: np.ndarray
    factor: float

    @classmethod
    def of(cls, m: Matrices) -> Equation:
        if isinstance(m, RingMatrices):
            a, b = (m.plus + m.minus) / 2, (m.plus - m.minus) / 2
            return cls(a, a, b, m.energies, m.energies, b if m.vertex is None else m.vertex, 0.5)
        return cls(
            m.particles, m.holes, m.coupling, m.particle_energies, m.hole_energies, m.coupling, 1.0
        )

    def energy(self, amplitudes: np.ndarray) -> float:
        return self.factor * float(np.sum(self.vertex * amplitudes))


def _doubling(equation: Equation, shift: float, lowest: float) -> tuple[np.ndarray, float]:
    """The physical T and the energy's last change, by structure-preserving doubling.

    See Guo, Lin and Xu, Numer. Math. 103, 393 (2006). Each step squares the error, and no step
    can head for another solution. `shift` is twice the chemical potential.
    """
    rows, columns = (np.eye(n) for n in equation.coupling.shape)
    left, right, c = (
        equation.left - shift * rows,
        equation.right + shift * columns,
        equation.coupling,
    )
    gamma = math.sqrt(lowest * max(left.diagonal().max(), right.diagonal().max()))
    left, right = left + gamma * rows, right + gamma * columns
    c_right = np.linalg.solve(right, c.T).T
    inverse = np.linalg.inv(left - c_right @ c.T)
    e = columns - 2 * gamma * np.linalg.inv(right - c.T @ np.linalg.solve(left, c))
    f, h = rows - 2 * gamma * inverse, 2 * gamma * inverse @ c_right
    del left, right, inverse, c_right
    change = math.inf
    for _ in range(60):
        solved = np.linalg.solve(columns - h.T @ h, e)
        fh = f @ h
        step = fh @ solved
        f = f @ f + fh @ np.linalg.solve(columns - h.T @ h, fh.T)
        e, h, change = e @ solved, h + step, abs(equation.energy(step))
        if np.abs(step).max() < 1e-13:
            break
    return -h, change


def solve(matrices: Matrices) -> BlockEnergy:
    equation, shift = Equation.of(matrices), 0.0
    if isinstance(matrices, RingMatrices):
        work, reduced = reduce_ring(matrices)
        lowest = lowest_excitation(matrices, reduced, work)
    else:
        shift, _, lowest = definite_ladder(matrices)
    amplitudes, change = _doubling(equation, shift, lowest)
    highest = max(np.abs(equation.left).max(), np.abs(equation.right).max())
    rounding = change + 8 * EPSILON * highest * (min(amplitudes.shape) + 1 / lowest)
    return BlockEnergy(equation.energy(amplitudes), float(rounding), lowest)
