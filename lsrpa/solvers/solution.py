"""What a solver returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lsrpa.methods.protocol import SpectralRange
from quadrature import Grid


@dataclass(frozen=True, eq=False)
class Solution:
    energies: dict[str, float]  # by spin block, each counted once
    errors: dict[str, float]  # by source, in Eh, multiplicities included
    amplification: float
    span: SpectralRange | None = None
    grid: Grid | None = None
    integrand: np.ndarray | None = None  # summed over the blocks
