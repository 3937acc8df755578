"""Orthonormal factors over all correlated orbitals, for the methods with exchange."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lsrpa.integrals.sources import Source
from lsrpa.integrals.transform import transform
from lsrpa.reference.model import Reference
from lsrpa.runtime.context import Context


@dataclass(frozen=True, eq=False)
class Factors:
    """(pq|rs) = tensor[p, q] . tensor[r, s], with orbitals in the order core, active, virtual."""

    tensor: np.ndarray  # (n, n, naux)
    ncore: int
    nactive: int

    @property
    def core(self) -> slice:
        return slice(0, self.ncore)

    @property
    def active(self) -> slice:
        return slice(self.ncore, self.ncore + self.nactive)

    @property
    def virtual(self) -> slice:
        return slice(self.ncore + self.nactive, len(self.tensor))

    def coulomb(self, p: slice, q: slice, r: slice, s: slice) -> np.ndarray:
        """(pq|rs), indexed [p, q, r, s]."""
        left, right, naux = self.tensor[p, q], self.tensor[r, s], self.tensor.shape[2]
        product = left.reshape(-1, naux) @ right.reshape(-1, naux).T
        return product.reshape(left.shape[:2] + right.shape[:2])


def build_factors(source: Source, reference: Reference, context: Context) -> Factors:
    (inactive,) = reference.sets
    coeff = np.hstack([inactive.core.coeff, reference.active.coeff, inactive.virtual.coeff])
    size, first = coeff.shape[1], context.processes.share(source.naux).start
    tensor = np.zeros((size, size, source.naux))

    def place(row: int, blocks: list[np.ndarray]) -> None:
        tensor[:, :, first + row : first + row + len(blocks[0])] = blocks[0].transpose(1, 2, 0)

    transform(
        source, [(coeff, coeff)], place, (context.budget.available() - tensor.nbytes) / 2, context
    )
    context.processes.total(tensor)
    if source.metric is not None:
        for p in range(size):
            lower = source.metric.orthonormalise(tensor[p, : p + 1].T).T
            tensor[p, : p + 1] = tensor[: p + 1, p] = lower
    return Factors(tensor, len(inactive.core), len(reference.active))
