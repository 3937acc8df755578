"""The ring with exchange: RPAx and RPAx-e.

With M = L^T (A + B) L and A - B = L L^T, the integrand of a block is

    [ln det(M + w^2) - sum of ln(w_L^2 + w^2) - sum of 2 w_L V_LL / (w_L^2 + w^2)] / (2 pi)

where V = A - diag(w_L): one Cholesky factorisation for each frequency.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas, lapack

from lsrpa.integrals.factors import Factors
from lsrpa.methods.blocked import Block, BlockedChannel
from lsrpa.methods.dense import (
    RingMatrices,
    largest_eigenvalue,
    lowest_excitation,
    reduce_ring,
    unstable,
)
from lsrpa.methods.problem import Problem
from lsrpa.methods.protocol import (
    EPSILON,
    SINGLE_EPSILON,
    WITHIN_ACTIVE,
    Request,
    Samples,
    SpectralRange,
    check_positive,
)
from lsrpa.methods.states.families import StateFamily, assemble, energies_of
from lsrpa.methods.unit_matrices import scale_to_unit, unit_log_determinant
from lsrpa.runtime.context import Context

#: Below this size, single precision saves nothing worth having.
_LARGE_BLOCK = 1000


def ring_integrals(
    factors: Factors, left: StateFamily, right: StateFamily, *kinds: str
) -> list[np.ndarray]:
    """For particles a, b and holes i, j, indexed [a, i, b, j]: "direct" is (ai|bj), "crossed" is
    (aj|bi) and "attraction" is (ab|ij).
    """
    a, i, b, j = left.first, left.second, right.first, right.second
    orders = {
        "direct": ((a, i, b, j), (0, 1, 2, 3)),
        "crossed": ((a, j, i, b), (0, 2, 3, 1)),
        "attraction": ((a, b, i, j), (0, 2, 1, 3)),
    }
    return [factors.coulomb(*orders[kind][0]).transpose(orders[kind][1]) for kind in kinds]


def _strips(size: int) -> Iterator[slice]:
    return (slice(start, min(start + 256, size)) for start in range(0, size, 256))


def _total_shift(reduced: np.ndarray, energies: np.ndarray) -> float:
    """Bounds the sum of |Omega - w_L| to first order, by the row norms of (M - w^2) / (w + w')."""
    squares = np.zeros(len(energies))
    for part in _strips(len(energies)):
        strip = np.tril(reduced[part.start :, part], -1) / (
            energies[part.start :, None] + energies[part]
        )
        squares[part] += np.einsum("ij,ij->j", strip, strip)
        squares[part.start :] += np.einsum("ij,ij->i", strip, strip)
    return float(np.sqrt(squares + (reduced.diagonal() / energies - energies) ** 2 / 4).sum())


def _off_diagonal_term(reduced: np.ndarray, frequency: float, work: np.ndarray) -> float:
    """ln det(M + w^2), less the part from the diagonal, in the precision of `work`."""
    scale_to_unit(reduced, frequency**2, work)
    factorise = lapack.spotrf if work.dtype == np.float32 else lapack.dpotrf
    factor, failed = factorise(work, lower=True, overwrite_a=True, clean=False)
    return math.nan if failed else unit_log_determinant(factor, np.zeros(len(work)))


def _off_diagonal_terms(
    reduced: np.ndarray, frequencies: np.ndarray, softness: np.ndarray, work: np.ndarray, tol: float
) -> tuple[np.ndarray, float]:
    """The term at each frequency, in single precision where `tol` allows, and the error from that.

    `work` holds the Cholesky factor of M, and is overwritten.

    Single precision leaves a random relative error of about 2 eps / sqrt(size), independent between
    frequencies. The estimate is five times that, since a weight is about half its frequency.
    """
    size, terms, variance = len(reduced), np.empty(len(frequencies)), 0.0
    narrow = work.ravel("K").view(np.float32)[: size**2].reshape(size, size).T
    # The term falls with the frequency, so each bounds the next, starting from zero.
    largest = abs(float(np.log(work.diagonal() ** 2 / reduced.diagonal()).sum()))
    for k in np.argsort(frequencies):
        unit = SINGLE_EPSILON * frequencies[k] / (2 * np.pi)
        cost = (unit * (5 * largest / math.sqrt(size) + softness[k])) ** 2
        single = size >= _LARGE_BLOCK and softness[k] < 400 and cost < (tol**2 - variance) / 2
        terms[k] = _off_diagonal_term(reduced, frequencies[k], narrow if single else work)
        largest = abs(terms[k])
        variance += single * (unit * (5 * largest / math.sqrt(size) + softness[k])) ** 2
    return terms, math.sqrt(variance)


class ExchangeRing(BlockedChannel):
    checkpoint_key = "ExchangeRing"

    def __init__(self, problem: Problem, request: Request, spare: float, context: Context) -> None:
        self.multiplicities = {"singlet": 1, "triplet": 3}
        self._remedy = "Use a CAS reference with rpax-e, or drpa or pprpa on this reference."
        if len(problem.reference.active):
            self._remedy = (
                "Use rpax-e, which leaves out the excitations within the active space."
                if request.within_active
                else "Use a larger active space, or drpa or pprpa on this reference."
            )
        super().__init__(problem, request, spare, context)
        if request.within_active:
            check_positive(self._spectra["singlet"].poles, WITHIN_ACTIVE)
            if (lowest := self._spectra["triplet"].poles.min(initial=1.0)) < 1e-9:
                symptom = f"the active space has a triplet pole at {lowest:.3e} Eh"
                raise unstable("triplet", symptom, self._remedy)
        self.double_counting = self._second_order()

    def _sectors(self) -> list[str]:
        return list(self.multiplicities) if self._request.within_active else []

    def _make_blocks(self) -> Iterator[Block]:
        for spin in ("triplet", "singlet"):  # an instability is most often a triplet
            yield from self._particle_hole_blocks(spin)

    def _matrices(self, block: Block) -> RingMatrices:
        def kernel(left: StateFamily, right: StateFamily) -> list[np.ndarray]:
            factors = self._frame.factors
            crossed, attraction = ring_integrals(factors, left, right, "crossed", "attraction")
            plus = -(crossed + attraction)
            if block.spin == "singlet":
                plus += 4 * ring_integrals(factors, left, right, "direct")[0]
            return [plus, crossed - attraction]

        energies = energies_of(block.families)
        plus, minus = assemble(block.families, None, kernel, count=2)
        for matrix in (plus, minus):
            matrix[np.diag_indices_from(matrix)] += energies
        return RingMatrices(block.spin, energies, plus, minus, self._gap, self._remedy)

    def span(self) -> SpectralRange:
        """A guess. Exchange can pull the lowest Omega far below the lowest bare energy, though less
        so once the active space's own states are left out. The shifts are mostly the attraction
        between particle and hole.
        """
        energies = self._bare_energies()
        if not len(energies):
            return SpectralRange()
        frame, tensor = self._frame, self._frame.factors.tensor
        drop = 3.5 if frame.factors.nactive and not self._request.within_active else 6
        attraction = abs(float(frame.particles.charge(tensor) @ frame.holes.charge(tensor)))
        scale = 2.5 * sum(self.multiplicities.values()) * attraction
        return SpectralRange(float(energies.min()) / drop, 1.2 * float(energies.max()) + 2, scale)

    def _sample_block(self, block: Block, frequencies: np.ndarray, tol: float) -> Samples:
        size = len(block)
        self._context.budget.require(
            8 * size * (2 * size + 1500), f"The {block.spin} block of RPAx"
        )
        ring = self._matrices(block)
        energies = ring.energies
        first_order = (ring.plus.diagonal() + ring.minus.diagonal()) / 2 - energies
        work, reduced = reduce_ring(ring)
        lowest = lowest_excitation(ring, reduced, work)
        highest = largest_eigenvalue(lambda x: _symmetric_product(reduced, x), size) ** 0.5
        shift = _total_shift(reduced, energies)
        amplification = max(1.0, ring.baseline / lowest)

        squares = energies[:, None] ** 2 + frequencies**2
        diagonal = np.log1p((reduced.diagonal() - energies**2)[:, None] / squares)
        values = (diagonal - (2 * energies * first_order)[:, None] / squares).sum(axis=0)
        softness = ring.baseline**2 / (lowest**2 + frequencies**2)
        terms, noise = _off_diagonal_terms(reduced, frequencies, softness, work, 0.95 * tol)
        values += terms
        if not np.isfinite(values).all():
            raise unstable(block.spin, "A + B is singular to within rounding", self._remedy)

        span = SpectralRange(
            min(lowest, float(energies.min())),
            max(highest, float(energies.max())),
            shift + float(np.abs(first_order).sum()) / 2,
        )
        noise += 8 * EPSILON * (float(energies.sum()) + ring.baseline * amplification)
        return Samples({block.spin: values / (2 * np.pi)}, span, {"rounding": noise}, amplification)

    def parts(self, energies: dict[str, float]) -> dict[str, float]:
        rpax_ii = (energies["singlet"] + 3 * energies["triplet"]) / 2
        return energies | {"e2a": self.double_counting, "rpax_ii": rpax_ii}


def _symmetric_product(lower: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    product = blas.dsymv if vectors.ndim == 1 else blas.dsymm
    return product(1.0, lower, vectors, lower=True)
