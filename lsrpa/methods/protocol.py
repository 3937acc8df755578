"""What a channel gives to the solvers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from lsrpa.active.model import DEGENERATE
from lsrpa.errors import InputError
from lsrpa.methods.dense import Matrices

EPSILON = float(np.finfo(float).eps)
SINGLE_EPSILON = float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Request:
    """How a channel is to be set up."""

    within_active: bool  # False for the -e variants
    spectra_tol: float  # for `Channel.spectra_error` times the amplification
    amplification: float  # expected; see `Samples.amplification`
    fno: float | None = None


@dataclass(frozen=True)
class SpectralRange:
    """The integrand is a sum of 1 / (w^2 + x^2) with x in [lo, hi].

    A grid with relative error e on that family leaves at most ``e * scale`` in the energy.
    """

    lo: float = math.inf
    hi: float = 0.0
    scale: float = 0.0

    def __add__(self, other: SpectralRange) -> SpectralRange:
        return SpectralRange(
            min(self.lo, other.lo), max(self.hi, other.hi), self.scale + other.scale
        )

    def covers(self, other: SpectralRange) -> bool:
        return self.lo <= other.lo and other.hi <= self.hi and other.scale <= self.scale

    def rounded(self) -> SpectralRange:
        """Widened to round figures, so that rounding noise never changes the grid."""
        if self.lo > self.hi:  # no excitations at all
            return SpectralRange(1.0, 2.0, 0.0)
        hi, scale = (2 ** (math.ceil(8 * math.log2(x + 1e-30)) / 8) for x in (self.hi, self.scale))
        return SpectralRange(2 ** (math.floor(8 * math.log2(self.lo)) / 8), hi, scale)


@dataclass(frozen=True, eq=False)
class Samples:
    """The integrand of each spin block, normalised so that its integral is the block's energy."""

    values: dict[str, np.ndarray] = field(default_factory=dict)
    span: SpectralRange = SpectralRange()  # as found; it can be wider than the channel expected
    errors: dict[str, float] = field(default_factory=dict)  # by source, in Eh
    #: By how much soft modes magnify an error in the spectra, over the second-order model.
    amplification: float = 1.0

    def __add__(self, other: Samples) -> Samples:
        values = {k: self.values.get(k, 0) + v for k, v in other.values.items()}
        errors = {k: self.errors.get(k, 0) + v for k, v in other.errors.items()}
        amplification = max(self.amplification, other.amplification)
        return Samples(
            self.values | values, self.span + other.span, self.errors | errors, amplification
        )


class Channel(Protocol):
    """The energy is ``scale * (sum of multiplicity * block energy - double_counting)``."""

    multiplicities: dict[str, int]
    double_counting: float
    scale: float  # differs from one only with natural-virtual truncation
    spectra_error: float  # before amplification
    sizes: dict[str, int]

    def span(self) -> SpectralRange:
        """The expected range, before any integrand is known."""

    def sample(self, frequencies: np.ndarray, tol: float) -> Samples:
        """The integrand, with approximations that cost its integral less than `tol`."""

    def matrices(self, copies: float) -> Iterator[Matrices]:
        """Each block's dense matrices, once sure that `copies` of that size fit in memory."""

    def parts(self, energies: dict[str, float]) -> dict[str, float]:
        """Named contributions to report, from the block energies."""


WITHIN_ACTIVE = "spectrum within the active space"


def check_positive(energies: np.ndarray, what: str) -> None:
    """Refuse a zeroth-order excitation energy that is zero or negative."""
    if len(energies) and energies.min() <= DEGENERATE:
        lowest = float(energies.min())
        state = "degenerate" if lowest > -DEGENERATE else "not the lowest state of its spin"
        raise InputError(
            f"The reference is {state}: the {what} has a pole at {lowest:.3e} Eh, and RPA needs "
            "every such pole above zero. Check the spin, and use the non-degenerate ground state, "
            "if need be with its partner orbitals in an active space."
            + " The -e variants leave out these poles."
            * (what == WITHIN_ACTIVE)
        )
