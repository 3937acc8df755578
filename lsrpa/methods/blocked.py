"""What RPAx, ppRPA and SOSEX share: their set-up, and the walk over spin and symmetry blocks."""

from __future__ import annotations

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lsrpa.integrals.factors import Factors
from lsrpa.methods.dense import Matrices
from lsrpa.methods.error_model.sensitivities import sensitivities
from lsrpa.methods.natural_virtuals import truncate
from lsrpa.methods.problem import Problem
from lsrpa.methods.protocol import Request, Samples, check_positive
from lsrpa.methods.second_order_e2a import second_order
from lsrpa.methods.states.families import StateFamily, energies_of, of_irrep, particle_hole_families
from lsrpa.methods.states.lines import ParticlesAndHoles
from lsrpa.runtime.context import Context
from lsrpa.runtime.records import digest


@dataclass(frozen=True, eq=False)
class Block:
    """The states of one spin and irrep. A ring has only `families`; a ladder also has `holes`."""

    spin: str
    irrep: int
    families: list[StateFamily]
    holes: list[StateFamily] = dataclasses.field(default_factory=list)

    def __len__(self) -> int:
        return sum(map(len, self.families + self.holes))


class BlockedChannel(ABC):
    """A channel for singlet references whose matrices split by spin and by abelian irrep."""

    multiplicities: dict[str, int]
    #: Enters the names of stored stages, so it must never change.
    checkpoint_key: str
    _frame: ParticlesAndHoles
    double_counting, scale = 0.0, 1.0
    #: Whether all ranks work on each block together, instead of taking one each.
    cooperative = False

    def __init__(self, problem: Problem, request: Request, spare: float, context: Context) -> None:
        self._context, self._request = context, request
        factors = problem.factors(context)
        with context.timed("spectra"):
            self._converge_spectra(problem, factors)
        gaps = self._frame.particles.energies + self._frame.holes.energies.min(initial=np.inf)
        check_positive(gaps, "lowest particle-hole excitation")
        self._gap = float(gaps.min(initial=np.inf))
        self._e2: float | None = None
        if request.fno is not None:
            with context.timed("second order"):
                self._frame, full = truncate(self._frame, request.fno, context.processes)
            self.scale = full / self._second_order() if self._second_order() else 1.0
        self._blocks = sorted(self._make_blocks(), key=len, reverse=True)
        self.sizes = {
            "auxiliary": factors.tensor.shape[2],
            "virtual": len(self._frame.particles.orbital_energies),
            "states": sum(map(len, self._blocks)),
            "largest_block": max(map(len, self._blocks), default=0),
        }

    def _converge_spectra(self, problem: Problem, factors: Factors) -> None:
        """The N+1 and N-1 poles first: the other sectors couple to the lines that they make."""
        context, request, (inactive,) = self._context, self._request, problem.reference.sets
        tol, key = request.spectra_tol / request.amplification, digest(self.checkpoint_key, request)
        names, others = ["particle", "hole"], self._sectors()
        rough = (problem.spectra.first_step(name, context) for name in names)
        wanted = sensitivities(
            ParticlesAndHoles.of(factors, inactive.core, inactive.virtual, *rough), names
        )
        # Each N+1 or N-1 pole adds many states to the matrices, so they get most of the allowance.
        lines = problem.spectra.converged(
            wanted, tol * (0.7 if others else 1), f"spectra:{key}", context
        )
        self._frame = ParticlesAndHoles.of(
            factors, inactive.core, inactive.virtual, *map(lines.by_name.__getitem__, names)
        )
        self.spectra_error, self._spectra = lines.error, lines.by_name
        if others:
            wanted = sensitivities(self._frame, others)
            rest = problem.spectra.converged(
                wanted, max(tol - lines.error, tol / 4), f"spectra:{key}-2", context
            )
            self.spectra_error, self._spectra = lines.error + rest.error, rest.by_name

    @abstractmethod
    def _sectors(self) -> list[str]:
        """The spectra needed beside those for N+1 and N-1."""

    @abstractmethod
    def _make_blocks(self) -> Iterator[Block]: ...

    @abstractmethod
    def _sample_block(self, block: Block, frequencies: np.ndarray, tol: float) -> Samples:
        """One block's integrand; its span and errors count the block once."""

    @abstractmethod
    def _matrices(self, block: Block) -> Matrices: ...

    def _second_order(self) -> float:
        if self._e2 is None:
            with self._context.timed("second order"):
                self._e2 = second_order(self._frame, self._context.processes)[0]
        return self._e2

    def _particle_hole_blocks(self, spin: str) -> Iterator[Block]:
        families = particle_hole_families(self._frame, self._spectra.get(spin))
        for irrep in sorted({family.irrep for family in families}):
            yield Block(spin, irrep, of_irrep(families, irrep))

    def _bare_energies(self) -> np.ndarray:
        return energies_of([family for block in self._blocks for family in block.families])

    def sample(self, frequencies: np.ndarray, tol: float) -> Samples:
        context, done = self._context, {}
        key = digest(self.checkpoint_key, self._request, tol, frequencies.astype(np.float32))
        stages = {block: f"block:{key}-{block.spin}-{block.irrep}" for block in self._blocks}
        for block, stage in stages.items():
            if context.has(stage):
                done[block] = context.load(stage, Samples)
        todo = [block for block in self._blocks if block not in done]
        step = 1 if self.cooperative else context.processes.size
        with context.timed("integrand"), context.progress("blocks", len(todo)) as bar:
            for first in range(0, len(todo), step):
                batch = todo[first : first + step]
                for block, samples in zip(batch, self._share(batch, frequencies, tol), strict=True):
                    done[block] = samples
                    context.save(stages[block], samples)
                    bar.update()
        empty = Samples({spin: np.zeros(len(frequencies)) for spin in self.multiplicities})
        return sum((done[block] for block in self._blocks), empty)

    def _share(self, batch: list[Block], frequencies: np.ndarray, tol: float) -> list[Samples]:
        """Each rank takes one block. Ranks that have the same block divide its frequencies."""
        processes, count = self._context.processes, len(batch)

        def points_of(rank: int) -> slice:
            return slice(rank // count, None, len(range(rank % count, processes.size, count)))

        block = batch[processes.rank % count]
        allowed = tol / len(self._blocks) / self.multiplicities[block.spin]
        work = functools.partial(
            self._sample_block, block, frequencies[points_of(processes.rank)], allowed
        )
        if self.cooperative:  # it communicates, so an error on one rank cannot wait for the others
            mine = work()
        pieces = processes.from_each((lambda: mine) if self.cooperative else work)
        merged = []
        for k, block in enumerate(batch):
            values, times = np.empty(len(frequencies)), self.multiplicities[block.spin]
            for rank in range(k, processes.size, count):
                values[points_of(rank)] = pieces[rank].values[block.spin]
            span = dataclasses.replace(pieces[k].span, scale=times * pieces[k].span.scale)
            errors = {
                name: times * max(piece.errors[name] for piece in pieces[k::count])
                for name in pieces[k].errors
            }
            merged.append(Samples({block.spin: values}, span, errors, pieces[k].amplification))
        return merged

    def matrices(self, copies: float) -> Iterator[Matrices]:
        self._context.budget.require(
            8 * copies * self.sizes["largest_block"] ** 2, "The dense solver"
        )
        return map(self._matrices, self._blocks)

    def parts(self, energies: dict[str, float]) -> dict[str, float]:
        return dict(energies) if len(energies) > 1 else {}
