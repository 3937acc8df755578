"""A cheap sketch of all particle-hole transitions, from which the error estimates follow.

To second order, a transition L contributes ``-sum over R of 4 (L|R)^2 / (w_L + w_R)``. The sum over
R is replaced by one over a few probes: random signed sums of the transitions in each octave of
energy. Each probe takes the lowest energy of its octave and screening is left out, so the model
errs on the large side. The probes choose bins and Lanczos depths, and never enter the energy.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from lsrpa.active.model import Sensitivity
from lsrpa.integrals.metric import Metric
from lsrpa.runtime.processes import Processes

_PROBES_PER_OCTAVE = 8


@dataclass(frozen=True, eq=False)
class Transitions:
    """Transitions in order of energy, with this rank's share of their integrals (P|L)."""

    energies: np.ndarray  # (n,) ascending
    width: int  # transitions per panel
    panel: Callable[[slice], np.ndarray]  # -> (local aux, transitions)

    @classmethod
    def of(cls, energies: np.ndarray, integrals: np.ndarray) -> Transitions:
        """From integrals (local aux, n) in any order."""
        order = np.argsort(energies, kind="stable")
        return cls(energies[order], 1024, lambda part: integrals[:, order[part]])

    def panels(self) -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, len(self.energies), self.width):
            part = slice(start, min(start + self.width, len(self.energies)))
            yield part, self.panel(part)


@dataclass(frozen=True, eq=False)
class Probes:
    vectors: np.ndarray  # (local aux, m), with the inverse metric applied
    energies: np.ndarray  # (m,)
    self_energy: float  # sum of 2 (L|L) over the transitions sketched

    def __add__(self, other: Probes) -> Probes:
        return Probes(
            np.hstack([self.vectors, other.vectors]),
            np.concatenate([self.energies, other.energies]),
            self.self_energy + other.self_energy,
        )

    def sensitivity(
        self, integrals: np.ndarray, partners: np.ndarray, processes: Processes
    ) -> Sensitivity:
        """For a sector whose states pair up with orbitals of energy `partners` to make transitions.

        `integrals` is (active orbital, partner, local aux).
        """
        couplings = 2 * processes.total(np.ascontiguousarray(integrals @ self.vectors))
        shifts = (partners[:, None] + self.energies).ravel()
        return Sensitivity.of(couplings.reshape(len(integrals), len(shifts)), shifts).spread()


def neutral_sensitivity(
    transitions: Transitions, within: np.ndarray, processes: Processes
) -> Sensitivity:
    """Of the states within the active space, which have too many directions for a few probes.

    `within` is (P|xy) as (local aux, nactive**2), with the inverse metric applied.
    """
    model = Sensitivity.of(np.zeros((within.shape[1], 0)), np.zeros(0))
    for part, panel in transitions.panels() if within.shape[1] else ():
        model += Sensitivity.of(2 * processes.total(within.T @ panel), transitions.energies[part])
    return model


def apply_inverse(
    vectors: np.ndarray, naux: int, metric: Metric | None, processes: Processes
) -> np.ndarray:
    """This rank's rows of V^-1 times vectors whose rows are shared among the ranks."""
    if metric is None or not vectors.shape[1]:
        return vectors
    return np.ascontiguousarray(metric.solve(processes.stack(vectors, naux))[processes.share(naux)])


def sketch(
    transitions: Transitions, naux: int, metric: Metric | None, processes: Processes
) -> Probes:
    """Probes for a set of transitions. An octave with at most eight of them is kept exactly."""
    energies = transitions.energies
    octave = np.floor(np.log2(np.maximum(energies, 1e-3)))
    label = octave * _PROBES_PER_OCTAVE + np.arange(len(energies)) % _PROBES_PER_OCTAVE
    _, first, probe = np.unique(label, return_index=True, return_inverse=True)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(energies))
    share = processes.share(naux)
    sums = np.zeros((share.stop - share.start, len(first)))
    for part, panel in transitions.panels():
        touched = np.unique(probe[part])
        sums[:, touched] += panel @ ((probe[part, None] == touched) * signs[part, None])
    vectors = apply_inverse(sums, naux, metric, processes)
    lowest = energies[np.searchsorted(octave, octave[first])]
    return Probes(
        vectors, lowest, 2 * float(processes.total(np.array([np.vdot(sums, vectors)]))[0])
    )


@dataclass(frozen=True, eq=False)
class Importance:
    """Transition L contributes about ``-sum over j of strengths[L, j] / (w_L + energies[j])``."""

    strengths: np.ndarray  # (n, octaves)
    energies: np.ndarray  # (octaves,)
    #: (n,) the contribution if the auxiliary functions added up without signs, over the true one.
    #: It is the factor by which an ill-conditioned metric magnifies rounding.
    cancellation: np.ndarray
    #: (n,) the sum over P of (P|L)^2 V^-1_PP: what (L|L) becomes once rounding spoils the signs.
    exposure: np.ndarray


def importance(
    transitions: Transitions, probes: Probes, naux: int, metric: Metric | None, processes: Processes
) -> Importance:
    energies, octave = np.unique(probes.energies, return_inverse=True)
    to_octave = 4.0 * (octave[:, None] == np.arange(len(energies)))
    strengths = np.empty((len(transitions.energies), len(energies)))
    cancellation, exposure = np.empty((2, len(strengths)))
    squares = probes.vectors**2 @ to_octave
    inverse = (np.ones(naux) if metric is None else metric.inverse.diagonal())[
        processes.share(naux)
    ]
    for part, panel in transitions.panels():
        strengths[part] = processes.total(probes.vectors.T @ panel).T ** 2 @ to_octave
        unsigned = processes.total(np.einsum("pl,pl->p", panel, panel) @ squares)
        exposure[part] = processes.total(np.einsum("p,pl,pl->l", inverse, panel, panel))
        weights = 1 / (transitions.energies[part].mean() + energies)
        cancellation[part] = unsigned @ weights / (strengths[part].sum(axis=0) @ weights + 1e-300)
    return Importance(strengths, energies, cancellation, exposure)
