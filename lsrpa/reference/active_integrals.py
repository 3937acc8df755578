"""Two-electron integrals over the active orbitals."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import ao2mo
from pyscf.mcscf import casci, mc1step

from lsrpa.runtime.threads import parallel_map

_ROWS = 128


def _from_packed(eri: np.ndarray, coeff: np.ndarray) -> np.ndarray:
    """One pass over an 8-fold packed table, read as the triangle L of the matrix L + L^T."""
    (mu, nu), (x, y) = (np.tril_indices(n) for n in coeff.shape)
    pairs = coeff[mu][:, x] * coeff[nu][:, y] + coeff[nu][:, x] * coeff[mu][:, y]
    pairs[mu == nu] /= 2

    def strip(start: int) -> np.ndarray:
        stop = min(start + _ROWS, len(pairs))
        rows = np.zeros((stop - start, stop))
        for k, row in enumerate(rows, start):
            row[: k + 1] = eri[k * (k + 1) // 2 : (k + 1) * (k + 2) // 2]
            row[k] /= 2
        return pairs[start:stop].T @ (rows @ pairs[:stop])

    half = np.sum(parallel_map(strip, range(0, len(pairs), _ROWS)), axis=0)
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
        return _from_packed(eri.reshape(-1), coeff)
    return ao2mo.restore(4, np.asarray(mc.get_h2eff(coeff)), coeff.shape[1])
