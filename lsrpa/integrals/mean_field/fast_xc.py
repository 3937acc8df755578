"""The exchange-correlation matrix on PySCF's grid, by dense products over each block of points.

A block of neighbouring points sees only some of the shells. With phi their values,

    rho = phi^T D phi,      V = sum over points of weight * (dE/drho phi phi^T + ...)

The functional itself is PySCF's, through `eval_xc_eff`.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.dft import numint
from pyscf.gto.eval_gto import BLKSIZE, make_screen_index

from lsrpa.integrals.mean_field.memo import Memo, basis_fingerprint
from lsrpa.runtime.records import digest
from lsrpa.runtime.threads import parallel_map, thread_count
from lsrpa.runtime.workspace import Workspace

#: PySCF screens in runs of BLKSIZE points. This many runs keep a block's values in the cache.
_RUNS_PER_BLOCK = 8
#: A shell is left out where it is smaller. It changes the energy by less than 1e-10 Eh.
_NEGLIGIBLE_VALUE = 1e-10
#: Rows of the density for each kind of functional: rho, its gradient, and tau.
_DENSITY_ROWS = {"LDA": 1, "GGA": 4, "MGGA": 5}
#: PySCF does not say that its interface to the functionals is safe for threads.
_FUNCTIONAL_LOCK = threading.Lock()


@dataclass(frozen=True, eq=False)
class _Block:
    """Neighbouring points, and the shells that reach them."""

    points: slice
    mol: Any  # with those shells only
    functions: np.ndarray  # their places in the whole basis
    screen: np.ndarray  # (runs, shells), zero where PySCF may skip a shell


def _blocks(mol: Any, coords: np.ndarray) -> list[_Block]:
    screen = make_screen_index(mol, coords, cutoff=_NEGLIGIBLE_VALUE)
    shell_sizes = np.diff(mol.ao_loc_nr())
    blocks = []
    for first in range(0, len(screen), _RUNS_PER_BLOCK):
        runs = screen[first : first + _RUNS_PER_BLOCK]
        reaching = runs.any(axis=0)
        if reaching.any():
            part = mol.copy(deep=False)
            part._bas = mol._bas[reaching]
            points = slice(first * BLKSIZE, (first + _RUNS_PER_BLOCK) * BLKSIZE)
            functions = np.flatnonzero(np.repeat(reaching, shell_sizes))
            blocks.append(_Block(points, part, functions, np.ascontiguousarray(runs[:, reaching])))
    return blocks


def _values(block: _Block, coords: np.ndarray, rows: int, workspace: Workspace) -> np.ndarray:
    """The functions (1, n, points), or with their gradients (4, n, points) if `rows` > 1."""
    coords = coords[block.points]
    order, count = (0, 1) if rows == 1 else (1, 4)
    name = f"GTOval_{'cart' if block.mol.cart else 'sph'}_deriv{order}"
    values = workspace.get("values", (count, len(block.functions), len(coords)))
    block.mol.eval_gto(name, coords, comp=count, non0tab=block.screen, out=values)
    return values


def _density(values: np.ndarray, dm: np.ndarray, rows: int, work: np.ndarray) -> np.ndarray:
    """(rows, points), for the symmetric `dm` over the block's functions."""
    rho = np.zeros((rows, values.shape[2]))
    np.matmul(dm, values[0], out=work)
    rho[: len(values)] = np.einsum("kmp,mp->kp", values, work)
    rho[1:4] *= 2
    if rows == _DENSITY_ROWS["MGGA"]:
        for gradient in values[1:]:
            rho[4] += np.einsum("mp,mp->p", gradient, np.matmul(dm, gradient, out=work)) / 2
    return rho


def _half_potential(values: np.ndarray, weighted: np.ndarray, work: np.ndarray) -> np.ndarray:
    """M with V = M + M^T, from the weights times the functional's derivatives (rows, points)."""
    factors = weighted[: len(values)].copy()
    factors[0] /= 2
    half = values[0] @ np.einsum("kmp,kp->mp", values, factors, out=work).T
    if len(weighted) == _DENSITY_ROWS["MGGA"]:
        for gradient in values[1:]:
            half += gradient @ np.multiply(gradient, weighted[4] / 4, out=work).T
    return half


