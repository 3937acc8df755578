"""Make a CI vector an accurate eigenstate of spin and of the active Hamiltonian.

A loose vector would leak into the spectra as a pole at zero energy, and fake an instability.
"""

from __future__ import annotations

import numpy as np

from lsrpa.errors import InputError
from lsrpa.reference.determinants import Hamiltonian, spin_squared

_RESIDUAL = 1e-10
_SUBSPACE = 16
#: CI vectors that `tighten` holds at once.
VECTORS_HELD = 2 * _SUBSPACE + 8


def purify_spin(ci: np.ndarray, norb: int, nalpha: int, nbeta: int) -> tuple[np.ndarray, int]:
    """Project the vector on its total spin. Returns it, normalised, with 2S."""
    ci = ci / np.linalg.norm(ci)
    image = spin_squared(ci, norb, nalpha, nbeta)
    expectation = float(np.vdot(ci, image))
    possible = range(abs(nalpha - nbeta), min(nalpha + nbeta, 2 * norb - nalpha - nbeta) + 1, 2)
    value = {spin: spin * (spin + 2) / 4 for spin in possible}
    spin = min(possible, key=lambda s: abs(value[s] - expectation))
    impurity = np.linalg.norm(image - value[spin] * ci)
    if impurity > 0.2:
        raise InputError(
            f"The CAS state mixes degenerate spin states (<S^2> = {expectation:.4f}). "
            "Call mc.fix_spin_(ss=S*(S+1)) before running it."
        )
    for other in possible if impurity > 1e-12 else ():
        if other != spin:
            shifted = spin_squared(ci, norb, nalpha, nbeta) - value[other] * ci
            ci = shifted / (value[spin] - value[other])
    return ci / np.linalg.norm(ci), spin


def tighten(hamiltonian: Hamiltonian, ci: np.ndarray) -> tuple[np.ndarray, float]:
    """The eigenvector next to `ci`, and its energy, by Davidson steps that follow the overlap."""
    diagonal = hamiltonian.spin_free_diagonal().ravel()
    preconditioner = 1 / (diagonal - diagonal.min() + 0.3)
    basis, images = np.empty((2, _SUBSPACE, ci.size))
    basis[0], images[0], size = ci.ravel(), hamiltonian(ci).ravel(), 1
    target = _RESIDUAL * max(1.0, abs(basis[0] @ images[0]) / 100)  # rounding grows with E
    for _ in range(2000):
        values, vectors = np.linalg.eigh(basis[:size] @ images[:size].T)
        order = np.argsort(-np.abs((basis[:size] @ ci.ravel()) @ vectors))
        best, energy = vectors[:, order[0]], float(values[order[0]])
        state = best @ basis[:size]
        residual = best @ images[:size] - energy * state
        if np.linalg.norm(residual) < target:
            return state.reshape(ci.shape), energy
        if size == _SUBSPACE:  # restart from the state and its nearest neighbours in energy
            kept = vectors[:, np.argsort(np.abs(values - energy))[:5]].T
            basis[:5], images[:5], size = kept @ basis, kept @ images, 5
        step = residual * preconditioner
        for _ in range(2):
            step -= (basis[:size] @ step) @ basis[:size]
            step /= np.linalg.norm(step)
        basis[size], images[size] = step, hamiltonian(step.reshape(ci.shape)).ravel()
        size += 1
    raise InputError(
        "The CAS state cannot be converged tightly: it is nearly degenerate with another state "
        "of its spin. Use a smaller active space, or a point group that separates the two."
    )
