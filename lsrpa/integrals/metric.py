"""The Coulomb metric V of a fitting basis: (pq|rs) = (pq|P) V^-1 (Q|rs)."""

from __future__ import annotations

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from lsrpa.runtime.threads import limit, thread_count

#: A function is dependent when the others reproduce all but this share of its Coulomb norm.
_DEPENDENT = 1e-10
#: Once functions have to be dropped, those that stay keep clear of that limit.
_SAFELY_INDEPENDENT = 10 * _DEPENDENT
#: Below this many multiplications, SciPy's threads would only fight NumPy's, which run before
#: and after.
_WORTH_THREADS = 5e8


def _independent_functions(coulomb: np.ndarray) -> np.ndarray:
    """The functions that a pivoted Cholesky decomposition keeps, in ascending order."""
    scale = coulomb.diagonal() ** -0.5
    normalised = coulomb * scale * scale[:, None]
    _, pivots, rank, _ = lapack.dpstrf(normalised, tol=_SAFELY_INDEPENDENT, lower=True)
    return np.sort(pivots[:rank] - 1)  # LAPACK counts from one


class Metric:
    """The metric of the linearly independent auxiliary functions.

    Args:
        coulomb: (P|Q) over all the auxiliary functions.

    Attributes:
        kept: (naux,) the independent functions, by their place in `coulomb`.
        matrix: (naux, naux) V, column-major.
        factor: (naux, naux) the lower triangular L of V = L L^T, column-major.
        inverse: (naux, naux) the lower triangle of V^-1, with zeros above it.
    """

    def __init__(self, coulomb: np.ndarray) -> None:
        self.kept = np.arange(len(coulomb))
        factor, failed = lapack.dpotrf(coulomb, lower=True)
        if failed or (factor.diagonal() ** 2 / coulomb.diagonal()).min() < _DEPENDENT:
            self.kept = _independent_functions(coulomb)
            coulomb = coulomb[np.ix_(self.kept, self.kept)]
            factor = linalg.cholesky(coulomb, lower=True)
        self.matrix = np.asfortranarray(coulomb)
        self.factor = factor
        self.inverse, _ = lapack.dpotri(factor, lower=True)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """V^-1 times `vectors` (naux, n)."""
        multiplications = vectors.size * len(vectors)
        threads = 1 if multiplications < _WORTH_THREADS else thread_count()
        with limit(threads):
            return linalg.cho_solve((self.factor, True), vectors, check_finite=False)

    def inverse_factor(self) -> np.ndarray:
        """L^-1 (naux, naux), lower triangular and row-major."""
        upper, _ = lapack.dtrtri(self.factor.T, lower=False)
        return upper.T

    def orthonormalise(self, vectors: np.ndarray) -> np.ndarray:
        """L^-1 times `vectors` (naux, n). A column-major input is overwritten."""
        return linalg.solve_triangular(
            self.factor, vectors, lower=True, overwrite_b=True, check_finite=False
        )
