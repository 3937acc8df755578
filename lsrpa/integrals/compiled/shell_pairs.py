"""Products of basis shells, screened and laid out for vector instructions.

Shell pairs of one kind are dealt into groups of `LANES`. A group advances through its primitive
pairs in steps, all lanes together, so no sum ever runs across lanes.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import gto

from lsrpa.integrals.compiled.hermite import expansion_size, pair_expansion

LANES = 64
#: A product of primitives whose charge is smaller is left out: it is below rounding.
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True, eq=False)
class _Shells:
    """The shells with one angular momentum and number of contractions, primitive by primitive."""

    l: int  # noqa: E741
    owner: np.ndarray  # (primitives,) first basis function of the shell
    centres: np.ndarray  # (3, primitives)
    exponents: np.ndarray
    coefficients: np.ndarray  # (contractions, primitives)


def _kinds_of_shell(mol: Any) -> list[_Shells]:
    kinds, edges = [], mol.ao_loc_nr()
    keys = mol._bas[:, [gto.ANG_OF, gto.NCTR_OF]]
    for key in np.unique(keys, axis=0):
        shells = np.flatnonzero((keys == key).all(axis=1))
        counts = mol._bas[shells, gto.NPRIM_OF]
        centres = np.repeat(mol.atom_coords()[mol._bas[shells, gto.ATOM_OF]], counts, axis=0).T
        exponents = np.concatenate([mol.bas_exp(s) for s in shells])
        coefficients = np.vstack([mol._libcint_ctr_coeff(s) for s in shells]).T
        kinds.append(
            _Shells(int(key[0]), np.repeat(edges[shells], counts), centres, exponents, coefficients)
        )
    return kinds


def _significant(a: _Shells, b: _Shells) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of primitives that matter, for each shell pair once."""
    squared = sum((x[:, None] - y) ** 2 for x, y in zip(a.centres, b.centres, strict=True))
    total = a.exponents[:, None] + b.exponents
    size = np.outer(*(np.abs(s.coefficients).max(axis=0) for s in (a, b))) * (np.pi / total) ** 1.5
    size *= np.exp(-np.minimum(np.outer(a.exponents, b.exponents) / total * squared, 200))
    size *= (np.sqrt(squared) + 2 / np.sqrt(total)) ** (a.l + b.l)
    i, j = np.nonzero((size > _NEGLIGIBLE) & ((a.owner[:, None] >= b.owner) | (a is not b)))
    return i, j


@dataclass(frozen=True, eq=False)
class PairClass:
    """Shell pairs of one kind. A group's integrals fill `rows` rows of `LANES` in the output."""

    degree: int
    rows: int
    first_row: int
    groups: np.ndarray  # (steps,) the group of each step
    geometry: np.ndarray  # (steps, 4, LANES): x, y, z and exponent of each product
    terms: np.ndarray  # (n, 2): row within the group, and Hermite function
    expansion: np.ndarray  # (steps, n, LANES)


class ShellPairs:
    """`index` (nao, nao) locates each pair of functions in the output, whose row 0 stays zero."""

    def __init__(self, mol: Any) -> None:
        self._nao = mol.nao
        pairs = itertools.combinations_with_replacement(_kinds_of_shell(mol), 2)
        self._found = [(a, b, *_significant(a, b)) for a, b in pairs]
        self.classes: list[PairClass] = []
        self.index = np.zeros((0, 0), dtype=np.uint32)
        self.rows = 1

    def memory(self) -> float:
        """Bytes that `build` takes at its peak."""
        return 12.0 * self._nao**2 + 20.0 * sum(
            len(i) * (4 + expansion_size(a.l, b.l) * len(a.coefficients) * len(b.coefficients))
            for a, b, i, _ in self._found
        )

    def build(self) -> None:
        self.index = np.zeros((self._nao,) * 2, dtype=np.uint32)
        self.classes = [self._lay_out(*found) for found in self._found if len(found[2])]
        self._found = []

    def _lay_out(self, a: _Shells, b: _Shells, i: np.ndarray, j: np.ndarray) -> PairClass:
        keys = a.owner[i].astype(np.int64) * self._nao + b.owner[j]
        order = np.argsort(keys, kind="stable")
        i, j = i[order], j[order]
        keys, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
        # Pairs with like numbers of primitives share a group, so that few lanes idle.
        ranking = np.argsort(-counts, kind="stable")
        group, lane = np.divmod(np.argsort(ranking), LANES)
        lengths = counts[ranking[::LANES]]
        pair = np.repeat(np.arange(len(keys)), counts)
        step = (np.cumsum(lengths) - lengths)[group[pair]] + np.arange(len(i)) - starts[pair]

        alpha, beta, at_a, at_b = a.exponents[i], b.exponents[j], a.centres[:, i], b.centres[:, j]
        total = alpha + beta
        centre = (alpha * at_a + beta * at_b) / total
        geometry = np.ones((lengths.sum(), 4, LANES))
        geometry[step, :, lane[pair]] = np.vstack([centre, total]).T
        labels, values = pair_expansion(a.l, b.l, total, centre - at_a, centre - at_b)
        values *= (
            2 * np.pi**2.5 / total * np.exp(-alpha * beta / total * ((at_a - at_b) ** 2).sum(0))
        )

        na, nb = (len(s.coefficients) * (2 * s.l + 1) for s in (a, b))
        contractions = list(
            itertools.product(range(len(a.coefficients)), range(len(b.coefficients)))
        )
        expansion, terms = np.zeros((len(geometry), len(contractions), len(labels), LANES)), []
        for k, (ca, cb) in enumerate(contractions):
            expansion[step, k, :, lane[pair]] = (
                values * a.coefficients[ca, i] * b.coefficients[cb, j]
            ).T
            rows = (ca * (2 * a.l + 1) + labels[:, 0]) * nb + cb * (2 * b.l + 1) + labels[:, 1]
            terms.append(np.column_stack([rows, labels[:, 2]]))

        mu, nu = np.indices((na, nb)).reshape(2, -1, 1)
        slots = (self.rows + group * na * nb + mu * nb + nu) * LANES + lane
        mu, nu = mu + keys // self._nao, nu + keys % self._nao
        self.index[mu, nu] = self.index[nu, mu] = slots
        first_row, self.rows = self.rows, self.rows + len(lengths) * na * nb
        groups, steps = np.repeat(np.arange(len(lengths)), lengths), len(geometry)
        return PairClass(
            a.l + b.l,
            na * nb,
            first_row,
            groups,
            geometry,
            np.vstack(terms),
            expansion.reshape(steps, -1, LANES),
        )
