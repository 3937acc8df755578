"""The perturbative analysis: the Riccati equation solved order by order, Eqs. (58) to (67).

With V_L and V_R the interaction's parts of L and R (see `riccati`), and w their bare energies,

    T(1) = -C / (w_L + w_R)
    T(n) = -[V_L T(n-1) + T(n-1) V_R + sum over i of T(i) C^T T(n-1-i)] / (w_L + w_R)

and T(n) gives the energy of order n + 1.
"""

from __future__ import annotations

import numpy as np

from lsrpa.methods.protocol import Channel
from lsrpa.solvers.riccati import RiccatiEquation

#: Room, in matrices of a block's size, for the block, its equation and the temporaries.
_WORKING_COPIES = 9


def matrix_copies(highest: int) -> int:
    """The matrices of a block's size that the orders up to `highest` need: all T(n) are kept."""
    return highest + _WORKING_COPIES


def energies_by_order(channel: Channel, highest: int) -> dict[int, float]:
    """The energy of each order, which exists even where the whole series is unstable.

    Args:
        channel: The source of the blocks' dense matrices.
        highest: The last order, at least 2.

    Returns:
        The energy in Eh of each order from 2 to `highest`: Eq. (61), (62) or (65).
    """
    energies = np.zeros(highest - 1)
    energies[0] -= channel.double_counting  # the E(2),a of Eq. (62)
    for matrices in channel.matrices(matrix_copies(highest)):
        block_energies = _block_orders(RiccatiEquation.of(matrices), highest)
        energies += channel.multiplicities[matrices.block] * block_energies
        del matrices  # before the next block is built
    energies *= channel.scale
    return dict(enumerate(energies.tolist(), start=2))


def _block_orders(equation: RiccatiEquation, highest: int) -> np.ndarray:
    """One block's energies of orders 2 to `highest`, (highest - 1,)."""
    left_interaction = equation.left - np.diag(equation.left_energies)
    right_interaction = equation.right - np.diag(equation.right_energies)
    denominators = -(equation.left_energies[:, None] + equation.right_energies)
    amplitudes = {1: equation.coupling / denominators}  # Eqs. (60), (64) and (67)
    for n in range(2, highest):  # Eqs. (59), (63) and (66)
        source = left_interaction @ amplitudes[n - 1] + amplitudes[n - 1] @ right_interaction
        for i in range(1, n - 1):
            source += amplitudes[i] @ (equation.coupling.T @ amplitudes[n - 1 - i])
        amplitudes[n] = source / denominators
    return np.array([equation.energy(term) for term in amplitudes.values()])
