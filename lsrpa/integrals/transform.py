"""Take three-index integrals to orbitals, with the blocks of P spread over the threads."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from lsrpa.integrals.sources import Source
from lsrpa.runtime.context import Context
from lsrpa.runtime.threads import parallel_map, thread_count
from lsrpa.runtime.workspace import Workspace

#: Fewest and most auxiliary functions in a block.
SMALLEST_BLOCK, _LARGEST_BLOCK = 8, 40

OrbitalPair = tuple[np.ndarray, np.ndarray]  # coefficients (nao, left) and (nao, right)


def block_memory(rows: int, nao: int, npairs: int) -> float:
    """Bytes that one thread needs for a block that yields `npairs` orbital pairs for each P."""
    return 8.0 * (rows * (0.6 * nao**2 + 3 * npairs) + 10 * nao**2)


def transform(
    source: Source,
    pairs: Sequence[OrbitalPair],
    consume: Callable[[int, list[np.ndarray]], None],
    room: float,
    context: Context,
) -> None:
    """Call ``consume(row, blocks)`` until this rank's share of P is covered.

    `blocks` holds (P|left right) for each pair, and `row` counts from the start of the share.
    Blocks are sized to stay within `room` bytes, and so are the source's tables.
    """
    share = context.processes.share(source.naux)
    npairs = sum(left.shape[1] * right.shape[1] for left, right in pairs)
    read, workspace = source.open(room), Workspace()
    fixed, one_row = block_memory(0, source.nao, 0), block_memory(1, source.nao, npairs)
    step = int(
        np.clip((room / thread_count() - fixed) / (one_row - fixed), SMALLEST_BLOCK, _LARGEST_BLOCK)
    )
    lefts = [np.ascontiguousarray(left.T) for left, _ in pairs]

    def task(start: int) -> None:
        count = min(step, share.stop - start)
        blocks = [
            workspace.get(k, (count, left.shape[1], right.shape[1]))
            for k, (left, right) in enumerate(pairs)
        ]
        for row, matrix in enumerate(read(slice(start, start + count), workspace)):
            for left, (_, right), block in zip(lefts, pairs, blocks, strict=True):
                half = np.matmul(left, matrix, out=workspace.get("half", left.shape))
                np.matmul(half, right, out=block[row])
        consume(start - share.start, blocks)
        bar.update(count)

    with context.progress("integrals", share.stop - share.start) as bar:
        parallel_map(task, range(share.start, share.stop, step), worth_it=source.nao > 30)
