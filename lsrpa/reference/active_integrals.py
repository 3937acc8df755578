"""Two-electron integrals over the active orbitals."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from pyscf import ao2mo
from pyscf.mcscf import casci, mc1step

from lsrpa.runtime.threads import parallel_map

_COLUMNS = 384


@numba.njit(cache=True, nogil=True, fastmath=True)
def _quarter(eri: np.ndarray, coeff: np.ndarray, mu: int) -> np.ndarray:
    """(mu x|kl), from the rows (mu nu| of the triangle. Its diagonal, and mu = nu, count half."""
    first = mu * (mu + 1) // 2
    out = np.zeros((coeff.shape[1], first + mu + 1))
    for start in range(0, out.shape[1], _COLUMNS):
        for nu in range(mu + 1):
            row, share = first + nu, 0.5 if nu == mu else 1.0
            whole = eri[row * (row + 1) // 2 :][: row + 1]
            piece = whole[start : start + _COLUMNS]
            for x in range(len(out)):
                weight, target = share * coeff[nu, x], out[x, start:]
                for k in range(len(piece)):
                    target[k] += weight * piece[k]
                if start == 0:
                    out[x, row] -= weight * whole[row] / 2
    return out


def _from_packed(eri: np.ndarray, coeff: np.ndarray) -> np.ndarray:
    """One pass over an 8-fold packed table, read as the triangle L of the matrix L + L^T."""
    coeff = np.array(coeff, order="C")
    (k, m), (x, y) = (np.tril_indices(n) for n in coeff.shape)
    pairs = coeff[k][:, x] * coeff[m][:, y] + coeff[m][:, x] * coeff[k][:, y]
    pairs[k == m] /= 2

    def three_quarters(mu: int) -> np.ndarray:
        quarter = _quarter(eri, coeff, mu)
        return quarter @ pairs[: quarter.shape[1]]

    whole = np.tensordot(coeff.T, parallel_map(three_quarters, range(len(coeff))), axes=1)
    half = whole[x, y] + whole[y, x]
    return half + half.T


def active_integrals(mc: Any, coeff: np.ndarray) -> np.ndarray:
    """(xy|zw) over packed pairs, as the object itself defines them.

    For integrals in memory, this takes a fraction of the time of PySCF's transformation.
    """
    eri, npair = getattr(mc._scf, "_eri", None), len(coeff) * (len(coeff) + 1) // 2
    standard = getattr(mc.get_h2eff, "__func__", None) in (
        casci.CASCI.get_h2eff,
        mc1step.CASSCF.get_h2eff,
    )
    if standard and eri is not None and eri.size == npair * (npair + 1) // 2:
        return _from_packed(np.ascontiguousarray(eri, dtype=float).reshape(-1), coeff)
    return ao2mo.restore(4, np.asarray(mc.get_h2eff(coeff)), coeff.shape[1])
