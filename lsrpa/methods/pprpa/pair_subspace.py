"""A subspace of the particle pairs, as small as the hole pairs, that serves every frequency.

The N-2 eigenvectors of ppRPA have their particle-pair parts in the span of the amplitudes T of

    C + A+ T + T A- + T C^T T = 0.

T is grown from preconditioned residuals. Projecting A+ on its span gives an upper bound to the
energy, with an error of second order in the residual.
"""

from __future__ import annotations

import functools
from collections import deque
from dataclasses import dataclass

import numpy as np

from lsrpa.methods.pprpa.pair_matrix import PairInteraction
from lsrpa.runtime.processes import Processes

_HISTORY = 4
_MAX_STEPS = 100
#: The diagonal overestimates the true denominators by less than this factor.
_UNDERESTIMATE = 5.0
#: Arrays of the size of T that `project` holds at once.
ARRAYS_HELD = 2 * _HISTORY + 8


@dataclass(frozen=True, eq=False)
class Projection:
    poles: np.ndarray  # (m,) eigenvalues of A+ in the subspace
    residues: np.ndarray  # (m, hole pairs) C on those eigenvectors
    energy: float  # a rough value, for error bounds
    error: float  # of the projection, in Eh


def _dot(left: np.ndarray, right: np.ndarray) -> float:
    return float(np.einsum("ij,ij->i", left, right).sum(dtype=float))


def _extrapolate(history: deque[tuple[np.ndarray, np.ndarray]], processes: Processes) -> np.ndarray:
    """Pulay's combination of (trial, error) pairs."""
    overlaps = np.array([[np.vdot(a, b) for _, b in history] for _, a in history], dtype=float)
    scale = overlaps.diagonal() ** -0.5
    weights = scale * np.linalg.lstsq(overlaps * scale * scale[:, None], scale, rcond=1e-6)[0]
    weights = processes.broadcast(weights / weights.sum())
    combined = float(weights[0]) * history[0][0]
    for weight, (trial, _) in zip(weights[1:].tolist(), list(history)[1:], strict=True):
        combined += weight * trial
    return combined


def project(
    interaction: PairInteraction,
    particles: np.ndarray,
    holes: np.ndarray,
    coupling: np.ndarray,
    explicit: np.ndarray,
    dtype: type,
    tol: float,
    processes: Processes,
) -> Projection:
    """A+ is diag(particles) + interaction, and A- is diag(holes).

    The pair states that `explicit` lists join the subspace as they are, so that the test of
    definiteness sees them however weakly they couple.
    """
    diagonal = particles + interaction.diagonal()
    explicit = np.union1d(explicit, np.argsort(diagonal)[:4])
    units: np.ndarray = np.zeros((len(particles), len(explicit)), dtype=dtype)
    units[explicit, np.arange(len(explicit))] = 1
    bare = (particles[:, None] + holes).astype(dtype)
    root = (np.maximum(diagonal[:, None] + holes, 0.02) ** -0.5).astype(dtype)
    rough: np.ndarray = coupling.astype(dtype, copy=False)
    amplitudes = -rough * root**2
    image, unit_images = np.hsplit(interaction @ np.hstack([amplitudes, units]), [len(holes)])
    history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_HISTORY)
    for step in range(_MAX_STEPS):
        residual = amplitudes @ (rough.T @ amplitudes)
        residual += image
        residual += rough
        residual += bare * amplitudes
        residual *= root
        last = step == _MAX_STEPS - 1
        error, done = processes.from_root(
            functools.partial(_judge, amplitudes, residual, tol, last)
        )
        if done:
            break
        history.append((amplitudes - residual * root, residual))
        amplitudes = _extrapolate(history, processes)
        image = interaction @ amplitudes
    del history, residual, bare, root
    rounding = 2 * float(np.finfo(dtype).eps) * abs(_dot(amplitudes, image))
    energy = _dot(rough, amplitudes)
    weight = max(float(np.abs(amplitudes).max()), 1e-8)
    basis = np.hstack([amplitudes, weight * units], dtype=float)
    image = np.hstack([image, weight * unit_images], dtype=float)
    image += particles[:, None] * basis
    poles, residues, dropped = _rayleigh_ritz(basis, image, coupling, dtype)
    error += rounding + dropped * (particles.max() + holes.max())
    return Projection(poles, residues, energy, float(error))


def _judge(
    amplitudes: np.ndarray, residual: np.ndarray, tol: float, last: bool
) -> tuple[float, bool]:
    """The energy error that a scaled residual stands for, and whether to stop."""
    error = _UNDERESTIMATE * _dot(residual, residual)
    if tol <= error < 1e6 and not last:
        return error, False
    margin = 1 - float(np.linalg.eigvalsh(amplitudes.T @ amplitudes)[-1])
    if margin <= 0:  # not the physical solution: the test of definiteness will say why
        return max(error, 1.0), True
    return error / margin**2, last or error / margin**2 < tol


def _rayleigh_ritz(
    basis: np.ndarray, image: np.ndarray, coupling: np.ndarray, dtype: type
) -> tuple[np.ndarray, np.ndarray, float]:
    """Poles, residues, and the weight of the directions too weak to resolve."""
    weights, directions = np.linalg.eigh(basis.T @ basis)
    keep = weights > weights[-1] * (1e-11 if dtype is np.float32 else 1e-14)
    directions = directions[:, keep] / np.sqrt(weights[keep])
    matrix = directions.T @ (basis.T @ image) @ directions
    # Weights rise along the columns, and the image of the stronger direction is the accurate one.
    poles, rotation = np.linalg.eigh(matrix, UPLO="U")
    residues = (directions @ rotation).T @ (basis.T @ coupling)
    return poles, residues, float(weights[~keep].clip(min=0).sum())
