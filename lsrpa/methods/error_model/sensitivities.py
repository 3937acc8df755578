"""How much the methods with exchange depend on each sector of the active space."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from lsrpa.active.model import Sensitivity
from lsrpa.methods.error_model.probes import Transitions, neutral_sensitivity, sketch
from lsrpa.methods.states.lines import Lines, ParticlesAndHoles
from lsrpa.runtime.processes import Processes

#: Exchange terms square-sum to as much as the direct terms that the probes see.
_EXCHANGE = 2.0
#: Covers the scatter of the probes, and the terms beyond second order.
_SAFETY = 2.0
#: The squared norm of the ladder amplitudes of one pair, for a strongly correlated one.
_AMPLITUDES = 0.05


class _Model:
    """Second-order couplings, to the transitions and pairs of the lines in a frame."""

    def __init__(self, frame: ParticlesAndHoles) -> None:
        self._frame, self._processes = frame, Processes()
        self._rows = frame.factors.tensor[frame.factors.active]  # (x, orbital, naux)
        vectors = frame.hole_particle()
        both_poles = frame.holes.is_pole[:, None] & frame.particles.is_pole
        energies = frame.holes.energies[:, None] + frame.particles.energies
        self._transitions = Transitions.of(energies[~both_poles], vectors[~both_poles].T)
        self._external = sketch(self._transitions, vectors.shape[2], None, self._processes)
        # These stand in for the states within the active space, which can lie near zero.
        products = Transitions.of(0 * energies[both_poles], vectors[both_poles].T)
        self._within = sketch(products, vectors.shape[2], None, self._processes)

    def one_electron(self, partners: Lines) -> Sensitivity:
        integrals, energies, inactive = (
            partners.take(self._rows),
            partners.energies,
            ~partners.is_pole,
        )
        with_external = self._external.sensitivity(integrals, energies, self._processes)
        with_within = self._within.sensitivity(
            integrals[:, inactive], energies[inactive], self._processes
        )
        return (with_external + with_within) * _EXCHANGE

    def direct(self) -> Sensitivity:
        within = self._rows[:, self._frame.factors.active].reshape(-1, self._rows.shape[2])
        return neutral_sensitivity(self._transitions, within.T, self._processes)

    def crossed(self, first: Lines, second: Lines) -> Sensitivity:
        """Couplings (x p|y q) of a state in xy to the pairs of lines pq."""
        external = ~(first.is_pole[:, None] & second.is_pole)
        left, right = first.take(self._rows), second.take(self._rows)
        couplings = [(x @ right.swapaxes(1, 2))[:, external] for x in left]
        shifts = (first.energies[:, None] + second.energies)[external]
        return Sensitivity.of(np.concatenate(couplings), shifts)

    def pair(self, own: Lines, partners: Lines) -> Sensitivity:
        """An N+2 or N-2 state reaches the opposite pairs directly, and through the amplitudes of
        the pairs of its own kind. That is its only route if there is no core, or no virtual.
        """
        direct = self.crossed(partners, partners)
        if not len(partners.energies):
            return direct
        weight = _AMPLITUDES * self.crossed(own, own).weights.sum(axis=0, keepdims=True)
        return direct + Sensitivity(np.array([2 * partners.energies.min()]), weight)

    def of(self, name: str) -> Sensitivity:
        particles, holes = self._frame.particles, self._frame.holes
        if name in ("particle", "hole"):
            return self.one_electron(holes if name == "particle" else particles)
        multiplicity = 3.0 if name.startswith("triplet") else 1.0
        if name.endswith("pair"):
            own, partners = (particles, holes) if "particle" in name else (holes, particles)
            return self.pair(own, partners).spread() * multiplicity
        # B couples x with the hole and y with the particle; A, a weaker effect, does the reverse.
        exchange = self.crossed(holes, particles) + self.crossed(particles, holes) * 0.25
        if name == "triplet":
            return exchange.with_feedback() * multiplicity
        return (self.direct() + exchange).with_feedback() * 2.0


def sensitivities(frame: ParticlesAndHoles, names: Iterable[str]) -> dict[str, Sensitivity]:
    if not frame.factors.nactive:
        return {name: Sensitivity.of(np.zeros((0, 0)), np.zeros(0)) for name in names}
    model = _Model(frame)
    return {name: model.of(name) * _SAFETY for name in names}
