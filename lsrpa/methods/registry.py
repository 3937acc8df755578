"""Every method, as one record. No other place knows a method by its name.

Importing this loads no numerical library, so that `lsrpa --help` can list the methods at once.
"""

from __future__ import annotations

import enum
from collections.abc import Iterable
from dataclasses import dataclass


class Integrals(enum.Enum):
    """The three-index integrals that a method works from."""

    #: (P|pq) over all correlated orbitals. The other kind can be cut out of them.
    FACTORS = enum.auto()
    #: Only those (P|pq) in which p can hold a hole and q a particle.
    TRANSITIONS = enum.auto()


@dataclass(frozen=True)
class Method:
    """All that the rest of lsrpa knows of a method."""

    name: str
    label: str
    channel: str
    integrals: Integrals = Integrals.FACTORS
    within_active: bool = True
    amplification: float = 1.5


METHODS = {
    method.name: method
    for method in (
        Method("drpa", "dRPA", "direct", Integrals.TRANSITIONS),
        Method("drpa-e", "dRPA-e", "direct", Integrals.TRANSITIONS, False, 1.0),
        Method("rpax", "RPAx", "exchange", amplification=4.0),
        Method("rpax-e", "RPAx-e", "exchange", within_active=False, amplification=4.0),
        Method("pprpa", "ppRPA", "ladder"),
        Method("sosex", "SOSEX", "screened exchange"),
    )
}


def in_running_order(names: Iterable[str]) -> list[str]:
    """The methods whose integrals the others can reuse come first; otherwise the order is kept."""
    return sorted(names, key=lambda name: METHODS[name].integrals is not Integrals.FACTORS)
