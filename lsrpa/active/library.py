"""The spectra of one active space, kept for every method that they are accurate enough for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lsrpa.active.fci.lanczos import Lanczos
from lsrpa.active.fci.parities import with_parities
from lsrpa.active.fci.sectors import sectors
from lsrpa.active.model import RitzBlock, Sensitivity, Spectrum
from lsrpa.reference.model import ActiveSpace
from lsrpa.runtime.context import Context

_ONE_ELECTRON = ("particle", "hole")
_NEUTRAL = ("density", "singlet", "triplet")

Solved = dict[str, tuple[RitzBlock, ...]]


@dataclass(frozen=True, eq=False)
class Spectra:
    """Converged spectra by name, and the estimate of the energy error that they leave."""

    by_name: dict[str, Spectrum]
    error: float


def _error(blocks: tuple[RitzBlock, ...], sensitivity: Sensitivity) -> float:
    return float(sum(np.trace(block.deficit(sensitivity)) for block in blocks))


class SpectrumLibrary:
    """Runs Lanczos on rank 0 and shares the result, so that all ranks have the same phases."""

    def __init__(self, space: ActiveSpace) -> None:
        self._labelled = bool(space.irreps.any())
        self._space = space if self._labelled or not len(space) else with_parities(space)
        self._first: dict[str, Spectrum] = {}
        self._solved: Solved = {}

    def _join(self, name: str, blocks: tuple[RitzBlock, ...]) -> Spectrum:
        width = len(self._space) ** (1 if name in _ONE_ELECTRON else 2)
        spectrum = Spectrum.join([block.spectrum for block in blocks], width)
        # Parities found within the active space need not hold for the other orbitals.
        return Spectrum(spectrum.poles, spectrum.residues, spectrum.irreps * self._labelled)

    def first_step(self, name: str, context: Context) -> Spectrum:
        """A rough spectrum from one Lanczos step, with the exact total weight.

        Its poles are averages of true ones. All are put at the lowest, to err on the safe side.
        """

        def work() -> tuple[RitzBlock, ...]:
            runs = (Lanczos(self._space, sector, context) for sector in sectors(self._space, name))
            return tuple(block for run in runs for block in run.step())

        if name not in self._first:
            with context.timed("spectra"):
                rough = self._join(name, context.processes.from_root(work))
            poles = np.full(len(rough), rough.poles.min(initial=np.inf))
            self._first[name] = Spectrum(poles, rough.residues, rough.irreps)
        return self._first[name]

    def _solve(
        self, name: str, sensitivity: Sensitivity, tol: float, context: Context
    ) -> tuple[RitzBlock, ...]:
        if name in self._solved and _error(self._solved[name], sensitivity) <= tol:
            return self._solved[name]
        parts, blocks = sectors(self._space, name), []
        for sector in parts:
            run = Lanczos(self._space, sector, context)
            blocks += run.converge(sensitivity, tol / len(parts), settle=name in _NEUTRAL)
        return tuple(blocks)

    def converged(
        self, wanted: dict[str, Sensitivity], tol: float, stage: str, context: Context
    ) -> Spectra:
        """The named spectra, deep enough that together they cost the energy less than `tol`."""

        def solve_all() -> Solved:
            solved, left = {}, tol
            for done, (name, sensitivity) in enumerate(wanted.items()):
                solved[name] = self._solve(name, sensitivity, left / (len(wanted) - done), context)
                left = max(left - _error(solved[name], sensitivity), tol / len(wanted))
            return solved

        if not len(self._space):
            return Spectra({name: self._join(name, ()) for name in wanted}, 0.0)
        with context.timed("spectra"):
            solved = context.stage(stage, Solved, lambda: context.processes.from_root(solve_all))
        self._solved.update(solved)
        spectra = {name: self._join(name, blocks) for name, blocks in solved.items()}
        context.log("poles: " + ", ".join(f"{len(s)} {name}" for name, s in spectra.items()))
        error = context.processes.from_root(
            lambda: sum(_error(solved[n], wanted[n]) for n in wanted)
        )
        return Spectra(spectra, error)
