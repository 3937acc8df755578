"""The perturbative analysis: the Riccati equation solved order by order in the interaction."""

from __future__ import annotations

import numpy as np

from lsrpa.methods.protocol import Channel
from lsrpa.solvers.riccati import Equation


def matrix_copies(highest: int) -> int:
    return highest + 9


def _block_orders(equation: Equation, highest: int) -> np.ndarray:
    left = equation.left - np.diag(equation.left_energies)
    right = equation.right - np.diag(equation.right_energies)
    denominators = -(equation.left_energies[:, None] + equation.right_energies)
    terms = [equation.coupling / denominators]  # terms[k] is T of order k + 1
    for n in range(1, highest - 1):
        source = left @ terms[-1] + terms[-1] @ right
        for k in range(n - 1):
            source += terms[k] @ (equation.coupling.T @ terms[n - 2 - k])
        terms.append(source / denominators)
    return np.array([equation.energy(term) for term in terms])


def energies_by_order(channel: Channel, highest: int) -> dict[int, float]:
    """Orders 2 to `highest`. They exist even where the whole series is unstable."""
    total = np.zeros(highest - 1)
    total[0] -= channel.double_counting
    for matrices in channel.matrices(matrix_copies(highest)):
        total += channel.multiplicities[matrices.block] * _block_orders(
            Equation.of(matrices), highest
        )
        del matrices  # before the next block is built
    return dict(enumerate((channel.scale * total).tolist(), start=2))
