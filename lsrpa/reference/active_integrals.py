"""Two-electron integrals over the active orbitals, for the active Hamiltonian of Eq. (33)."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyscf import ao2mo
from pyscf.mcscf import casci, mc1step

from lsrpa.runtime.compiler import kernel
from lsrpa.runtime.threads import parallel_map

#: Pairs of basis functions worked on at a time, so that their sums stay in the cache.
_COLUMNS = 384


def active_integrals(mc: Any, coeff: np.ndarray) -> np.ndarray:
    """(xy|zw), as the object itself defines them.

    Args:
        mc: A PySCF CASCI or CASSCF object.
        coeff: (nao, n) the active orbitals.

    Returns:
        (n(n+1)/2, n(n+1)/2), over packed pairs x >= y and z >= w.
    """
    nao, nactive = coeff.shape
    table = _table_in_memory(mc, nao)
    if table is not None:
        return from_packed(table, coeff)
    return ao2mo.restore(4, np.asarray(mc.get_h2eff(coeff)), nactive)


def _table_in_memory(mc: Any, nao: int) -> np.ndarray | None:
    """The 8-fold packed integrals that the object's `get_h2eff` would transform, if it has any."""
    method = getattr(mc.get_h2eff, "__func__", None)
    if method not in (casci.CASCI.get_h2eff, mc1step.CASSCF.get_h2eff):
        return None
    eri = getattr(mc._scf, "_eri", None)
    npair = nao * (nao + 1) // 2
    if eri is None or eri.size != npair * (npair + 1) // 2:
        return None
    return np.ascontiguousarray(eri, dtype=float).reshape(-1)


@kernel(fastmath=True)
def _first_quarter(eri: np.ndarray, coeff: np.ndarray, mu: int) -> np.ndarray:
    """The sum over nu <= mu of coeff[nu, x] L[mu nu, pair], as (x, pairs up to mu mu).

    L is the stored triangle with its diagonal halved. The row mu mu counts half as well.
    """
    first_row = mu * (mu + 1) // 2
    out = np.zeros((coeff.shape[1], first_row + mu + 1))
    for start in range(0, out.shape[1], _COLUMNS):
        for nu in range(mu + 1):
            row = first_row + nu
            share = 0.5 if nu == mu else 1.0
            stored = eri[row * (row + 1) // 2 :][: row + 1]
            piece = stored[start : start + _COLUMNS]
            for x in range(len(out)):
                weight = share * coeff[nu, x]
                target = out[x, start:]
                for k in range(len(piece)):
                    target[k] += weight * piece[k]
                if start == 0:  # once for each row, take back half of its diagonal element
                    out[x, row] -= weight * stored[row] / 2
    return out


def from_packed(eri: np.ndarray, coeff: np.ndarray) -> np.ndarray:
    """What ``ao2mo.full(eri, coeff)`` gives, in one pass over the table in its stored order.

    The matrix of integrals over pairs is L + L^T. Only L is transformed, and the result is
    symmetrised.

    Args:
        eri: The flat, 8-fold packed integrals over basis functions.
        coeff: (nao, n) a few orbitals.
    """
    coeff = np.array(coeff, order="C")
    nao, nactive = coeff.shape
    kappa, lam = np.tril_indices(nao)
    x, y = np.tril_indices(nactive)
    pair_coeff = coeff[kappa][:, x] * coeff[lam][:, y] + coeff[lam][:, x] * coeff[kappa][:, y]
    pair_coeff[kappa == lam] /= 2

    def three_quarters(mu: int) -> np.ndarray:
        quarter = _first_quarter(eri, coeff, mu)
        return quarter @ pair_coeff[: quarter.shape[1]]

    transformed = np.tensordot(coeff.T, parallel_map(three_quarters, range(nao)), axes=1)
    triangle = transformed[x, y] + transformed[y, x]
    return triangle + triangle.T
