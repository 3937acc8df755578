"""The memory budget: what `max_memory` leaves for the next array."""

from __future__ import annotations

import math
from dataclasses import dataclass

import psutil

from lsrpa.errors import ResourceError

MB = 1_000_000
#: Set aside for what no plan sees: compiled kernels, BLAS buffers, allocator slack.
RESERVE = 130 * MB


def resident() -> int:
    """Bytes that this process holds."""
    return int(psutil.Process().memory_info().rss)


@dataclass(frozen=True)
class Budget:
    """A ceiling, in bytes, on the resident memory of this process."""

    ceiling: float
    ranks_on_node: int = 1

    def _on_machine(self) -> float:
        return 0.95 * psutil.virtual_memory().available / self.ranks_on_node

    def available(self) -> float:
        """Bytes that may still be allocated."""
        return min(0.98 * self.ceiling - resident(), self._on_machine()) - RESERVE

    def require(self, nbytes: float, what: str, remedy: str = "") -> None:
        """Refuse, with the amount needed, unless `nbytes` more fit."""
        if nbytes <= self.available():
            return
        held = resident()
        needed = math.ceil((held + nbytes + RESERVE) / 0.98 / MB / 50 + 0.5) * 50
        action = f"Set max_memory to {needed} MB or more"
        if nbytes + RESERVE > self._on_machine():
            action = f"This machine has {self._on_machine() / MB:.0f} MB free: use a larger one"
        raise ResourceError(
            f"{what} needs {needed} MB, of which the process already holds {held / MB:.0f} MB, "
            f"but the limit is {self.ceiling / MB:.0f} MB. {action}{remedy}."
        )
