"""The interaction between pair states, Eqs. (47) to (49), and its product with many vectors."""

from __future__ import annotations

import functools

import numpy as np

from lsrpa.integrals.factors import Factors
from lsrpa.methods.states.families import Kernel, StateFamily, assemble, strips
from lsrpa.runtime.processes import Processes
from lsrpa.runtime.threads import parallel_map

_BYTES_PER_DOUBLE = 8


def pair_kernel(factors: Factors, singlet: bool) -> Kernel:
    """The spin-adapted g of Eq. (39): (pr|qs) + (ps|qr) for singlets, and minus for triplets."""
    return functools.partial(_pair_integrals, factors, singlet)


def _pair_integrals(
    factors: Factors, singlet: bool, left: StateFamily, right: StateFamily
) -> list[np.ndarray]:
    """One tensor [p, q, r, s], between the pairs pq of `left` and rs of `right`."""
    p, q = left.first, left.second
    r, s = right.first, right.second
    direct = factors.coulomb(p, r, q, s).transpose(0, 2, 1, 3)
    # If either pair has both orbitals in one slice, the direct integrals hold the exchange ones.
    if r == s:
        exchange = direct.swapaxes(2, 3)
    elif p == q:
        exchange = direct.swapaxes(0, 1)
    else:
        exchange = factors.coulomb(p, s, q, r).transpose(0, 2, 3, 1)
    combine = np.add if singlet else np.subtract
    return [combine(direct, exchange, order="C")]


class PairInteraction:
    """The interaction in A+, Eq. (47), as strips of its lower triangle. Apply it with ``@``.

    The ranks divide the strips. Each keeps as many as it has room for, and rebuilds the others
    from the factors for every product.

    Args:
        families: The particle pairs.
        kernel: Their integrals, from `pair_kernel`.
        dtype: The precision of the strips and the products.
        allowance: The bytes in which this rank may keep strips.
        processes: The ranks. All must take part in each product, and all get its result.
    """

    def __init__(
        self,
        families: list[StateFamily],
        kernel: Kernel,
        dtype: type,
        allowance: float,
        processes: Processes,
    ) -> None:
        self._families = families
        self._kernel = kernel
        self._dtype = dtype
        self._room = allowance
        self._processes = processes
        longest_first = strips(families)[::-1]
        self._strips = longest_first[processes.rank :: processes.size]
        self._kept: dict[int, np.ndarray] = {}  # by the strip's first family

    def diagonal(self) -> np.ndarray:
        """(particle pairs,) in double precision."""
        return np.concatenate(parallel_map(self._diagonal_of, self._families))

    def _diagonal_of(self, family: StateFamily) -> np.ndarray:
        (block,) = assemble([family], None, self._kernel)
        return block.diagonal().copy()  # a view would keep the block alive

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        """The product with `vectors`; both are (particle pairs, any)."""
        vectors = vectors.astype(self._dtype, copy=False)
        product = np.zeros_like(vectors, order="C")
        self._build_strips_that_fit()
        for members, states in self._strips:
            strip = self._strip(members)
            product[states] += strip @ vectors[: states.stop]
            left_of_diagonal = slice(0, states.start)  # its transpose is the upper triangle's share
            product[left_of_diagonal] += strip[:, left_of_diagonal].T @ vectors[states]
        return self._processes.total(product)

    def _build_strips_that_fit(self) -> None:
        """Building spreads over threads and multiplying over BLAS: this avoids alternating them."""
        for members, states in self._strips:
            elements = (states.stop - states.start) * states.stop
            if _BYTES_PER_DOUBLE * elements <= self._room:
                self._strip(members)

    def _strip(self, members: slice) -> np.ndarray:
        """The rows of a run of families, up to the end of their diagonal block."""
        if members.start in self._kept:
            return self._kept[members.start]
        rows = self._families[members]
        columns = self._families[: members.stop]
        (strip,) = assemble(rows, columns, self._kernel, dtype=self._dtype)
        if strip.nbytes <= self._room:
            self._kept[members.start] = strip
            self._room -= strip.nbytes
        return strip