class FastXC(numint.NumInt):
    """The same functional as `plain`, a `NumInt` object that is not changed.

    Attributes:
        memo: The last electron counts, energy and potential.
    """

    def __init__(self, plain: Any, memo: Memo) -> None:
        self.__dict__.update(vars(plain))
        self.memo = memo
        self._layout: tuple[object, list[_Block]] = (None, [])

    def _applies(self, xc: str, densities: np.ndarray, spins: int, hermi: int) -> bool:
        one_real_state = densities.ndim == spins + 1 and densities.dtype == float
        if not (one_real_state and hermi == 1 and self._xc_type(xc) in _DENSITY_ROWS):
            return False
        return not self.libxc.needs_laplacian(xc)

    def _functional(self, xc: str, rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energy for each electron (points,), and its derivatives, shaped like `rho`."""
        spins, rows, _ = rho.shape
        given = rho[:, 0] if rows == 1 else rho
        with _FUNCTIONAL_LOCK:
            energy, derivatives, *_ = self.eval_xc_eff(
                xc, given[0] if spins == 1 else given, 1, xctype=self._xc_type(xc), spin=spins - 1
            )
        return energy, derivatives.reshape(rho.shape)

    def _integrate_blocks(
        self, blocks: list[_Block], grids: Any, xc: str, densities: np.ndarray
    ) -> tuple[np.ndarray, float, np.ndarray]:
        rows = _DENSITY_ROWS[self._xc_type(xc)]
        workspace = Workspace()
        electrons = np.zeros(len(densities))
        energy = 0.0
        halves = np.zeros_like(densities)
        for block in blocks:
            values = _values(block, grids.coords, rows, workspace)
            work = workspace.get("work", values.shape[1:])
            weights = grids.weights[block.points]
            pairs = (block.functions[:, None] * densities.shape[-1] + block.functions).ravel()
            size = len(block.functions)
            local = [dm.take(pairs).reshape(size, size) for dm in densities]
            rho = np.array([_density(values, dm, rows, work) for dm in local])
            per_electron, derivatives = self._functional(xc, rho)
            electrons += rho[:, 0] @ weights
            energy += float(rho[:, 0].sum(axis=0) @ (weights * per_electron))
            for half, derivative in zip(halves, derivatives, strict=True):
                half.ravel()[pairs] += _half_potential(values, weights * derivative, work).ravel()
        return electrons, energy, halves

    def _integrate(
        self, mol: Any, grids: Any, xc: str, densities: np.ndarray
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """Electrons (spins,), energy, and potential (spins, nao, nao). One spin stands for both."""
        if grids.coords is None:
            grids.build(with_non0tab=True)
        place = (basis_fingerprint(mol), digest(grids.coords, grids.weights))
        key = (place, xc, self.omega, self.libxc, vars(self).get("eval_xc"))
        known = self.memo.recall(key, densities)
        if not known:
            if self._layout[0] != place:
                self._layout = (place, _blocks(mol, grids.coords))
            blocks, threads = self._layout[1], thread_count()
            densities = np.ascontiguousarray(densities)
            shares = parallel_map(
                lambda thread: self._integrate_blocks(
                    blocks[thread::threads], grids, xc, densities
                ),
                range(threads),
            )
            electrons, energy, halves = (np.sum(part, axis=0) for part in zip(*shares, strict=True))
            known = {"electrons": electrons, "energy": energy, "V": halves + halves.swapaxes(1, 2)}
            self.memo.keep(key, densities, **known)
        return known["electrons"].copy(), float(known["energy"]), known["V"].copy()

    def nr_rks(
        self, mol: Any, grids: Any, xc: str, dm: Any, relativity: int = 0, hermi: int = 1, **kw: Any
    ) -> Any:
        """PySCF's (electrons, energy, potential) for a closed shell."""
        if not self._applies(xc, np.asarray(dm), 1, hermi):
            return super().nr_rks(mol, grids, xc, dm, relativity, hermi, **kw)
        electrons, energy, potential = self._integrate(mol, grids, xc, np.asarray(dm)[None])
        return electrons[0], energy, potential[0]

    def nr_uks(
        self, mol: Any, grids: Any, xc: str, dm: Any, relativity: int = 0, hermi: int = 1, **kw: Any
    ) -> Any:
        """PySCF's (electrons, energy, potential) for the densities of the two spins."""
        if not self._applies(xc, np.asarray(dm), 2, hermi):
            return super().nr_uks(mol, grids, xc, dm, relativity, hermi, **kw)
        return self._integrate(mol, grids, xc, np.asarray(dm))
