"""The memory budget: what `max_memory` leaves for the next array."""

from __future__ import annotations

import math
from dataclasses import dataclass

import psutil

from lsrpa.errors import ResourceError, option

MB = 1_000_000
#: Set aside for what no plan sees: compiled kernels, BLAS buffers, allocator slack.
RESERVE = 130 * MB
#: The share of the limit that is planned with, as the sizes in a plan are estimates.
USABLE_SHARE = 0.98
#: The share of the machine's free memory that is planned with, as other programs change it.
_MACHINE_SHARE = 0.95
#: A refusal names a multiple of this, at least half a step above the need.
_ADVICE_STEP_MB = 50


def resident() -> int:
    """Bytes that this process holds."""
    return int(psutil.Process().memory_info().rss)


@dataclass(frozen=True)
class Budget:
    """A ceiling on the resident memory of this process.

    Attributes:
        ceiling: In bytes.
        ranks_on_node: The processes that share this machine's free memory.
    """

    ceiling: float
    ranks_on_node: int = 1

    def _free_on_machine(self) -> float:
        return _MACHINE_SHARE * psutil.virtual_memory().available / self.ranks_on_node

    def available(self) -> float:
        """Bytes that may still be allocated. It is negative once the reserve has been touched."""
        below_ceiling = USABLE_SHARE * self.ceiling - resident()
        return min(below_ceiling, self._free_on_machine()) - RESERVE

    def require(self, nbytes: float, what: str, remedy: str = "") -> None:
        """Refuse, with the amount needed, unless `nbytes` more fit.

        Args:
            nbytes: What is about to be allocated.
            what: The subject of the message, such as "SOSEX".
            remedy: A further way out, starting with ", or".

        Raises:
            ResourceError: They do not fit.
        """
        if nbytes <= self.available():
            return
        held = resident()
        exact_mb = (held + nbytes + RESERVE) / USABLE_SHARE / MB
        needed_mb = math.ceil(exact_mb / _ADVICE_STEP_MB + 0.5) * _ADVICE_STEP_MB
        action = f"Set {option('max_memory').strip('`')} to {needed_mb} MB or more"
        if nbytes + RESERVE > self._free_on_machine():
            free_mb = self._free_on_machine() / MB
            action = f"This machine has {free_mb:.0f} MB free: use a larger one"
        raise ResourceError(
            f"{what} needs {needed_mb} MB, of which the process already holds {held / MB:.0f} MB, "
            f"but the limit is {self.ceiling / MB:.0f} MB. {action}{remedy}."
        )
