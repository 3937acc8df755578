"""The dense matrices of one block, and the tests of definiteness that all solvers share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, eigsh

from lsrpa.errors import InstabilityError


@dataclass(frozen=True, eq=False)
class RingMatrices:
    """A particle-hole block. Its energy is (sum of Omega - tr A) / 2."""

    block: str
    energies: np.ndarray  # (n,) zeroth order
    plus: np.ndarray  # (n, n) A + B
    minus: np.ndarray  # (n, n) A - B
    baseline: float  # a bare excitation energy, against which a mode counts as soft
    remedy: str  # for an instability
    vertex: np.ndarray | None = None  # if given, the energy is tr(vertex T) / 2 instead


@dataclass(frozen=True, eq=False)
class LadderMatrices:
    """A pair block, at zero chemical potential."""

    block: str
    particle_energies: np.ndarray  # (np,) zeroth order
    hole_energies: np.ndarray  # (nh,)
    particles: np.ndarray  # (np, np) A+
    holes: np.ndarray  # (nh, nh) A-
    coupling: np.ndarray  # (np, nh) C

    @property
    def baseline(self) -> float:
        return float(self.particle_energies.min() + self.hole_energies.min()) / 2


Matrices = RingMatrices | LadderMatrices


def unstable(block: str, symptom: str, remedy: str) -> InstabilityError:
    return InstabilityError(f"The {block} block is unstable: {symptom}. {remedy}")


def largest_eigenvalue(apply: Callable[[np.ndarray], np.ndarray], size: int) -> float:
    """An estimate from above, to a few per cent, for a positive definite operator."""
    if size <= 200:
        return float(np.linalg.eigvalsh(apply(np.eye(size)))[-1])
    operator = LinearOperator((size, size), matvec=apply, dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    return 1.05 * float(eigsh(operator, 1, v0=start, ncv=12, tol=0.01, which="LA")[0][0])


def _lowest_eigenvalue(factor: np.ndarray) -> float:
    """By inverse iteration, from a lower Cholesky factor."""

    def solve(vectors: np.ndarray) -> np.ndarray:
        half = linalg.solve_triangular(factor, vectors, lower=True, check_finite=False)
        return linalg.solve_triangular(factor, half, lower=True, trans=1, check_finite=False)

    return 1 / largest_eigenvalue(solve, len(factor))


def reduce_ring(ring: RingMatrices) -> tuple[np.ndarray, np.ndarray]:
    """L and the lower triangle of M = L^T (A + B) L, where A - B = L L^T. Overwrites the block.

    The eigenvalues of M are the squares of the excitation energies.
    """
    factor, failed = lapack.dpotrf(ring.minus.T, lower=True, overwrite_a=True)
    if failed:
        raise unstable(ring.block, "A - B is not positive definite", ring.remedy)
    return factor, lapack.dsygst(ring.plus.T, factor, itype=2, lower=True, overwrite_a=True)[0]


def lowest_excitation(ring: RingMatrices, reduced: np.ndarray, work: np.ndarray) -> float:
    """The lowest Omega, or the instability. Column-major `work` gets the Cholesky factor of M."""
    work[...] = reduced
    factor, failed = lapack.dpotrf(work, lower=True, overwrite_a=True, clean=False)
    if failed:
        raise unstable(ring.block, "A + B is not positive definite", ring.remedy)
    return _lowest_eigenvalue(factor) ** 0.5


def definite_ladder(ladder: LadderMatrices) -> tuple[float, np.ndarray, float]:
    """2 mu that makes [[A+ - 2 mu, C], [C^T, A- + 2 mu]] positive definite.

    Also returns that matrix's lower Cholesky factor, and its lowest eigenvalue, which is at most
    the smallest |Omega|. The energy does not depend on which such mu is taken.
    """
    count = len(ladder.particles)
    signs = np.repeat([1.0, -1.0], [count, len(ladder.holes)])
    top, bottom = ladder.particles.diagonal().min(), -ladder.holes.diagonal().min()

    def shifted(shift: float) -> np.ndarray:
        matrix = np.zeros((len(signs),) * 2, order="F")
        matrix[:count, :count], matrix[count:, count:] = ladder.particles.T, ladder.holes
        matrix[count:, :count] = ladder.coupling.T
        matrix[np.diag_indices_from(matrix)] -= shift * signs
        return matrix

    def deficit(shift: float) -> float:
        return -float(linalg.eigvalsh(shifted(shift), subset_by_index=(0, 0))[0])

    shift = float(top + bottom) / 2
    factor, failed = lapack.dpotrf(shifted(shift), lower=True, overwrite_a=True)
    if failed and top > bottom:  # the lowest eigenvalue is concave in the shift
        shift = float(optimize.minimize_scalar(deficit, bounds=(bottom, top)).x)
        factor, failed = lapack.dpotrf(shifted(shift), lower=True, overwrite_a=True)
    if failed:
        raise unstable(
            ladder.block,
            "no chemical potential makes the ppRPA matrix positive definite",
            "Use a reference with the strongly correlated orbitals in its active space.",
        )
    return shift, factor, _lowest_eigenvalue(factor)
