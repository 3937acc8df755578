"""Run a dense solver over every block of a channel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from lsrpa.methods.dense import Matrices
from lsrpa.methods.protocol import Channel
from lsrpa.solvers.solution import Solution


@dataclass(frozen=True)
class BlockEnergy:
    energy: float
    rounding: float
    lowest: float  # excitation energy


def solve_blocks(
    channel: Channel, solve: Callable[[Matrices], BlockEnergy], copies: float
) -> Solution:
    """`copies` is the number of matrices of a block's size that `solve` needs."""
    energies, rounding, amplification = dict.fromkeys(channel.multiplicities, 0.0), 0.0, 1.0
    for matrices in channel.matrices(copies):
        solved = solve(matrices)
        energies[matrices.block] += solved.energy
        rounding += channel.multiplicities[matrices.block] * solved.rounding
        amplification = max(amplification, matrices.baseline / solved.lowest)
        del matrices  # before the next block is built
    return Solution(energies, {"rounding": rounding}, float(amplification))
