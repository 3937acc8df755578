"""P(w) = sum over L of (P|L) 4 w_L / (w_L^2 + w^2) (L|Q), from binned rank-k updates.

The matrix is cut into tiles, each owned by one rank and built by one thread at a time, so that the
products of all bins are combined into frequencies while they are in the cache.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from lsrpa.methods.drpa.binning import Binning
from lsrpa.methods.drpa.rank_updates import TERMS_HELD, PanelUpdate
from lsrpa.methods.error_model.probes import Transitions
from lsrpa.runtime.context import Context
from lsrpa.runtime.processes import Processes
from lsrpa.runtime.threads import parallel_map, same_workers
from lsrpa.runtime.workspace import Workspace

_TILE = 320

Tile = tuple[slice, slice]


def working_memory(naux: int, width: int, threads: int) -> float:
    """Bytes, beside P itself, to build it from panels of `width` and then to factorise it."""
    tile = min(naux, _TILE)
    per_thread = 8 * tile * (2 * TERMS_HELD * tile + width)
    return max(8.0 * 2.6 * naux * width + threads * per_thread, 8.0 * 2.5 * naux**2)


class Polarisability:
    """This rank's tiles of the upper triangle, at each frequency."""

    def __init__(self, naux: int, frequencies: np.ndarray, processes: Processes) -> None:
        self._naux, self._frequencies, self._processes = naux, frequencies, processes
        step = 8 * math.ceil(naux / math.ceil(naux / _TILE) / 8)
        self._strips = [slice(start, min(start + step, naux)) for start in range(0, naux, step)]
        self._tiles = list(itertools.combinations_with_replacement(self._strips, 2))
        self._data = np.zeros((len(frequencies), self._length(processes.rank)))

    @staticmethod
    def memory(naux: int, ranks: int) -> float:
        """Bytes per frequency on one rank."""
        return 8.0 * (naux * (naux + _TILE) / 2 / ranks + _TILE**2)

    def _layout(self, rank: int) -> list[tuple[Tile, slice]]:
        """A rank's tiles, each with its place in a row of that rank's data."""
        layout, start = [], 0
        for rows, columns in self._tiles[rank :: self._processes.size]:
            size = (rows.stop - rows.start) * (columns.stop - columns.start)
            layout.append(((rows, columns), slice(start, start + size)))
            start += size
        return layout

    def _length(self, rank: int) -> int:
        return max((place.stop for _, place in self._layout(rank)), default=0)

    def add(self, transitions: Transitions, binning: Binning, context: Context) -> None:
        workspace, layout = Workspace(), self._layout(self._processes.rank)

        def add_panel(part: slice, panel: np.ndarray) -> None:
            update = PanelUpdate(
                panel,
                part,
                transitions.energies,
                binning,
                self._frequencies,
                self._strips,
                workspace,
            )
            parallel_map(lambda t: update.add_to(self._data, t[1].start, *t[0], workspace), layout)

        with context.progress("polarisability", len(transitions.energies)) as bar, same_workers():
            for part, share in transitions.panels():
                add_panel(part, self._processes.stack(share, self._naux))
                bar.update(part.stop - part.start)

    def gather(self, k: int, target: int, out: np.ndarray) -> None:
        """On rank `target`, put P at frequency k in the lower triangle of column-major `out`."""
        processes = self._processes
        for source in range(processes.size) if processes.rank == target else [processes.rank]:
            data = self._data[k] if source == processes.rank else np.empty(self._length(source))
            processes.move(data, source, target)
            for (rows, columns), place in self._layout(source) if processes.rank == target else ():
                out.T[rows, columns] = data[place].reshape(rows.stop - rows.start, -1)

    def triangles(self) -> Iterator[np.ndarray]:
        """Each frequency's triangle, row by row of the upper half; right on rank 0 only."""
        matrix = np.zeros((self._naux,) * 2, order="F")
        upper = ~np.tri(self._naux, k=-1, dtype=bool)
        for k in range(len(self._frequencies)):
            self.gather(k, 0, matrix)
            yield matrix.T[upper]

    def restore(self, triangles: Iterator[np.ndarray]) -> None:
        matrix, upper = np.zeros((self._naux,) * 2), ~np.tri(self._naux, k=-1, dtype=bool)
        for k, triangle in enumerate(triangles):
            matrix[upper] = triangle
            for tile, place in self._layout(self._processes.rank):
                self._data[k, place] = matrix[tile].ravel()
