"""P(w) = sum over L of (P|L) 4 w_L / (w_L^2 + w^2) (L|Q), from binned rank-k updates.

The matrix is cut into tiles, each owned by one rank and built by one thread at a time, so that the
products of all bins are combined into frequencies while they are in the cache.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from lsrpa.channels.binning import Bin, Binning, expand
from lsrpa.channels.probes import Transitions
from lsrpa.runtime.context import Context
from lsrpa.runtime.team import Team
from lsrpa.runtime.threads import parallel_map

_TILE = 256
#: Products that are held, per thread, before they are combined.
_TERMS_HELD = 48

Tile = tuple[slice, slice]


def working_memory(naux: int, width: int, threads: int) -> float:
    """Bytes, beside P itself, to build it from panels of `width` and then to factorise it."""
    tile = min(naux, _TILE)
    per_thread = 8 * tile * (tile * (_TERMS_HELD + 32) + 3 * width)
    return max(8.0 * 2.6 * naux * width + threads * per_thread, 8.0 * 2.5 * naux**2)


class _Update:
    """The contribution of a few neighbouring bins of one panel."""

    def __init__(
        self, bins: list[Bin], offset: int, energies: np.ndarray, frequencies: np.ndarray, dtype: type
    ) -> None:
        self._columns = [slice(b.start - offset, b.stop - offset) for b in bins]
        expanded = [expand(energies[b.start : b.stop], b.rank, frequencies) for b in bins]
        self._weights = [weights[1:].astype(dtype) for weights, _ in expanded]
        self._leading = np.array([coefficients[0] for _, coefficients in expanded]).T.copy()
        self._higher = np.vstack([coefficients[1:] for _, coefficients in expanded]).T.astype(dtype)

    def add_to(self, out: np.ndarray, tile: Tile, panel: np.ndarray, rough: np.ndarray) -> None:
        """`out` is (frequencies, tile elements); `rough` is the panel for the higher terms."""
        rows, columns = tile
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        leading = np.empty((len(self._columns), *shape))
        higher, done = np.empty((self._higher.shape[1], *shape), dtype=rough.dtype), 0
        for k, (part, weights) in enumerate(zip(self._columns, self._weights, strict=True)):
            np.matmul(panel[rows, part], panel[columns, part].T, out=leading[k])
            if len(weights):
                scaled = (weights[:, None, :] * rough[rows, part]).reshape(-1, weights.shape[1])
                target = higher[done : done + len(weights)].reshape(-1, shape[1])
                np.matmul(scaled, rough[columns, part].T, out=target)
                done += len(weights)
        out += self._leading @ leading.reshape(len(leading), -1)
        if done:
            out += self._higher @ higher.reshape(done, -1)


def _batches(bins: list[Bin]) -> Iterator[list[Bin]]:
    held = itertools.accumulate(b.rank for b in bins)
    for _, group in itertools.groupby(bins, key=lambda _: next(held) // _TERMS_HELD):
        yield list(group)


class Polarisability:
    """This rank's tiles of the upper triangle, at each frequency."""

    def __init__(self, naux: int, frequencies: np.ndarray, team: Team) -> None:
        self._naux, self._frequencies, self._team = naux, frequencies, team
        step = 8 * math.ceil(naux / math.ceil(naux / _TILE) / 8)
        edges = [slice(start, min(start + step, naux)) for start in range(0, naux, step)]
        self._tiles = list(itertools.combinations_with_replacement(edges, 2))
        self._data = np.zeros((len(frequencies), self._length(team.rank)))

    @staticmethod
    def memory(naux: int, ranks: int) -> float:
        """Bytes per frequency on one rank."""
        return 8.0 * (naux * (naux + _TILE) / 2 / ranks + _TILE**2)

    def _layout(self, rank: int) -> list[tuple[Tile, slice]]:
        """A rank's tiles, each with its place in a row of that rank's data."""
        layout, start = [], 0
        for rows, columns in self._tiles[rank :: self._team.size]:
            size = (rows.stop - rows.start) * (columns.stop - columns.start)
            layout.append(((rows, columns), slice(start, start + size)))
            start += size
        return layout

    def _length(self, rank: int) -> int:
        return max((place.stop for _, place in self._layout(rank)), default=0)

    def add(self, transitions: Transitions, binning: Binning, context: Context) -> None:
        with context.progress("polarisability", len(transitions.energies)) as bar:
            for part, share in transitions.panels():
                self._add_panel(self._team.stack(share, self._naux), part, transitions, binning)
                bar.update(part.stop - part.start)

    def _add_panel(
        self, panel: np.ndarray, part: slice, transitions: Transitions, binning: Binning
    ) -> None:
        dtype = np.float32 if binning.single else np.float64
        rough = panel.astype(dtype, copy=False)
        updates = [
            _Update(batch, part.start, transitions.energies, self._frequencies, dtype)
            for batch in _batches([b for b in binning.bins if part.start <= b.start < part.stop])
        ]

        def task(entry: tuple[Tile, slice]) -> None:
            for update in updates:
                update.add_to(self._data[:, entry[1]], entry[0], panel, rough)

        parallel_map(task, self._layout(self._team.rank))

    def gather(self, k: int, target: int, out: np.ndarray) -> None:
        """On rank `target`, write P at frequency k into the lower triangle of column-major `out`."""
        team = self._team
        for source in range(team.size) if team.rank == target else [team.rank]:
            data = self._data[k] if source == team.rank else np.empty(self._length(source))
            team.move(data, source, target)
            for (rows, columns), place in self._layout(source) if team.rank == target else ():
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
            for tile, place in self._layout(self._team.rank):
                self._data[k, place] = matrix[tile].ravel()
