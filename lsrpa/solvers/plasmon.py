"""The plasmon formula: the energy from the eigenvalues of the dense RPA problem."""

from __future__ import annotations

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from lsrpa.methods.dense import (
    LadderMatrices,
    Matrices,
    RingMatrices,
    definite_ladder,
    reduce_ring,
    unstable,
)
from lsrpa.methods.protocol import EPSILON
from lsrpa.solvers.blockwise import BlockEnergy


def _ring(ring: RingMatrices) -> BlockEnergy:
    """(sum of Omega - tr A) / 2."""
    diagonal = np.sort(ring.plus.diagonal() + ring.minus.diagonal()) / 2
    factor, reduced = reduce_ring(ring)
    if ring.vertex is None:
        squares = linalg.eigvalsh(reduced, overwrite_a=True, check_finite=False, driver="ev")
    else:
        squares, modes = linalg.eigh(reduced, overwrite_a=True, check_finite=False, driver="evd")
    if squares[0] <= 0:
        raise unstable(ring.block, "A + B is not positive definite", ring.remedy)
    omega = np.sqrt(squares)
    energy = (omega - diagonal).sum() / 2
    if ring.vertex is not None:
        # T = Y X^-1 = (S - 1)(S + 1)^-1, with S = (X + Y)(X + Y)^T.
        x_plus_y = factor @ (modes / np.sqrt(omega))
        shifted = x_plus_y @ x_plus_y.T + np.eye(len(omega))
        energy = np.trace(ring.vertex) / 2 - np.trace(
            linalg.solve(shifted, ring.vertex, assume_a="pos")
        )
    rounding = EPSILON * (squares[-1] * np.linalg.norm(1 / omega) + 4 * omega.sum())
    return BlockEnergy(float(energy), float(rounding), float(omega[0]))


def _ladder(ladder: LadderMatrices) -> BlockEnergy:
    """-(sum of the negative Omega) - tr A-."""
    shift, factor, lowest = definite_ladder(ladder)
    nhole = len(ladder.holes)
    metric = np.diag(np.repeat([1.0, -1.0], [len(ladder.particles), nhole])).T
    reduced = lapack.dsygst(metric, factor, itype=2, lower=True, overwrite_a=True)[0]
    omega = linalg.eigvalsh(reduced, overwrite_a=True, check_finite=False, driver="ev")
    energy = -(omega[:nhole] + np.sort(ladder.holes.diagonal() + shift)[::-1]).sum()
    return BlockEnergy(float(energy), 8 * EPSILON * nhole * float(np.abs(omega).max()), lowest)


def solve(matrices: Matrices) -> BlockEnergy:
    return _ring(matrices) if isinstance(matrices, RingMatrices) else _ladder(matrices)
