"""Take three-index integrals to orbitals, with the blocks of P spread over the threads."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from lsrpa.integrals.sources import Source
from lsrpa.runtime.context import Context
from lsrpa.runtime.threads import parallel_map, thread_count

#: Fewest and most auxiliary functions in a block.
SMALLEST_BLOCK, _LARGEST_BLOCK = 8, 48

OrbitalPair = tuple[np.ndarray, np.ndarray]  # coefficients (nao, left) and (nao, right)


def block_memory(rows: int, nao: int, npairs: int) -> float:
    """Bytes that one thread needs for a block that yields `npairs` orbital pairs for each P."""
    return 8.0 * (rows * (nao**2 + 2 * npairs) + 12 * nao**2)


def transform(
    source: Source,
    pairs: Sequence[OrbitalPair],
    consume: Callable[[int, list[np.ndarray]], None],
    room: float,
    context: Context,
) -> None:
    """Call ``consume(row, blocks)`` until this rank's share of P is covered.

    `blocks` holds (P|left right) for each pair, and `row` counts from the start of the share.
    Blocks are sized to stay within `room` bytes.
    """
    share = context.team.share(source.naux)
    npairs = sum(left.shape[1] * right.shape[1] for left, right in pairs)
    fitting = int(room / thread_count() / block_memory(1, source.nao, npairs))
    step = max(SMALLEST_BLOCK, min(fitting, _LARGEST_BLOCK))
    lefts = [np.ascontiguousarray(left.T) for left, _ in pairs]

    def task(start: int) -> None:
        rows = slice(start, min(start + step, share.stop))
        halves = [np.empty((rows.stop - start, len(left), source.nao)) for left in lefts]
        for k, matrix in enumerate(source.matrices(rows)):
            for left, half in zip(lefts, halves, strict=True):
                np.matmul(left, matrix, out=half[k])
        blocks = [
            (half.reshape(-1, source.nao) @ right).reshape(*half.shape[:2], right.shape[1])
            for half, (_, right) in zip(halves, pairs, strict=True)
        ]
        del halves
        consume(start - share.start, blocks)
        bar.update(rows.stop - start)

    with context.progress("integrals", share.stop - share.start) as bar:
        parallel_map(task, range(share.start, share.stop, step), worth_it=source.nao > 30)
