"""The rank-k updates of one panel of transitions, for one tile of the polarisability at a time.

`Binning.expand` writes the response of a bin's transitions L as a sum over a few terms t,

    4 w_L / (w_L^2 + w^2) = sum over t of weights[t, L] coefficients[t, w].

Each term costs one product, sum over L of (P|L) weights[t, L] (L|Q), which is then added to every
frequency with its coefficient. The first weights are positive, so their square roots go into the
integrals once and for all, and the other weights are taken relative to them.
"""

from __future__ import annotations

import numpy as np

from lsrpa.methods.drpa.binning import Binning
from lsrpa.runtime.compiler import kernel
from lsrpa.runtime.threads import parallel_map
from lsrpa.runtime.workspace import Workspace

#: Products that a thread holds before it combines them into frequencies.
TERMS_HELD = 32
#: Keeps the rows of a work array from falling on the same cache lines.
_PADDING = 40
#: Smaller integrals are set to zero: in single precision their products would be near or among
#: the subnormal numbers (below 1e-38), which are slow.
_NEGLIGIBLE = 1e-18
#: Elements of each held product that are combined at a time, so that they stay in the cache.
_PIECE = 512


class PanelUpdate:
    """A panel of transitions, made ready for the products of its bins.

    The first term of each bin is in double precision: the metric would magnify its rounding. The
    others are small, and are in single precision if the plan allows it.

    Args:
        panel: (naux, transitions in the panel) the integrals (P|L).
        part: The panel's range among all transitions.
        energies: (all transitions,) their w_L.
        binning: The bins of all transitions.
        frequencies: (frequencies,) in Eh.
        strips: The ranges of auxiliary functions that are the tiles' rows and columns.
        workspace: Holds the copies of the panel, so the next update on it makes this one invalid.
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
        self._workspace = workspace
        self._higher_dtype: type = np.float32 if binning.single else np.float64
        bins = [one for one in binning.bins if part.start <= one.start < part.stop]
        self._edges = np.array([one.start for one in bins] + [part.stop]) - part.start

        first_weights = []
        self._higher_weights = []  # for each bin, (rank - 1, its transitions)
        self._coefficients = []  # for each bin, (rank, frequencies)
        for one in bins:
            weights, coefficients = binning.expand(one, energies, frequencies)
            first_weights.append(weights[0])
            self._higher_weights.append((weights[1:] / weights[0]).astype(self._higher_dtype))
            self._coefficients.append(coefficients)

        # The scaled integrals for the first terms, and those for the higher ones.
        self._exact = workspace.get("exact", panel.shape)
        self._rough = self._exact
        if binning.single:
            self._rough = workspace.get("rough", panel.shape, np.float32)
        scale = np.sqrt(np.concatenate(first_weights))
        row_major = np.ascontiguousarray(panel)
        parallel_map(lambda strip: self._pack_strip(row_major, scale, strip), strips)

    def _pack_strip(self, panel: np.ndarray, scale: np.ndarray, strip: slice) -> None:
        exact = self._exact[strip].ravel()
        rough = self._rough[strip].ravel()
        _pack(panel[strip], scale, self._edges, exact, rough)

    def _integrals(self, packed: np.ndarray, strip: slice, index: int) -> np.ndarray:
        """The matrix (strip, transitions) of the bin with this index, as `_pack` laid it out."""
        height = strip.stop - strip.start
        place = slice(height * self._edges[index], height * self._edges[index + 1])
        return packed[strip].ravel()[place].reshape(height, -1)

    def add_to(self, out: np.ndarray, start: int, rows: slice, columns: slice) -> None:
        """Add the panel's share of one tile. Threads may do so for different tiles at once.

        Args:
            out: (frequencies, any). The tile lies, row by row, in ``out[frequency, start:]``.
            start: Where it begins.
            rows: The strip of its rows.
            columns: The strip of its columns.
        """
        workspace = self._workspace
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        leading = _HeldTerms(workspace, "leading", np.float64, shape, out, start)
        higher = _HeldTerms(workspace, "higher", self._higher_dtype, shape, out, start)
        for index, coefficients in enumerate(self._coefficients):
            left = self._integrals(self._exact, rows, index)
            right = self._integrals(self._exact, columns, index)
            leading.add(left, right, coefficients[0])

            left = self._integrals(self._rough, rows, index)
            right = self._integrals(self._rough, columns, index)
            weighted = workspace.get("weighted", left.shape, self._higher_dtype)
            for term, weights in enumerate(self._higher_weights[index], start=1):
                np.multiply(left, weights, out=weighted)
                higher.add(weighted, right, coefficients[term])
        leading.flush()
        higher.flush()


class _HeldTerms:
    """Products for one tile, which wait to be combined into ``out[frequency, start:]``.

    Combining many at once spares a pass over all the frequencies' memory for each.
    """

    def __init__(
        self,
        workspace: Workspace,
        name: str,
        dtype: type,
        shape: tuple[int, int],
        out: np.ndarray,
        start: int,
    ) -> None:
        self._shape = shape
        self._size = shape[0] * shape[1]
        self._out = out
        self._start = start
        self._products = workspace.get(name, (TERMS_HELD, self._size + _PADDING), dtype)
        self._coefficients: list[np.ndarray] = []

    def add(self, left: np.ndarray, right: np.ndarray, coefficients: np.ndarray) -> None:
        """Hold ``left @ right.T``, to be added with `coefficients`, (frequencies,)."""
        slot = self._products[len(self._coefficients), : self._size]
        np.matmul(left, right.T, out=slot.reshape(self._shape))
        self._coefficients.append(coefficients)
        if len(self._coefficients) == TERMS_HELD:
            self.flush()

    def flush(self) -> None:
        """Add all that is held to the frequencies."""
        if self._coefficients:
            coefficients = np.array(self._coefficients, dtype=self._products.dtype)
            _combine(coefficients, self._products, self._out, self._start, self._size)
            self._coefficients = []


@kernel(fastmath=True)
def _pack(
    rows: np.ndarray, scale: np.ndarray, edges: np.ndarray, exact: np.ndarray, rough: np.ndarray
) -> None:
    """Scale the columns, and lay each bin out as its own contiguous matrix, in two precisions.

    Args:
        rows: (strip, transitions) the integrals.
        scale: (transitions,) the factor for each column.
        edges: (bins + 1,) where each bin starts, and where the last one stops.
        exact: (strip * transitions,) for the result in double precision.
        rough: The same for the higher terms. It may be `exact` itself.
    """
    for p in range(len(rows)):
        for b in range(len(edges) - 1):
            source = rows[p, edges[b] : edges[b + 1]]
            factors = scale[edges[b] : edges[b + 1]]
            width = len(source)
            start = len(rows) * edges[b] + p * width
            exact_row = exact[start : start + width]
            rough_row = rough[start : start + width]
            for k in range(width):
                value = source[k] * factors[k]
                exact_row[k] = value if abs(value) > _NEGLIGIBLE else 0.0
            for k in range(width):
                rough_row[k] = exact_row[k]


@kernel(fastmath=True)
def _combine(
    coefficients: np.ndarray, terms: np.ndarray, out: np.ndarray, start: int, size: int
) -> None:
    """``out[:, start : start + size] += coefficients.T @ terms[: len(coefficients), :size]``.

    `coefficients` is (terms, frequencies). The sum over terms is in the precision of `terms`. It
    takes them three at a time, which spares two in three of the loads and stores of the total.
    """
    nterms = len(coefficients)
    in_threes = nterms - nterms % 3
    total = np.empty(_PIECE, dtype=terms.dtype)
    for first in range(0, size, _PIECE):
        last = min(first + _PIECE, size)
        for w in range(len(out)):
            total[:] = 0
            for t in range(0, in_threes, 3):
                a, b, c = coefficients[t, w], coefficients[t + 1, w], coefficients[t + 2, w]
                x, y, z = terms[t, first:last], terms[t + 1, first:last], terms[t + 2, first:last]
                for k in range(len(x)):
                    total[k] += a * x[k] + b * y[k] + c * z[k]
            for t in range(in_threes, nterms):
                a = coefficients[t, w]
                x = terms[t, first:last]
                for k in range(len(x)):
                    total[k] += a * x[k]
            target = out[w, start + first : start + last]
            for k in range(len(target)):
                target[k] += total[k]
