"""The ladder: ppRPA as a determinant over the hole pairs.

Ladders among particle pairs alone, or hole pairs alone, integrate to zero. That leaves

    ln |det(1 - (A- + iw)^-1 C^T (A+ - iw)^-1 C)| / pi.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lsrpa.active.kernels import pair_propagator
from lsrpa.integrals.factors import Factors
from lsrpa.methods.blocked import Block, BlockedChannel
from lsrpa.methods.dense import LadderMatrices, definite_ladder
from lsrpa.methods.pprpa.pair_matrix import PairInteraction, pair_kernel
from lsrpa.methods.pprpa.pair_subspace import ARRAYS_HELD, Projection, project
from lsrpa.methods.problem import Problem
from lsrpa.methods.protocol import (
    EPSILON,
    SINGLE_EPSILON,
    Request,
    Samples,
    SpectralRange,
    check_positive,
)
from lsrpa.methods.states.families import assemble, energies_of, of_irrep, pair_families
from lsrpa.runtime.context import Context

#: Below this many particle pairs, single precision saves nothing worth having.
_LARGE_BLOCK = 1000


def working_memory(nparticle: float, nhole: float, itemsize: int) -> float:
    """Bytes for one block, without any stored strip of the particle-pair matrix."""
    amplitudes = nparticle * (nhole + 200)
    iteration = amplitudes * (ARRAYS_HELD * itemsize + 8) + 2 * itemsize * 1100 * nparticle
    return max(iteration, 8 * (6 * amplitudes + 16 * (nhole + 100) ** 2))


class Ladder(BlockedChannel):
    checkpoint_key = "Ladder"
    cooperative = True

    def __init__(self, problem: Problem, request: Request, spare: float, context: Context) -> None:
        self.multiplicities = {"singlet": 1, "triplet": 3}
        self._single_factors: Factors | None = None
        super().__init__(problem, request, spare, context)
        for block in self._blocks:
            gaps = energies_of(block.families) + energies_of(block.holes).min()
            check_positive(gaps, f"{block.spin} pair propagator")

    def _sectors(self) -> list[str]:
        return [
            f"{spin} {kind} pair" for spin in self.multiplicities for kind in ("particle", "hole")
        ]

    def _make_blocks(self) -> Iterator[Block]:
        for spin in self.multiplicities:
            particles, holes = (
                pair_families(lines, self._spectra[f"{spin} {kind} pair"], spin == "singlet")
                for lines, kind in (
                    (self._frame.particles, "particle"),
                    (self._frame.holes, "hole"),
                )
            )
            for irrep in sorted({f.irrep for f in particles} & {f.irrep for f in holes}):
                yield Block(spin, irrep, of_irrep(particles, irrep), of_irrep(holes, irrep))

    def _hole_matrices(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """A- and C."""
        kernel = pair_kernel(self._frame.factors, block.spin == "singlet")
        holes = assemble(block.holes, None, kernel)[0] + np.diag(energies_of(block.holes))
        return holes, assemble(block.families, block.holes, kernel)[0]

    def _matrices(self, block: Block) -> LadderMatrices:
        kernel = pair_kernel(self._frame.factors, block.spin == "singlet")
        (particles,), energies = assemble(block.families, None, kernel), energies_of(block.families)
        particles[np.diag_indices_from(particles)] += energies
        return LadderMatrices(
            block.spin, energies, energies_of(block.holes), particles, *self._hole_matrices(block)
        )

    def span(self) -> SpectralRange:
        """A guess from the bare pair energies, with the chemical potential in their gap."""
        span = SpectralRange()
        for block in self._blocks:
            particles, holes = energies_of(block.families), energies_of(block.holes)
            gap, width = particles.min() + holes.min(), max(np.ptp(particles), np.ptp(holes))
            span += SpectralRange(float(gap) / 4, 1.3 * float(width + gap) + 6)
        electrons = self._frame.factors.active.stop
        return span + SpectralRange(scale=0.1 * electrons)

    def _factors_in(self, dtype: type) -> Factors:
        factors = self._frame.factors
        if dtype is np.float32 and self._single_factors is None:
            self._context.budget.require(factors.tensor.nbytes / 2, "ppRPA")
            self._single_factors = Factors(
                np.empty_like(factors.tensor, dtype), factors.ncore, factors.nactive
            )
            for row, exact in zip(self._single_factors.tensor, factors.tensor, strict=True):
                row[...] = exact + 1e4 - 1e4  # flushed, or tiny products would be slow subnormals
        return self._single_factors if self._single_factors and dtype is np.float32 else factors

    def _project(self, block: Block, tol: float) -> tuple[np.ndarray, Projection]:
        """The eigenvalues of A-, and the particle pairs' subspace as those eigenvectors see it."""
        processes, budget, particles = (
            self._context.processes,
            self._context.budget,
            energies_of(block.families),
        )
        matrix, coupling = self._hole_matrices(block)
        holes, rotation = processes.from_root(lambda: np.linalg.eigh(matrix))
        coupling = coupling @ rotation
        size = float(np.sum(coupling**2 / np.maximum(particles[:, None] + holes, 0.02)))
        single = len(particles) >= _LARGE_BLOCK and 2 * SINGLE_EPSILON * size < tol
        dtype = np.float32 if processes.from_root(lambda: single) else np.float64
        kernel = pair_kernel(self._factors_in(dtype), block.spin == "singlet")
        needed = working_memory(len(particles), len(holes), np.dtype(dtype).itemsize)
        budget.require(needed - coupling.nbytes, f"The {block.spin} block of ppRPA")
        interaction = PairInteraction(
            block.families, kernel, dtype, budget.available() - needed, processes
        )
        explicit = np.flatnonzero(
            np.repeat([f.within_active for f in block.families], [len(f) for f in block.families])
        )
        return holes, project(
            interaction, particles, holes, coupling, explicit, dtype, 0.6 * tol, processes
        )

    def _sample_block(self, block: Block, frequencies: np.ndarray, tol: float) -> Samples:
        holes, projection = self._project(block, tol)
        poles, residues = projection.poles, projection.residues
        bare = energies_of(block.families), energies_of(block.holes)
        small = LadderMatrices(block.spin, *bare, np.diag(poles), np.diag(holes), residues)
        shift, _, lowest = definite_ladder(small)
        poles, holes = poles - shift, holes + shift
        values = np.empty(len(frequencies))
        for k, frequency in enumerate(frequencies):
            matrix = pair_propagator(poles, residues, frequency)
            matrix /= -(holes + 1j * frequency)
            matrix[np.diag_indices_from(matrix)] += 1
            values[k] = np.linalg.slogdet(matrix)[1] / np.pi
        # Every |Omega| lies below its eigenvalue of A+ or A-, and the shifts add up to the energy.
        span = SpectralRange(
            lowest, float(max(poles.max(), holes.max())), 1.2 * abs(projection.energy)
        )
        rounding = 4 * EPSILON * len(holes) ** 0.5 * float(frequencies.sum())
        errors = {"subspace": projection.error, "rounding": rounding}
        return Samples({block.spin: values}, span, errors, max(1.0, small.baseline / lowest))
