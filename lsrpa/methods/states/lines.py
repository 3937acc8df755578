"""Particle and hole lines: virtual orbitals with N+1 poles, and core orbitals with N-1 poles."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lsrpa.active.model import Spectrum
from lsrpa.integrals.factors import Factors
from lsrpa.reference.model import Orbitals

#: Most orbitals in a group. Blocks between pairs of groups are then efficient and fit the cache.
GROUP_SIZE = 24


@dataclass(frozen=True, eq=False)
class LineGroup:
    """Lines of one irrep: some inactive orbitals, or poles with residues on the active ones."""

    orbitals: slice  # into the factors
    energies: np.ndarray  # (n,) to add the particle or to make the hole
    irrep: int
    residues: np.ndarray | None = None  # (n, nactive)


@dataclass(frozen=True, eq=False)
class Lines:
    """All lines of one kind: the inactive orbitals first, then the poles."""

    inactive: slice
    active: slice
    orbital_energies: np.ndarray  # to add the particle or to make the hole
    orbital_irreps: np.ndarray
    spectrum: Spectrum

    @property
    def energies(self) -> np.ndarray:
        return np.concatenate([self.orbital_energies, self.spectrum.poles])

    @property
    def is_pole(self) -> np.ndarray:
        return np.arange(len(self.energies)) >= len(self.orbital_energies)

    def take(self, tensor: np.ndarray) -> np.ndarray:
        """Turn the middle index of (any, orbital, naux) into a line."""
        poles = self.spectrum.residues @ tensor[:, self.active]
        return np.concatenate([tensor[:, self.inactive], poles], axis=1)

    def charge(self, tensor: np.ndarray) -> np.ndarray:
        """The factors (naux,) of the densities of all lines, added up."""
        residues, active = self.spectrum.residues, tensor[self.active, self.active]
        inactive = np.trace(tensor[self.inactive, self.inactive])
        return inactive + np.tensordot(residues.T @ residues, active)

    def groups(self) -> list[LineGroup]:
        groups = []
        for irrep in np.unique(self.orbital_irreps).tolist():
            members = np.flatnonzero(self.orbital_irreps == irrep)
            for part in np.array_split(members, math.ceil(len(members) / GROUP_SIZE)):
                orbitals = slice(self.inactive.start + part[0], self.inactive.start + part[-1] + 1)
                groups.append(LineGroup(orbitals, self.orbital_energies[part], irrep))
        for irrep in np.unique(self.spectrum.irreps).tolist():
            poles = self.spectrum.select(self.spectrum.irreps == irrep)
            groups.append(LineGroup(self.active, poles.poles, irrep, poles.residues))
        return groups


@dataclass(frozen=True, eq=False)
class ParticlesAndHoles:
    """The factors, with the lines that run over their orbitals."""

    factors: Factors
    particles: Lines
    holes: Lines

    @classmethod
    def of(
        cls, factors: Factors, core: Orbitals, virtual: Orbitals, particle: Spectrum, hole: Spectrum
    ) -> ParticlesAndHoles:
        return cls(
            factors,
            Lines(factors.virtual, factors.active, virtual.energies, virtual.irreps, particle),
            Lines(factors.core, factors.active, -core.energies, core.irreps, hole),
        )

    def hole_particle(self) -> np.ndarray:
        """The factors as (hole line, particle line, naux)."""
        rows = self.particles.take(self.factors.tensor[: self.factors.active.stop])
        return np.ascontiguousarray(self.holes.take(rows.swapaxes(0, 1)).swapaxes(0, 1))
