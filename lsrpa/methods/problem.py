"""One reference, with the integrals and spectra that its methods share."""

from __future__ import annotations

from typing import Any

import numpy as np

from lsrpa.active.fci.library import SpectrumLibrary
from lsrpa.integrals import transitions
from lsrpa.integrals.cholesky import decompose
from lsrpa.integrals.factors import Factors, build_factors
from lsrpa.integrals.sources import CholeskySource, FittedSource, Source
from lsrpa.integrals.transitions import TransitionIntegrals
from lsrpa.reference.model import Interaction, Reference
from lsrpa.runtime.context import Context


class Problem:
    """Builds each kind of integral once, when first asked. `auxmol` is None for exact ones."""

    def __init__(self, reference: Reference, interaction: Interaction, auxmol: Any) -> None:
        self.reference = reference
        self.spectra = SpectrumLibrary(reference.active)
        self._interaction, self._auxmol = interaction, auxmol
        self._source: Source | None = None
        self._factors: Factors | None = None
        self._transitions: TransitionIntegrals | None = None

    def forget_integrals(self) -> None:
        self._factors = self._transitions = None

    def _get_source(self, context: Context) -> Source:
        def exact() -> np.ndarray:
            return context.processes.from_root(lambda: decompose(self._interaction, context.budget))

        if self._source is None and self._auxmol is None:
            vectors = context.stage("cholesky", np.ndarray, exact)
            self._source = CholeskySource(vectors, self._interaction.nao)
        elif self._source is None:
            self._source = FittedSource(self._interaction.mol, self._auxmol)
        return self._source

    def factors(self, context: Context) -> Factors:
        def build() -> Factors:
            return build_factors(self._get_source(context), self.reference, context)

        if self._factors is None:
            self._transitions = None  # they can be had again from the factors
            with context.timed("integrals"):
                self._factors = context.stage("factors", Factors, build)
        return self._factors

    def transitions(self, spare: float, context: Context) -> TransitionIntegrals:
        """`spare` bytes of the budget are left free; what does not fit goes to scratch."""
        if self._transitions is None:
            with context.timed("integrals"):
                self._transitions = self._build_transitions(spare, context)
        return self._transitions

    def _build_transitions(self, spare: float, context: Context) -> TransitionIntegrals:
        if self._factors is not None:
            return transitions.from_factors(self._factors, self.reference, spare, context)
        arguments = (self._get_source(context), self.reference, spare, context)
        if context.has("integrals"):
            return transitions.restore(context.load_bulk("integrals"), *arguments)
        integrals = transitions.from_source(*arguments)
        context.save("integrals", bulk=integrals.whole(context))
        return integrals
