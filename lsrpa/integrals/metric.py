"""The Coulomb metric V of a fitting basis: (pq|rs) = (pq|P) V^-1 (Q|rs)."""

from __future__ import annotations

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from lsrpa.runtime.threads import limit, thread_count

#: A function is dropped when the others reproduce all but this share of its Coulomb norm.
_DEPENDENT = 1e-10


class Metric:
    """The metric of the linearly independent auxiliary functions, which `kept` lists."""

    def __init__(self, coulomb: np.ndarray) -> None:
        self.kept = np.arange(len(coulomb))
        factor, failed = lapack.dpotrf(coulomb, lower=True)
        if failed or (factor.diagonal() ** 2 / coulomb.diagonal()).min() < _DEPENDENT:
            scale = coulomb.diagonal() ** -0.5
            unit = coulomb * scale * scale[:, None]
            _, pivots, rank, _ = lapack.dpstrf(unit, tol=10 * _DEPENDENT, lower=True)
            self.kept = np.sort(pivots[:rank] - 1)
            coulomb = coulomb[np.ix_(self.kept, self.kept)]
            factor = linalg.cholesky(coulomb, lower=True)
        self.matrix = np.asfortranarray(coulomb)
        self.factor = factor  # lower triangular, column-major
        self.inverse = lapack.dpotri(factor, lower=True)[0]  # its lower triangle; zeros above

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """V^-1 times `vectors` (naux, n)."""
        # For little work, SciPy's threads would only fight NumPy's, which run before and after.
        with limit(1 if vectors.size * len(vectors) < 5e8 else thread_count()):
            return linalg.cho_solve((self.factor, True), vectors, check_finite=False)

    def orthonormalise(self, vectors: np.ndarray) -> np.ndarray:
        """L^-1 times `vectors` (naux, n), with V = L L^T. A column-major input is overwritten."""
        return linalg.solve_triangular(
            self.factor, vectors, lower=True, overwrite_b=True, check_finite=False
        )
