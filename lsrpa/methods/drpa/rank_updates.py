"""The rank-k updates of one panel of transitions, for one tile of the polarisability at a time."""

from __future__ import annotations

import numba
import numpy as np

from lsrpa.methods.drpa.binning import Binning
from lsrpa.runtime.threads import parallel_map
from lsrpa.runtime.workspace import Workspace

#: Products that a thread holds before it combines them into frequencies.
TERMS_HELD = 32
#: Keeps the rows of a work array from falling on the same cache lines.
_PADDING = 40


@numba.njit(cache=True, nogil=True, fastmath=True)
def _pack(
    rows: np.ndarray, scale: np.ndarray, edges: np.ndarray, exact: np.ndarray, rough: np.ndarray
) -> None:
    """Scale the columns, and lay each bin out as its own contiguous matrix, in two precisions."""
    for p in range(len(rows)):
        for b in range(len(edges) - 1):
            source, factors = rows[p, edges[b] : edges[b + 1]], scale[edges[b] : edges[b + 1]]
            start = len(rows) * edges[b] + p * len(source)
            first, second = exact[start : start + len(source)], rough[start : start + len(source)]
            for k in range(len(source)):
                value = source[k] * factors[k]
                first[k] = value if abs(value) > 1e-18 else 0.0  # no slow subnormal products
            for k in range(len(source)):
                second[k] = first[k]


@numba.njit(cache=True, nogil=True, fastmath=True)
def _combine(
    coefficients: np.ndarray, terms: np.ndarray, out: np.ndarray, start: int, size: int
) -> None:
    """out[:, start : start + size] += coefficients.T @ terms, in pieces that stay in the cache."""
    count, total = len(coefficients), np.empty(512, dtype=terms.dtype)
    for first in range(0, size, 512):
        last = min(first + 512, size)
        for w in range(len(out)):
            total[:] = 0
            for t in range(0, count - count % 3, 3):
                a, b, c = coefficients[t, w], coefficients[t + 1, w], coefficients[t + 2, w]
                x, y, z = terms[t, first:last], terms[t + 1, first:last], terms[t + 2, first:last]
                for k in range(len(x)):
                    total[k] += a * x[k] + b * y[k] + c * z[k]
            for t in range(count - count % 3, count):
                a, x = coefficients[t, w], terms[t, first:last]
                for k in range(len(x)):
                    total[k] += a * x[k]
            target = out[w, start + first : start + last]
            for k in range(len(target)):
                target[k] += total[k]


class PanelUpdate:
    """A panel (naux, transitions), made ready for the products of its bins.

    The first term of each bin is in double precision: the metric would magnify its rounding. The
    others are small, and are in single precision if the plan allows it.
    """

    def __init__(
        self,
        panel: np.ndarray,
        part: slice,
        energies: np.ndarray,
        binning: Binning,
        frequencies: np.ndarray,
        strips: list[slice],
        workspace: Workspace,
    ) -> None:
        bins = [b for b in binning.bins if part.start <= b.start < part.stop]
        weights, coefficients = zip(
            *(binning.expand(b, energies, frequencies) for b in bins), strict=True
        )
        self._dtype: type = np.float32 if binning.single else np.float64
        self._coefficients = coefficients
        self._weights = [(w[1:] / w[0]).astype(self._dtype) for w in weights]
        self._edges = np.array([b.start for b in bins] + [part.stop]) - part.start
        self._exact = workspace.get("exact", panel.shape)
        self._rough = (
            workspace.get("rough", panel.shape, self._dtype) if binning.single else self._exact
        )
        scale, panel = np.sqrt(np.concatenate([w[0] for w in weights])), np.ascontiguousarray(panel)
        parallel_map(
            lambda s: _pack(
                panel[s], scale, self._edges, self._exact[s].ravel(), self._rough[s].ravel()
            ),
            strips,
        )

    def _bin(self, packed: np.ndarray, strip: slice, b: int) -> np.ndarray:
        height = strip.stop - strip.start
        return (
            packed[strip]
            .ravel()[height * self._edges[b] : height * self._edges[b + 1]]
            .reshape(height, -1)
        )

    def add_to(
        self, out: np.ndarray, start: int, rows: slice, columns: slice, workspace: Workspace
    ) -> None:
        """Add the tile to ``out[frequency, start:]``, row by row."""
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        leading = _Terms(workspace, "leading", np.float64, shape, out, start)
        higher = _Terms(workspace, "higher", self._dtype, shape, out, start)
        for b, (weights, coefficients) in enumerate(
            zip(self._weights, self._coefficients, strict=True)
        ):
            left, right = (self._bin(self._exact, strip, b) for strip in (rows, columns))
            leading.add(left, right, coefficients[0])
            left, right = (self._bin(self._rough, strip, b) for strip in (rows, columns))
            scaled = workspace.get("scaled", left.shape, self._dtype)
            for weight, coefficient in zip(weights, coefficients[1:], strict=True):
                higher.add(np.multiply(left, weight, out=scaled), right, coefficient)
        leading.flush()
        higher.flush()


class _Terms:
    """Products that wait to be combined into the frequencies."""

    def __init__(
        self,
        workspace: Workspace,
        name: str,
        dtype: type,
        shape: tuple[int, int],
        out: np.ndarray,
        start: int,
    ) -> None:
        self._shape, self._size, self._out, self._start = shape, shape[0] * shape[1], out, start
        self._held = workspace.get(name, (TERMS_HELD, self._size + _PADDING), dtype)
        self._coefficients: list[np.ndarray] = []

    def add(self, left: np.ndarray, right: np.ndarray, coefficients: np.ndarray) -> None:
        product = self._held[len(self._coefficients), : self._size].reshape(self._shape)
        np.matmul(left, right.T, out=product)
        self._coefficients.append(coefficients)
        if len(self._coefficients) == TERMS_HELD:
            self.flush()

    def flush(self) -> None:
        if self._coefficients:
            coefficients = np.array(self._coefficients, dtype=self._held.dtype)
            _combine(coefficients, self._held, self._out, self._start, self._size)
            self._coefficients = []
