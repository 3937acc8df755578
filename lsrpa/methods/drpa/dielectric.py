"""The direct-RPA integrand at one frequency, from the polarisability P and the metric V:

    ln det(V + P) - ln det V - tr(V^-1 P) + ln det(1 - Pi W)

Pi is the polarisability within the active space and W the screening that P gives it. That Schur
complement is how states within the active space enter: they do not interact with each other.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from lsrpa.errors import InputError
from lsrpa.integrals.metric import Metric
from lsrpa.methods.protocol import EPSILON
from lsrpa.methods.unit_matrices import unit_log_determinant
from lsrpa.runtime.threads import limit


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
    if failed:
        raise InputError(
            "The auxiliary basis is too close to linear dependence for this calculation. "
            "Use a smaller `auxbasis`, or a tighter `tol`, which avoids single precision."
        )
    return factor


@dataclass(frozen=True)
class Value:
    integrand: float  # without the factor 1 / (2 pi)
    margin: float  # lowest eigenvalue of 1 - Pi W; the block is unstable unless it is positive
    noise: float  # rounding error of the integrand


class Dielectric:
    """`within` holds (P|xy) over all of P; it has no columns if those states are left out."""

    def __init__(self, metric: Metric | None, within: np.ndarray) -> None:
        self._metric, self._within, self._noise = metric, within, 0.0
        self._orthonormal = within
        if metric is not None:
            self._orthonormal = metric.orthonormalise(np.array(within, order="F"))
            conditioning = metric.matrix.diagonal() * metric.inverse.diagonal()
            self._noise = 4 * EPSILON * float(np.linalg.norm(conditioning))
        self._bare = np.tril(self._orthonormal.T @ self._orthonormal)

    def __call__(self, matrix: np.ndarray, active: np.ndarray, allowed_noise: float) -> Value:
        """`matrix` has P in its lower triangle, column-major; it is overwritten. `active` is Pi."""
        metric, raw = self._metric, self._noise <= allowed_noise
        if metric is not None and raw:
            trace = 2 * blas.ddot(metric.inverse.ravel("K"), matrix.ravel("K"))
            trace -= (metric.inverse.diagonal() * matrix.diagonal()).sum()
            matrix += metric.matrix
            factor = _cholesky(matrix)
            screened = self._solve(factor, self._within)
            value = 2 * np.log(factor.diagonal() / metric.factor.diagonal()).sum() - trace
        else:
            # ln det(V + P) - ln det V cancels too much: apply the metric, at 4 times the cost.
            if metric is not None:
                matrix = lapack.dsygst(matrix, metric.factor, lower=True, overwrite_a=True)[0]
            diagonal = matrix.diagonal().copy()
            np.fill_diagonal(matrix, 1 + diagonal)
            factor = _cholesky(matrix)
            screened = self._solve(factor, self._orthonormal)
            value = unit_log_determinant(factor, diagonal)
        margin = 1.0
        if len(active):
            screening = self._bare - blas.dsyrk(1.0, screened, trans=True, lower=True)
            with limit(1):  # small matrices: NumPy's threads would only fight SciPy's
                strengths, modes = np.linalg.eigh(active)
                root = modes * np.sqrt(strengths.clip(min=0))
                couplings = np.linalg.eigvalsh(
                    root.T @ (screening + np.tril(screening, -1).T) @ root
                )
            margin = 1 - float(couplings[-1])
            value += np.log1p(-couplings).sum() if margin > 0 else 0.0
        return Value(float(value), margin, self._noise if raw else 0.0)

    @staticmethod
    def _solve(factor: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(factor, vectors, lower=True, check_finite=False)
