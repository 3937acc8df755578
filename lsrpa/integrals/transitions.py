"""The integrals that direct RPA needs, sorted by transition energy and cut into panels.

Each rank holds its own share of the auxiliary index, in memory or in a scratch file.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lsrpa.integrals.compiled.three_centre import gather
from lsrpa.integrals.factors import Factors
from lsrpa.integrals.metric import Metric
from lsrpa.integrals.sources import Source
from lsrpa.integrals.transform import transform
from lsrpa.reference.model import Reference
from lsrpa.runtime.context import Context
from lsrpa.runtime.scratch import PanelStore
from lsrpa.runtime.workspace import Workspace


def panel_width(count: int) -> int:
    """Transitions per panel: a power of two, whatever the machine, so checkpoints can move."""
    return 512 if count <= 2048 else 2048 if count <= 65536 else 4096


@dataclass(frozen=True, eq=False)
class TransitionIntegrals:
    """(P|ia), (P|x e) and (P|xy), where e runs over the core and then the virtual orbitals.

    With two orbital sets, (P|ia) is scaled by 1/sqrt(2), so that closed-shell formulas hold.
    """

    naux: int
    metric: Metric | None
    energies: np.ndarray  # (ncv,) ascending
    panels: PanelStore  # each (local aux, panel_width(ncv))
    mixed: np.ndarray  # (nactive, local aux, ncore + nvirtual)
    within: np.ndarray  # (local aux, nactive**2)

    def whole(self, context: Context) -> Iterator[np.ndarray]:
        """The arrays over all of P, one at a time, as `restore` reads them. Collective."""
        for k in range(len(self.panels)):
            yield context.processes.stack(self.panels[k], self.naux)
        for array in (*self.mixed, self.within):
            yield context.processes.stack(array, self.naux)


class _Builder:
    """Empty storage, and the sorting of blocks (P | core+active, active+virtual) into it."""

    def __init__(
        self, reference: Reference, naux: int, metric: Metric | None, spare: float, context: Context
    ) -> None:
        self._sets, self._nactive = reference.sets, len(reference.active)
        gaps = np.concatenate(
            [(s.virtual.energies - s.core.energies[:, None]).ravel() for s in self._sets]
        )
        order, width = np.argsort(gaps, kind="stable"), panel_width(len(gaps))
        self._order, self._width, self._workspace = order.astype(np.uint32), width, Workspace()
        share = context.processes.share(naux)
        rows = share.stop - share.start
        store = PanelStore(context.budget.available() - spare, context.scratch)
        for start in range(0, len(order), width):
            store.allocate(rows, min(width, len(order) - start))
        external = len(self._sets[0].core) + len(self._sets[0].virtual)
        mixed, within = (
            np.empty((self._nactive, rows, external)),
            np.empty((rows, self._nactive**2)),
        )
        self.result = TransitionIntegrals(naux, metric, gaps[order], store, mixed, within)

    def place(self, row: int, blocks: list[np.ndarray]) -> None:
        n, count, ncore = self._nactive, len(blocks[0]), len(self._sets[0].core)
        parts = [
            block[:, : len(s.core), n:].reshape(count, len(s.core) * len(s.virtual))
            for block, s in zip(blocks, self._sets, strict=True)
        ]
        flat = parts[0] if len(parts) == 1 else np.hstack(parts) / math.sqrt(2)
        ordered = self._workspace.get("ordered", flat.shape)
        for unordered, out in zip(flat, ordered, strict=True):
            gather(np.ascontiguousarray(unordered), self._order, out)
        for k, start in enumerate(range(0, len(self._order), self._width)):
            self.result.panels.write(k, row, ordered[:, start : start + self._width])
        if n:
            block, rows = blocks[0], slice(row, row + count)
            self.result.mixed[:, rows, :ncore] = block[:, :ncore, :n].transpose(2, 0, 1)
            self.result.mixed[:, rows, ncore:] = block[:, ncore:, n:].transpose(1, 0, 2)
            self.result.within[rows] = block[:, ncore:, :n].reshape(count, -1)


def from_source(
    source: Source, reference: Reference, spare: float, context: Context
) -> TransitionIntegrals:
    """Compute the integrals, and leave `spare` bytes of the budget for the stages that follow."""
    builder, active = (
        _Builder(reference, source.naux, source.metric, spare, context),
        reference.active,
    )
    pairs = [
        (np.hstack([s.core.coeff, active.coeff]), np.hstack([active.coeff, s.virtual.coeff]))
        for s in reference.sets
    ]
    transform(source, pairs, builder.place, min(spare, context.budget.available()) / 2, context)
    return builder.result


def from_factors(
    factors: Factors, reference: Reference, spare: float, context: Context
) -> TransitionIntegrals:
    """Take the integrals from factors that another method has built."""
    naux = factors.tensor.shape[2]
    builder = _Builder(reference, naux, None, spare, context)
    mine = factors.tensor[: factors.active.stop, factors.ncore :, context.processes.share(naux)]
    for row in range(0, mine.shape[2], 32):
        builder.place(row, [mine[:, :, row : row + 32].transpose(2, 0, 1)])
    return builder.result


def restore(
    arrays: Iterator[np.ndarray],
    source: Source,
    reference: Reference,
    spare: float,
    context: Context,
) -> TransitionIntegrals:
    """Take this rank's share of the arrays that `TransitionIntegrals.whole` gave."""
    result = _Builder(reference, source.naux, source.metric, spare, context).result
    share, rest = context.processes.share(source.naux), [*result.mixed, result.within]
    for k, array in enumerate(arrays):
        if k < len(result.panels):
            result.panels.write(k, 0, array[share])
        else:
            rest[k - len(result.panels)][...] = array[share]
    return result
