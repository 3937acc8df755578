"""The ring with exchange: RPAx and RPAx-e, Eq. (20).

With M = L^T (A + B) L and A - B = L L^T, the integrand of a block is

    [ln det(M + w^2) - sum of ln(w_L^2 + w^2) - sum of 2 w_L V_LL / (w_L^2 + w^2)] / (2 pi)

where V = A - diag(w_L): one Cholesky factorisation for each frequency. The determinant is split
into the product of its diagonal and the rest, which is small enough for single precision.
"""

from __future__ import annotations

import functools
import math
from types import MappingProxyType

import numpy as np
from scipy.linalg import blas, lapack

from lsrpa.methods import particle_hole
from lsrpa.methods.blocked import Block, BlockedChannel
from lsrpa.methods.dense import (
    RingMatrices,
    largest_eigenvalue,
    lowest_excitation,
    reduce_ring,
    unstable,
)
from lsrpa.methods.memory_plan import (
    DOUBLE,
    Dimensions,
    LargestBlock,
    Plan,
    Workload,
    plan_on_factors,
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
from lsrpa.methods.zeroth_order import find_zeroth_order
from lsrpa.runtime.context import Context

#: A triplet pole of the active space below this, in Eh, is an instability.
_LOWEST_TRIPLET = 1e-9
#: Columns of M that are worked on at a time, and columns' worth of temporaries in all.
_STRIP_WIDTH = 256
_WORKING_COLUMNS = 1500

#: Below this size, single precision saves nothing worth having.
_LARGE_BLOCK = 1000
#: Above this softness, the matrix is too ill-conditioned for single precision.
_SOFTEST_SINGLE = 400
#: Single precision leaves a random relative error of about 2 eps / sqrt(size), and a weight of the
#: grid is about half its frequency. The estimate is this many times their product.
_SINGLE_SAFETY = 5
#: The share of a block's tolerance that single precision may use.
_SINGLE_SHARE = 0.95
#: The rounding of double precision, in units of the last digit of tr A.
_ROUNDING_ULPS = 8

#: The first grid expects exchange to pull the lowest Omega this far below the lowest bare energy,
#: though less far once the active space's own states are left out.
_DROP = 6
_DROP_WITHOUT_ACTIVE_STATES = 3.5
#: It expects the highest Omega below this multiple of the highest bare energy, plus some Eh.
_RISE_FACTOR = 1.2
_RISE = 2
#: It expects the shifts of all Omega to add up to this many times the particle-hole attraction.
_SHIFT_PER_ATTRACTION = 2.5


def _working_memory(states: float) -> float:
    """Bytes for one block: A + B and A - B, which are overwritten, and some strips."""
    return DOUBLE * states * (2 * states + _WORKING_COLUMNS)


def plan_memory(dimensions: Dimensions, workload: Workload) -> Plan:
    """The factors, and two matrices of the largest block."""

    def largest_block(nvirtual: float) -> LargestBlock:
        states = dimensions.ring_states(nvirtual)
        return LargestBlock(states, _working_memory(states))

    return plan_on_factors(dimensions, workload, largest_block)


def _remedy(request: Request, *, has_active_space: bool) -> str:
    """What to try if a block is unstable."""
    if not has_active_space:
        return "Use a CAS reference with rpax-e, or drpa or pprpa on this reference."
    if request.within_active:
        return "Use rpax-e, which leaves out the excitations within the active space."
    return "Use a larger active space, or drpa or pprpa on this reference."


def set_up(problem: Problem, request: Request, context: Context) -> ExchangeRing:
    """The channel of RPAx, or of RPAx-e if the request names no spectra.

    Raises:
        InstabilityError: If the active space has a triplet at or below the reference.
    """
    zeroth = find_zeroth_order(problem, request, ExchangeRing.checkpoint_key, context)
    if request.within_active:
        check_positive(zeroth.spectra["singlet"].poles, WITHIN_ACTIVE)
        lowest = zeroth.spectra["triplet"].poles.min(initial=np.inf)
        if lowest < _LOWEST_TRIPLET:
            symptom = f"the active space has a triplet pole at {lowest:.3e} Eh"
            raise unstable("triplet", symptom, _remedy(request, has_active_space=True))
    # An instability is most often a triplet, so those come first.
    blocks = particle_hole.particle_hole_blocks(zeroth, "triplet")
    blocks += particle_hole.particle_hole_blocks(zeroth, "singlet")
    return ExchangeRing(zeroth, blocks, request, context, double_counting=zeroth.e2a(context))


class ExchangeRing(BlockedChannel):
    """The `Channel` of RPAx. Its rings count E(2),a twice, Eq. (28), so that is taken off."""

    multiplicities = MappingProxyType({"singlet": 1, "triplet": 3})
    checkpoint_key = "ExchangeRing"

    def _kernel(self, spin: str, left: StateFamily, right: StateFamily) -> list[np.ndarray]:
        """The interaction in A + B and in A - B, over orbitals."""
        crossed = particle_hole.crossed(self.factors, left, right)
        attraction = particle_hole.attraction(self.factors, left, right)
        plus = -(crossed + attraction)
        if spin == "singlet":
            plus += 4 * particle_hole.direct(self.factors, left, right)
        return [plus, crossed - attraction]

    def block_matrices(self, block: Block) -> RingMatrices:
        """A + B and A - B, from Eqs. (26) and (27)."""
        energies = energies_of(block.families)
        kernel = functools.partial(self._kernel, block.spin)
        plus, minus = assemble(block.families, None, kernel, count=2)
        for matrix in (plus, minus):
            matrix[np.diag_indices_from(matrix)] += energies
        remedy = _remedy(self.request, has_active_space=self.factors.nactive > 0)
        return RingMatrices(block.spin, energies, plus, minus, self.zeroth.gap, remedy)

    def span(self) -> SpectralRange:
        """A guess, from the bare energies and the attraction between particles and holes."""
        energies = energies_of([family for block in self.blocks for family in block.families])
        if not len(energies):
            return SpectralRange()
        drop: float = _DROP
        if self.factors.nactive and not self.request.within_active:
            drop = _DROP_WITHOUT_ACTIVE_STATES
        particles = self.zeroth.lines.particles.charge(self.factors.tensor)
        holes = self.zeroth.lines.holes.charge(self.factors.tensor)
        attraction = abs(float(particles @ holes))
        return SpectralRange(
            lo=float(energies.min()) / drop,
            hi=_RISE_FACTOR * float(energies.max()) + _RISE,
            scale=_SHIFT_PER_ATTRACTION * sum(self.multiplicities.values()) * attraction,
        )

    def sample_block(self, block: Block, tol: float, frequencies: np.ndarray) -> Samples:
        """The integrand of Eq. (20) for one block.

        Raises:
            InstabilityError: If A - B or A + B is not positive definite.
        """
        size = len(block)
        self.context.budget.require(_working_memory(size), f"The {block.spin} block of RPAx")
        ring = self.block_matrices(block)
        energies = ring.energies
        first_order = (ring.plus.diagonal() + ring.minus.diagonal()) / 2 - energies  # V_LL
        work, reduced = reduce_ring(ring)

        lowest = lowest_excitation(ring, reduced, work)
        highest = largest_eigenvalue(functools.partial(_symmetric_product, reduced), size) ** 0.5
        span = SpectralRange(
            lo=min(lowest, float(energies.min())),
            hi=max(highest, float(energies.max())),
            scale=_total_shift(reduced, energies) + float(np.abs(first_order).sum()) / 2,
        )

        softness = ring.baseline**2 / (lowest**2 + frequencies**2)
        values, noise = _off_diagonal_terms(
            reduced, frequencies, softness, work, _SINGLE_SHARE * tol
        )
        values += _diagonal_terms(reduced, energies, first_order, frequencies)
        if not np.isfinite(values).all():
            raise unstable(block.spin, "A + B is singular to within rounding", ring.remedy)

        amplification = max(1.0, ring.baseline / lowest)
        noise += _ROUNDING_ULPS * EPSILON * (float(energies.sum()) + ring.baseline * amplification)
        return Samples({block.spin: values / (2 * np.pi)}, span, {"rounding": noise}, amplification)

    def parts(self, energies: dict[str, float]) -> dict[str, float]:
        """Each spin's energy, E(2),a, and the RPAx-II energy, which halves the rings instead."""
        rpax_ii = (energies["singlet"] + 3 * energies["triplet"]) / 2
        return energies | {"e2a": self.double_counting, "rpax_ii": rpax_ii}


def _symmetric_product(lower: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A symmetric matrix, given by its lower triangle, times one vector or several."""
    product = blas.dsymv if vectors.ndim == 1 else blas.dsymm
    return product(1.0, lower, vectors, lower=True)


def _total_shift(reduced: np.ndarray, energies: np.ndarray) -> float:
    """Bounds the sum of |Omega - w_L| to first order, by the row norms of (M - w^2) / (w + w')."""
    squares = np.zeros(len(energies))
    for start in range(0, len(energies), _STRIP_WIDTH):
        columns = slice(start, start + _STRIP_WIDTH)
        strip = np.tril(reduced[start:, columns], -1)
        strip /= energies[start:, None] + energies[columns]
        squares[columns] += np.einsum("ij,ij->j", strip, strip)
        squares[start:] += np.einsum("ij,ij->i", strip, strip)
    squares += (reduced.diagonal() / energies - energies) ** 2 / 4
    return float(np.sqrt(squares).sum())


def _diagonal_terms(
    reduced: np.ndarray, energies: np.ndarray, first_order: np.ndarray, frequencies: np.ndarray
) -> np.ndarray:
    """(frequencies,) the integrand times 2 pi, if M had only its diagonal."""
    denominators = energies[:, None] ** 2 + frequencies**2
    logarithms = np.log1p((reduced.diagonal() - energies**2)[:, None] / denominators)
    return (logarithms - (2 * energies * first_order)[:, None] / denominators).sum(axis=0)


def _off_diagonal_term(reduced: np.ndarray, frequency: float, work: np.ndarray) -> float:
    """ln det(M + w^2), less the part from the diagonal, in the precision of `work`."""
    scale_to_unit(reduced, frequency**2, work)
    factorise = lapack.spotrf if work.dtype == np.float32 else lapack.dpotrf
    factor, failed = factorise(work, lower=True, overwrite_a=True, clean=False)
    return math.nan if failed else unit_log_determinant(factor, np.zeros(len(work)))


def _single_precision_variance(term: float, size: int, frequency: float, softness: float) -> float:
    """The square of what single precision costs the energy at one frequency, in Eh^2."""
    unit = SINGLE_EPSILON * frequency / (2 * np.pi)
    return (unit * (_SINGLE_SAFETY * abs(term) / math.sqrt(size) + softness)) ** 2


def _off_diagonal_terms(
    reduced: np.ndarray, frequencies: np.ndarray, softness: np.ndarray, work: np.ndarray, tol: float
) -> tuple[np.ndarray, float]:
    """`_off_diagonal_term` at each frequency, in single precision where `tol` allows.

    Args:
        reduced: (n, n) M, in its lower triangle.
        frequencies: (points,) in any order.
        softness: (points,) by how much the softest mode magnifies rounding at each.
        work: (n, n) column-major. It holds the Cholesky factor of M, and is overwritten.
        tol: The error allowed in the energy.

    Returns:
        The terms (points,), and the error that single precision leaves in the energy. The errors
        at different frequencies are independent, and add in quadrature.
    """
    size = len(reduced)
    single_work = work.ravel("K").view(np.float32)[: size**2].reshape(size, size).T
    terms = np.empty(len(frequencies))
    variance = 0.0
    # The term falls with the frequency, so each bounds the next, starting from zero.
    bound = float(np.log(work.diagonal() ** 2 / reduced.diagonal()).sum())
    for k in np.argsort(frequencies):
        cost = _single_precision_variance(bound, size, frequencies[k], softness[k])
        affordable = cost < (tol**2 - variance) / 2  # half is kept for the later frequencies
        if size >= _LARGE_BLOCK and softness[k] < _SOFTEST_SINGLE and affordable:
            terms[k] = _off_diagonal_term(reduced, frequencies[k], single_work)
            variance += _single_precision_variance(terms[k], size, frequencies[k], softness[k])
        else:
            terms[k] = _off_diagonal_term(reduced, frequencies[k], work)
        bound = terms[k]
    return terms, math.sqrt(variance)
