"""Spectra, and how much a correlation energy depends on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

#: A pole below this energy, in Eh, counts as zero.
DEGENERATE = 1e-6
#: Smallest denominator in an error estimate, in Eh.
_FLOOR = 1e-4


@dataclass(frozen=True, eq=False)
class Spectrum:
    """States of the active space that an operator reaches from the reference."""

    poles: np.ndarray  # (n,) energies above the reference
    residues: np.ndarray  # (n, nactive) or (n, nactive**2)
    irreps: np.ndarray  # (n,) relative to the reference

    def __len__(self) -> int:
        return len(self.poles)

    def select(self, keep: np.ndarray) -> Spectrum:
        return Spectrum(self.poles[keep], self.residues[keep], self.irreps[keep])

    @classmethod
    def join(cls, parts: list[Spectrum], width: int) -> Spectrum:
        parts = [cls(np.zeros(0), np.zeros((0, width)), np.zeros(0, dtype=int)), *parts]
        return cls(
            np.concatenate([part.poles for part in parts]),
            np.concatenate([part.residues for part in parts]),
            np.concatenate([part.irreps for part in parts]),
        )


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """A second-order model of a sector's share of the energy, which overestimates it:

    ``E = -sum over j and L of  residue_L . weights[j] . residue_L / (pole_L + shifts[j])``.
    """

    shifts: np.ndarray  # (windows,)
    weights: np.ndarray  # (windows, width, width), each positive semidefinite

    @classmethod
    def of(cls, couplings: np.ndarray, shifts: np.ndarray) -> Sensitivity:
        """From couplings (width, n) to n states. Shifts are rounded down into a few windows."""
        if len(shifts) == 0:
            return cls(shifts, np.zeros((0, len(couplings), len(couplings))))
        window = np.floor(np.log2(1 + (shifts - shifts.min()) / 0.125))
        members = [window == k for k in np.unique(window)]
        return cls(
            np.array([shifts[m].min() for m in members]),
            np.array([couplings[:, m] @ couplings[:, m].T for m in members]),
        )

    def spread(self) -> Sensitivity:
        """With a tenth of the weight added evenly over all directions.

        Lanczos would otherwise push its error into the directions that the model does not see.
        """
        width = self.weights.shape[1]
        mean = np.trace(self.weights, axis1=1, axis2=2)[:, None, None] / max(width, 1)
        return Sensitivity(self.shifts, self.weights + 0.1 * mean * np.eye(width))

    def with_feedback(self) -> Sensitivity:
        """For neutral states, which also act on each other through the transitions they couple to.

        That is fourth order, but its denominators are small, so Lanczos converges it last.
        """
        induced = np.tensordot(2 / (self.shifts + 0.1), self.weights, axes=1)
        return self + Sensitivity(np.array([0.02]), (induced @ induced)[None])

    def __add__(self, other: Sensitivity) -> Sensitivity:
        shifts = np.concatenate([self.shifts, other.shifts])
        return Sensitivity(shifts, np.concatenate([self.weights, other.weights]))

    def __mul__(self, factor: float) -> Sensitivity:
        return Sensitivity(self.shifts, self.weights * factor)


@dataclass(frozen=True, eq=False)
class RitzBlock:
    """The Lanczos result for one irrep: its spectrum, and what the basis still lacks."""

    spectrum: Spectrum
    leakage: np.ndarray  # (pending, n): H between the Ritz vectors and the vectors not yet used

    def deficit(self, sensitivity: Sensitivity) -> np.ndarray:
        """A matrix over the pending vectors, whose trace bounds the model's energy error.

        The Galerkin solution of (H + s) x = b leaves a residual r, and misses b.x by
        r (H + s)^-1 r, which is at most r.r / (lowest pole + s).
        """
        poles, total = self.spectrum.poles, np.zeros((len(self.leakage),) * 2)
        for shift, weight in zip(sensitivity.shifts, sensitivity.weights, strict=True):
            denominators = np.maximum(poles + shift, _FLOOR)
            residual = (self.leakage / denominators) @ self.spectrum.residues
            total += residual @ weight @ residual.T / denominators.min(initial=np.inf)
        return total

    def unsettled(self) -> np.ndarray:
        """The residual of the lowest Ritz vector if it could hide a pole at zero; else zeros."""
        if len(self.spectrum):
            lowest, residual = self.spectrum.poles[0], self.leakage[:, 0]
            if DEGENERATE < lowest < 1.5 * np.linalg.norm(residual):
                return residual / np.linalg.norm(residual)
        return np.zeros(len(self.leakage))
