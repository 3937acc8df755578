"""What a solver returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lsrpa.methods.protocol import SpectralRange
from quadrature import Grid


@dataclass(frozen=True, eq=False)
class Solution:
    """The energy of each spin block, with its errors. A dense solver sets only the first three.

    Attributes:
        energies: By spin block, in Eh, each counted once.
        errors: By source, in Eh, multiplicities included.
        amplification: By how much soft modes magnify an error in the active space's spectra.
        span: The range of excitation energies that the integrand turned out to hold.
        grid: The frequencies and weights of the integral.
        integrand: (frequencies,) on that grid, summed over the blocks with their multiplicities.
    """

    energies: dict[str, float]
    errors: dict[str, float]
    amplification: float
    span: SpectralRange | None = None
    grid: Grid | None = None
    integrand: np.ndarray | None = None
