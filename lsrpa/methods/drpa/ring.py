"""The direct ring: dRPA and dRPA-e, in O(N^4), for closed and open shells."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lsrpa.active import kernels
from lsrpa.active.fci.library import SpectrumLibrary
from lsrpa.active.model import Sensitivity, Spectrum
from lsrpa.integrals.transitions import panel_width
from lsrpa.methods.dense import Matrices, RingMatrices, unstable
from lsrpa.methods.drpa.binning import Binning, plan_bins
from lsrpa.methods.drpa.dielectric import Dielectric, Value
from lsrpa.methods.drpa.polarisability_pi0 import Polarisability, working_memory
from lsrpa.methods.error_model.probes import (
    Importance,
    Probes,
    Transitions,
    apply_inverse,
    importance,
    neutral_sensitivity,
    sketch,
)
from lsrpa.methods.problem import Problem
from lsrpa.methods.protocol import (
    EPSILON,
    WITHIN_ACTIVE,
    Request,
    Samples,
    SpectralRange,
    check_positive,
)
from lsrpa.runtime.context import Context
from lsrpa.runtime.records import digest

REMEDY = "Use drpa-e, which leaves out the excitations within the active space."
#: Covers the scatter of the probes, in the model that chooses the Lanczos depth.
_SAFETY = 2.0
#: The stability margin that the first grid is made for.
_EXPECTED_MARGIN = 0.45


@dataclass(frozen=True, eq=False)
class _Group:
    transitions: Transitions
    model: Importance


class DirectRing:
    """Core-virtual, core-active and active-virtual transitions are binned alike."""

    double_counting, scale = 0.0, 1.0

    def __init__(self, problem: Problem, request: Request, spare: float, context: Context) -> None:
        self.multiplicities = {"singlet": 1}
        self._context, self._request = context, request
        reference = problem.reference
        for s in reference.sets:
            gaps = s.virtual.energies - s.core.energies.max(initial=-np.inf)
            check_positive(gaps, "core-to-virtual excitation")
        self._holes = -reference.sets[0].core.energies
        self._particles = reference.sets[0].virtual.energies
        self._integrals = integrals = problem.transitions(spare, context)
        width = panel_width(len(integrals.energies))
        inactive = Transitions(
            integrals.energies, width, lambda p: integrals.panels[p.start // width]
        )
        with context.timed("binning"):
            probes = self._sketch(inactive)
            mixed = self._converge_spectra(problem.spectra, inactive, probes)
            within = Transitions.of(
                self._neutral.poles, integrals.within @ self._neutral.residues.T
            )
            within_probes = self._sketch(within)
            probes = probes + self._sketch(mixed) + within_probes
            self._self_energy = probes.self_energy + within_probes.self_energy
            self._groups = [
                _Group(
                    t, importance(t, probes, integrals.naux, integrals.metric, context.processes)
                )
                for t in (inactive, mixed, within)
            ]
        count = sum(len(group.transitions.energies) for group in self._groups)
        self.sizes = {"auxiliary": integrals.naux, "states": count}

    def _sketch(self, transitions: Transitions) -> Probes:
        integrals = self._integrals
        return sketch(transitions, integrals.naux, integrals.metric, self._context.processes)

    def _mixed(self, particle: Spectrum, hole: Spectrum) -> Transitions:
        """Core orbitals with N+1 poles, and virtual orbitals with N-1 poles."""
        integrals, ncore = self._integrals.mixed, len(self._holes)
        to_active = (self._holes[:, None] + particle.poles).ravel()
        from_active = (self._particles[:, None] + hole.poles).ravel()
        check_positive(to_active, "core-to-active excitation")
        check_positive(from_active, "active-to-virtual excitation")
        first = np.indices((ncore, len(particle))).reshape(2, -1)
        second = np.indices((len(self._particles), len(hole))).reshape(2, -1)
        energies = np.concatenate([to_active, from_active])
        order = np.argsort(energies, kind="stable")
        orbital, pole = np.hstack([first, second + np.array([[ncore], [len(particle)]])])[:, order]
        residues = np.vstack([particle.residues, hole.residues])

        def panel(part: slice) -> np.ndarray:
            return kernels.pole_integrals(integrals, orbital[part], residues[pole[part]])

        return Transitions(energies[order], panel_width(len(energies)), panel)

    def _line_sensitivities(
        self, library: SpectrumLibrary, probes: Probes
    ) -> dict[str, Sensitivity]:
        particle, hole = (library.first_step(name, self._context) for name in ("particle", "hole"))
        probes += self._sketch(self._mixed(particle, hole))
        if self._request.within_active:
            # Until the neutral poles are known, particle-hole products at zero energy stand in.
            products = self._integrals.within @ np.kron(particle.residues, hole.residues).T
            probes += self._sketch(Transitions.of(np.zeros(products.shape[1]), products))
        mixed, ncore, processes = (
            self._integrals.mixed.swapaxes(1, 2),
            len(self._holes),
            self._context.processes,
        )
        return {
            "particle": probes.sensitivity(mixed[:, :ncore], self._holes, processes) * _SAFETY,
            "hole": probes.sensitivity(mixed[:, ncore:], self._particles, processes) * _SAFETY,
        }

    def _converge_spectra(
        self, library: SpectrumLibrary, inactive: Transitions, probes: Probes
    ) -> Transitions:
        """The N+1 and N-1 poles first: the neutral ones couple to their transitions."""
        context, request, integrals = self._context, self._request, self._integrals
        tol, key = request.spectra_tol / request.amplification, digest("direct", request)
        wanted = self._line_sensitivities(library, probes)
        lines = library.converged(
            wanted, tol / (1 + 2 * request.within_active), f"spectra:{key}", context
        )
        mixed = self._mixed(lines.by_name["particle"], lines.by_name["hole"])
        self.spectra_error, self._neutral = (
            lines.error,
            Spectrum.join([], integrals.within.shape[1]),
        )
        if request.within_active:
            dual = apply_inverse(
                integrals.within, integrals.naux, integrals.metric, context.processes
            )
            first, second = (
                neutral_sensitivity(t, dual, context.processes) for t in (inactive, mixed)
            )
            wanted = {"density": (first + second).with_feedback() * _SAFETY}
            neutral = library.converged(
                wanted, max(tol - lines.error, tol / 2), f"spectra:{key}-2", context
            )
            self.spectra_error, self._neutral = (
                lines.error + neutral.error,
                neutral.by_name["density"],
            )
            check_positive(self._neutral.poles, WITHIN_ACTIVE)
        return mixed

    def span(self, margin: float = _EXPECTED_MARGIN) -> SpectralRange:
        """Without neutral poles, each Omega lies above its bare energy. With them, the Schur
        complement's lowest eigenvalue at zero frequency, `margin`, bounds how far one can sink.
        """
        energies = np.concatenate([group.transitions.energies for group in self._groups])
        if not len(energies):
            return SpectralRange()
        sink = math.sqrt(margin / (2 + margin)) if len(self._neutral) else 1.0
        # Omega^2 - w^2 is at most the Frobenius norm of 2 sqrt(w) K sqrt(w).
        norm = sum(
            g.transitions.energies @ g.model.strengths @ g.model.energies for g in self._groups
        )
        highest = math.sqrt(energies.max() ** 2 + 2 * math.sqrt(4 * norm))
        return SpectralRange(float(energies.min()) * sink, highest, _SAFETY * self._self_energy)

    def _plan(self, tol: float) -> list[Binning]:
        groups = self._groups[:2]
        total = max(1, sum(len(group.transitions.energies) for group in groups))
        return [
            plan_bins(t.energies, t.width, g.model, tol * max(len(t.energies), 1) / total)
            for g in groups
            for t in [g.transitions]
        ]

    def sample(self, frequencies: np.ndarray, tol: float) -> Samples:
        context, naux = self._context, self._integrals.naux
        with context.timed("binning"):
            plans = self._plan(0.85 * tol / self._request.amplification)
        self.sizes["binned_states"] = sum(
            b.rank * (b.stop - b.start) for p in plans for b in p.bins
        )
        # Zero frequency is where an instability must show, if there is one.
        points = np.append(frequencies, 0.0) if len(self._neutral) else frequencies
        with context.timed("integrand"):
            within = context.processes.stack(self._integrals.within, naux)
            dielectric = Dielectric(
                self._integrals.metric, within[:, : within.shape[1] * bool(len(self._neutral))]
            )
        values: list[Value] = []
        for batch in self._passes(points):
            key = digest(
                self._request, tol, self._integrals.metric is None, batch.astype(np.float32)
            )
            with context.timed("polarisability"):
                matrices = self._polarisability(batch, plans, f"polarisability:{key}")
            with context.timed("integrand"):
                values += self._evaluate(matrices, batch, dielectric, 0.1 * tol / len(points))
            del matrices
        margin = min(value.margin for value in values)
        if margin <= 0:
            raise unstable("singlet", "A + B is not positive definite", REMEDY)
        span, amplification = self.span(min(margin, _EXPECTED_MARGIN)), margin**-0.5
        errors = {
            "binning": amplification * sum(plan.error for plan in plans),
            "rounding": float(np.dot([v.noise for v in values], points))
            + 100 * EPSILON * span.scale,
        }
        integrand = np.array([value.integrand for value in values[: len(frequencies)]]) / (
            2 * np.pi
        )
        return Samples({"singlet": integrand}, span, errors, amplification)

    def _passes(self, points: np.ndarray) -> list[np.ndarray]:
        """The frequencies, in as many batches as the memory forces."""
        context, naux = self._context, self._integrals.naux
        width = max(group.transitions.width for group in self._groups[:2])
        room = context.budget.available() - working_memory(naux, width, context.processes.threads())
        fitting = int(room // Polarisability.memory(naux, context.processes.size))
        fitting = min(context.processes.from_each(lambda: max(1, fitting)))
        return np.array_split(points, math.ceil(len(points) / fitting))

    def _polarisability(
        self, points: np.ndarray, plans: list[Binning], stage: str
    ) -> Polarisability:
        context = self._context
        matrices = Polarisability(self._integrals.naux, points, context.processes)
        if context.has(stage):
            matrices.restore(context.load_bulk(stage))
        else:
            for group, plan in zip(self._groups, plans, strict=False):
                matrices.add(group.transitions, plan, context)
            context.save(stage, bulk=matrices.triangles())
        return matrices

    def _evaluate(
        self, matrices: Polarisability, points: np.ndarray, dielectric: Dielectric, allowed: float
    ) -> list[Value]:
        """The ranks take the frequencies in turn. No weight over 2 pi exceeds its frequency."""
        processes, mine = self._context.processes, []
        residues = self._neutral.residues if len(self._neutral) else np.zeros((0, 0))
        active = np.zeros((len(points), 0, 0))
        if len(residues):
            active = kernels.polarisability(self._neutral.poles, residues, points)
        work = np.zeros((self._integrals.naux,) * 2, order="F")
        with self._context.progress("frequencies", len(points)) as bar:
            for first in range(0, len(points), processes.size):
                turn = range(first, min(first + processes.size, len(points)))
                for k in turn:
                    matrices.gather(k, k - first, work)
                if (k := first + processes.rank) in turn:
                    mine.append(dielectric(work, active[k], allowed / max(points[k], 1e-3)))
                bar.update(len(turn))
        shared = processes.from_each(lambda: mine)
        return [shared[k % processes.size][k // processes.size] for k in range(len(points))]

    def matrices(self, copies: float) -> Iterator[Matrices]:
        context, integrals, count = self._context, self._integrals, self.sizes["states"]
        if not count:
            return
        context.budget.require(
            8 * count * (copies * count + 2 * integrals.naux), "The dense solver"
        )
        energies = np.concatenate([group.transitions.energies for group in self._groups])
        shares = [panel for group in self._groups for _, panel in group.transitions.panels()]
        vectors = context.processes.stack(np.hstack(shares), integrals.naux)
        if integrals.metric is not None:
            vectors = integrals.metric.orthonormalise(vectors)
        plus, external = vectors.T @ vectors, count - len(self._neutral)
        plus *= 4
        plus[external:, external:] = 0
        plus[np.diag_indices(count)] += energies
        yield RingMatrices("singlet", energies, plus, np.diag(energies), energies.min(), REMEDY)

    def parts(self, energies: dict[str, float]) -> dict[str, float]:
        return {}
