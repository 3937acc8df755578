"""The MP2-like energy over particle and hole lines (the paper's E(2),a), and natural virtuals."""

from __future__ import annotations

import dataclasses

import numpy as np

from lsrpa.active.kernels import second_order_sum
from lsrpa.errors import InputError
from lsrpa.integrals.factors import Factors
from lsrpa.methods.states.lines import ParticlesAndHoles
from lsrpa.runtime.processes import Processes
from lsrpa.runtime.threads import parallel_map


def second_order(
    frame: ParticlesAndHoles, processes: Processes, with_density: bool = False
) -> tuple[float, np.ndarray]:
    """E(2),a and, if asked, the virtual-virtual block of its spin-summed density."""
    vectors, particles, holes = (
        frame.hole_particle(),
        frame.particles.energies,
        frame.holes.energies,
    )
    nvirtual, hole_is_pole = len(frame.particles.orbital_energies), frame.holes.is_pole

    def row(i: int) -> tuple[float, np.ndarray]:
        energy, density = 0.0, np.zeros((nvirtual * with_density,) * 2)
        for j in range(i + 1):
            coulomb, times = vectors[i] @ vectors[j].T, 1 if i == j else 2
            if hole_is_pole[i] and hole_is_pole[j]:
                coulomb[nvirtual:, nvirtual:] = 0
            energy += times * second_order_sum(coulomb, particles, holes[i] + holes[j])
            if with_density:
                amplitudes = coulomb / (particles[:, None] + particles + holes[i] + holes[j])
                for t in (amplitudes, amplitudes.T)[:times]:
                    density += 2 * t[:nvirtual] @ (2 * t - t.T)[:nvirtual].T
        return energy, density

    rows = parallel_map(row, range(len(holes))[::-1][processes.rank :: processes.size])
    density = sum((d for _, d in rows), np.zeros((nvirtual * with_density,) * 2))
    return float(processes.total(np.array([sum((e for e, _ in rows), 0.0)]))[0]), processes.total(
        density
    )


def _natural_virtuals(
    frame: ParticlesAndHoles, density: np.ndarray, threshold: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coefficients (virtual, kept), energies and irreps of the semicanonical natural virtuals."""
    old, columns, energies, irreps = frame.particles, [], [], []
    for irrep in np.unique(old.orbital_irreps):
        members = old.orbital_irreps == irrep
        occupations, natural = np.linalg.eigh(density[np.ix_(members, members)])
        natural = natural[:, occupations > threshold]
        values, rotation = np.linalg.eigh(natural.T * old.orbital_energies[members] @ natural)
        columns.append(np.eye(len(members))[:, members] @ natural @ rotation)
        energies.append(values)
        irreps.append(np.full(len(values), irrep))
    if not sum(map(len, energies)):
        raise InputError(f"fno={threshold:g} leaves no virtual orbital. Try 1e-4 or less.")
    return np.hstack(columns), np.concatenate(energies), np.concatenate(irreps)


def truncate(
    frame: ParticlesAndHoles, threshold: float, processes: Processes
) -> tuple[ParticlesAndHoles, float]:
    """Keep the natural virtuals occupied above `threshold`. Also returns the full E(2),a."""
    energy, density = second_order(frame, processes, with_density=True)
    if not len(density):
        return frame, energy
    rotation, energies, irreps = processes.from_root(
        lambda: _natural_virtuals(frame, density, threshold)
    )
    old = frame.factors
    start, size = old.virtual.start, old.virtual.start + len(energies)
    half = np.concatenate([old.tensor[:, :start], rotation.T @ old.tensor[:, start:]], axis=1)
    tensor = np.empty((size, *half.shape[1:]))
    tensor[:start] = half[:start]
    np.matmul(
        rotation.T,
        half[start:].reshape(len(rotation), -1),
        out=tensor[start:].reshape(len(energies), -1),
    )
    factors = Factors(tensor, old.ncore, old.nactive)
    particles = dataclasses.replace(
        frame.particles, inactive=factors.virtual, orbital_energies=energies, orbital_irreps=irreps
    )
    return ParticlesAndHoles(factors, particles, frame.holes), energy
