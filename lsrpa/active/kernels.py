"""Sums over states at imaginary frequency. Each has a plain NumPy twin in the tests."""

from __future__ import annotations

import numba
import numpy as np

from lsrpa.runtime.threads import on_numba_threads


@on_numba_threads
@numba.njit(cache=True, parallel=True)
def polarisability(poles: np.ndarray, residues: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Sum over L of d_L d_L^T 4 w_L / (w_L^2 + w^2), as (frequencies, width, width)."""
    count, width = residues.shape
    out = np.zeros((len(frequencies), width, width))
    for k in numba.prange(len(frequencies)):
        for state in range(count):
            strength = 4 * poles[state] / (poles[state] ** 2 + frequencies[k] ** 2)
            for p in range(width):
                scaled = strength * residues[state, p]
                for q in range(width):
                    out[k, p, q] += scaled * residues[state, q]
    return out


@numba.njit(cache=True, nogil=True)
def _divide_by_denominators(
    poles: np.ndarray, residues: np.ndarray, frequency: float
) -> np.ndarray:
    """residues / (pole - i w), with real and imaginary parts side by side.

    The threads go to the product that follows: a pool started here would spin against it.
    """
    count, width = residues.shape
    out = np.empty((count, 2 * width))
    for state in range(count):
        norm = 1 / (poles[state] ** 2 + frequency**2)
        for p in range(width):
            out[state, 2 * p] = residues[state, p] * poles[state] * norm
            out[state, 2 * p + 1] = residues[state, p] * frequency * norm
    return out


def pair_propagator(poles: np.ndarray, residues: np.ndarray, frequency: float) -> np.ndarray:
    """Sum over P of t_P t_P^T / (w_P - i w), as a complex (width, width) matrix."""
    residues = np.ascontiguousarray(residues)
    return (residues.T @ _divide_by_denominators(poles, residues, frequency)).view(complex)


@numba.njit(cache=True, nogil=True, fastmath=True)
def pole_integrals(integrals: np.ndarray, orbitals: np.ndarray, residues: np.ndarray) -> np.ndarray:
    """(P|L) = sum over x of residues[L, x] integrals[x, P, orbitals[L]]."""
    out, columns = np.zeros((integrals.shape[1], len(orbitals))), orbitals.astype(np.uint32)
    for p in range(len(out)):
        rows = integrals[:, p].T.copy()
        for state in range(len(columns)):
            total = 0.0
            for x in range(len(integrals)):
                total += residues[state, x] * rows[columns[state], x]
            out[p, state] = total
    return out


@numba.njit(cache=True, nogil=True, fastmath=True)
def second_order_sum(coulomb: np.ndarray, particles: np.ndarray, holes: float) -> float:
    """Sum over ab of -(ai|bj) [2 (ai|bj) - (bi|aj)] / (w_a + w_b + holes), for one pair ij."""
    total = 0.0
    for a in range(len(particles)):
        for b in range(len(particles)):
            direct = coulomb[a, b]
            total -= direct * (2 * direct - coulomb[b, a]) / (particles[a] + particles[b] + holes)
    return total
