"""The interaction between pair states, and its product with a block of vectors."""

from __future__ import annotations

import numpy as np

from lsrpa.integrals.factors import Factors
from lsrpa.methods.states.families import Kernel, StateFamily, assemble, strips
from lsrpa.runtime.processes import Processes
from lsrpa.runtime.threads import parallel_map


def pair_kernel(factors: Factors, singlet: bool) -> Kernel:
    """(pr|qs) + (ps|qr) for singlet pairs, and the difference for triplets."""
    combine = np.add if singlet else np.subtract

    def kernel(left: StateFamily, right: StateFamily) -> list[np.ndarray]:
        p, q, r, s = left.first, left.second, right.first, right.second
        direct = factors.coulomb(p, r, q, s).transpose(0, 2, 1, 3)
        if r == s:
            return [combine(direct, direct.swapaxes(2, 3), order="C")]
        if p == q:
            return [combine(direct, direct.swapaxes(0, 1), order="C")]
        return [combine(direct, factors.coulomb(p, s, q, r).transpose(0, 2, 3, 1), order="C")]

    return kernel


class PairInteraction:
    """The particle-pair interaction, as strips of its lower triangle.

    The ranks divide the strips. Each keeps as many as `allowance` bytes hold, and rebuilds the
    others from the factors for every product.
    """

    def __init__(
        self,
        families: list[StateFamily],
        kernel: Kernel,
        dtype: type,
        allowance: float,
        processes: Processes,
    ) -> None:
        self._families, self._kernel, self._dtype, self._processes = (
            families,
            kernel,
            dtype,
            processes,
        )
        self._strips = strips(families)[::-1][processes.rank :: processes.size]
        self._allowance = allowance
        self._kept: dict[int, np.ndarray] = {}

    def diagonal(self) -> np.ndarray:
        def own(family: StateFamily) -> np.ndarray:
            return assemble([family], None, self._kernel)[0].diagonal().copy()

        return np.concatenate(parallel_map(own, self._families))

    def _strip(self, members: slice) -> np.ndarray:
        if members.start in self._kept:
            return self._kept[members.start]
        rows, columns = self._families[members], self._families[: members.stop]
        (strip,) = assemble(rows, columns, self._kernel, dtype=self._dtype)
        if strip.nbytes <= self._allowance:
            self._kept[members.start], self._allowance = strip, self._allowance - strip.nbytes
        return strip

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        vectors = vectors.astype(self._dtype, copy=False)
        out = np.zeros_like(vectors, order="C")
        # Building spreads over threads and multiplying over BLAS: avoid alternating them.
        for members, states in self._strips:
            if 8 * states.stop * (states.stop - states.start) <= self._allowance:
                self._strip(members)
        for members, states in self._strips:
            strip = self._strip(members)
            out[states] += strip @ vectors[: states.stop]
            out[: states.start] += strip[:, : states.start].T @ vectors[states]
        return self._processes.total(out)
