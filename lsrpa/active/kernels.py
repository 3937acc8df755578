"""Sums over zeroth-order states. Each has a literal twin in the tests.

Those that are matrix products are left to NumPy. The others are compiled.
"""

from __future__ import annotations

import numpy as np

from lsrpa.runtime import vectors
from lsrpa.runtime.compiler import kernel
from lsrpa.runtime.threads import parallel_map

#: Auxiliary functions in one thread's task.
_ROWS_PER_TASK = 64
#: States whose integrals are made together, and then transposed within the cache.
_STATES_PER_BLOCK = 128
#: Up to this many integrals, the work is done before threads would have started.
_SERIAL_UP_TO = 100_000


def polarisability(poles: np.ndarray, residues: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The sum over L of d_L d_L^T 4 w_L / (w_L^2 + w^2).

    This is the spin-summed -Pi0(iw) of Eqs. (10) and (13), for a set of singlet states.

    Args:
        poles: (states,) the excitation energies w_L.
        residues: (states, width) the transition densities d_L.
        frequencies: (points,) the w.

    Returns:
        (points, width, width).
    """
    width = residues.shape[1]
    out = np.empty((len(frequencies), width, width))
    for matrix, frequency in zip(out, frequencies, strict=True):
        response = 4 * poles / (poles**2 + frequency**2)
        np.matmul(residues.T * response, residues, out=matrix)
    return out


def pair_propagator(poles: np.ndarray, residues: np.ndarray, frequency: float) -> np.ndarray:
    """The sum over P of t_P t_P^T / (w_P - i w): minus the N+2 part of K0(iw), Eq. (42).

    Args:
        poles: (states,) the energies w_P, less twice the chemical potential. All are positive.
        residues: (states, width) the amplitudes t_P.
        frequency: The w.

    Returns:
        (width, width), complex.
    """
    # Each part is written as a matrix times its own transpose, which NumPy does in half the time.
    scaled = residues / np.hypot(poles, frequency)[:, None]
    width = residues.shape[1]
    out = np.empty((width, width), dtype=complex)
    np.multiply(scaled.T @ scaled, frequency, out=out.imag)
    scaled *= np.sqrt(poles)[:, None]
    out.real = scaled.T @ scaled
    return out


def pole_integrals(integrals: np.ndarray, orbitals: np.ndarray, residues: np.ndarray) -> np.ndarray:
    """(P|L) for the states of Eq. (37) that join an inactive orbital with an N+1 or N-1 pole.

    Args:
        integrals: (active, naux, inactive) the (P|x e).
        orbitals: (states,) the inactive orbital e of each state L.
        residues: (states, active) the residue of its pole, Eq. (S36).

    Returns:
        (naux, states): the sum over x of residues[L, x] (P|x e).
    """
    integrals = np.ascontiguousarray(integrals)
    residues = np.ascontiguousarray(residues)
    naux = integrals.shape[1]
    out = np.empty((naux, len(orbitals)))

    def fill(start: int) -> None:
        _pole_rows(integrals, orbitals, residues, start, out[start : start + _ROWS_PER_TASK])

    parallel_map(fill, range(0, naux, _ROWS_PER_TASK), worth_it=out.size > _SERIAL_UP_TO)
    return out


@kernel(fastmath=True)
def _pole_rows(
    integrals: np.ndarray, orbitals: np.ndarray, residues: np.ndarray, start: int, out: np.ndarray
) -> None:
    """Fill `out` with the rows of `pole_integrals` from `start` on, with P along the vectors."""
    nactive, naux, ninactive = integrals.shape
    lanes = vectors.lanes(integrals)
    by_orbital = vectors.aligned(integrals, ninactive * nactive)
    by_state = vectors.aligned(integrals, _STATES_PER_BLOCK)
    state_starts = np.arange(_STATES_PER_BLOCK) * lanes
    for row in range(0, len(out), lanes):
        width = min(lanes, len(out) - row)
        for x in range(nactive):
            starts = (x * naux + start + row + np.arange(width)) * ninactive
            vectors.transpose(integrals, starts, ninactive, by_orbital, x * lanes, nactive * lanes)
        for first in range(0, len(orbitals), _STATES_PER_BLOCK):
            count = min(_STATES_PER_BLOCK, len(orbitals) - first)
            for k in range(count):
                total = vectors.zeros(integrals)
                for x in range(nactive):
                    place = (orbitals[first + k] * nactive + x) * lanes
                    total += residues[first + k, x] * vectors.load(by_orbital, place)
                vectors.store(by_state, k * lanes, total)
            corner = row * len(orbitals) + first
            vectors.transpose(by_state, state_starts[:count], width, out, corner, len(orbitals))


@kernel(fastmath=True)
def second_order_sum(coulomb: np.ndarray, particles: np.ndarray, holes: float) -> float:
    """The share of one pair of holes ij in E(2),a, Eq. (23), summed over spins.

    Args:
        coulomb: (particles, particles) the (ai|bj).
        particles: (particles,) their energies w_a.
        holes: The sum w_i + w_j.

    Returns:
        The sum over ab of -(ai|bj) [2 (ai|bj) - (bi|aj)] / (w_a + w_b + w_i + w_j).
    """
    total = 0.0
    for a in range(len(particles)):
        for b in range(len(particles)):
            direct = coulomb[a, b]
            exchange = coulomb[b, a]
            total -= direct * (2 * direct - exchange) / (particles[a] + particles[b] + holes)
    return total
