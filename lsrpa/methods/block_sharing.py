"""Share independent blocks among the ranks, and save each as it is finished. No physics."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lsrpa.methods.protocol import Samples
from lsrpa.runtime.context import Context
from lsrpa.runtime.processes import Processes


@dataclass(frozen=True, eq=False)
class BlockTask:
    """The work of one block."""

    stage: str  # its name in the checkpoint
    spin: str
    multiplicity: int
    sample: Callable[[np.ndarray], Samples]  # at any frequencies, counting the block once


def _join(task: BlockTask, pieces: Sequence[Samples], count: int) -> Samples:
    """A block's samples at `count` frequencies, from ranks that took those in turn.

    The span and the errors of the result include the multiplicity.
    """
    values = np.empty(count)
    for turn, piece in enumerate(pieces):
        values[turn :: len(pieces)] = piece.values[task.spin]
    first = pieces[0]
    span = dataclasses.replace(first.span, scale=task.multiplicity * first.span.scale)
    errors = {
        name: task.multiplicity * max(piece.errors[name] for piece in pieces)
        for name in first.errors
    }
    return Samples({task.spin: values}, span, errors, first.amplification)


def _sample_batch(
    batch: Sequence[BlockTask], frequencies: np.ndarray, processes: Processes, *, cooperative: bool
) -> list[Samples]:
    """Each rank takes one block. Ranks that have the same block divide its frequencies."""
    turn, index = divmod(processes.rank, len(batch))
    ranks_on_block = len(range(index, processes.size, len(batch)))
    mine = frequencies[turn::ranks_on_block]
    if cooperative:  # it communicates, so an error on one rank cannot wait for the others
        piece = batch[index].sample(mine)
        pieces = processes.from_each(lambda: piece)
    else:
        pieces = processes.from_each(lambda: batch[index].sample(mine))
    return [_join(task, pieces[k :: len(batch)], len(frequencies)) for k, task in enumerate(batch)]


def sample_blocks(
    tasks: Sequence[BlockTask], frequencies: np.ndarray, context: Context, *, cooperative: bool
) -> list[Samples]:
    """The samples of each task, in order, on every rank. Those in the checkpoint are not redone.

    Args:
        tasks: The largest first, so that the ranks of a batch finish at about the same time.
        frequencies: (n,) the same for all.
        context: The ranks, the checkpoint and the progress bar.
        cooperative: Whether all ranks work on each block together, instead of taking one each.
    """
    done: dict[BlockTask, Samples] = {}
    for task in tasks:
        if context.has(task.stage):
            done[task] = context.load(task.stage, Samples)
    todo = [task for task in tasks if task not in done]
    batch_size = 1 if cooperative else context.processes.size
    with context.timed("integrand"), context.progress("blocks", len(todo)) as bar:
        for first in range(0, len(todo), batch_size):
            batch = todo[first : first + batch_size]
            finished = _sample_batch(batch, frequencies, context.processes, cooperative=cooperative)
            for task, samples in zip(batch, finished, strict=True):
                done[task] = samples
                context.save(task.stage, samples)
                bar.update()
    return [done[task] for task in tasks]
