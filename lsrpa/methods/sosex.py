"""SOSEX: the dRPA amplitudes T, contracted with the exchange-corrected vertex B'.

The direct vertex is K = J eta J^T, where eta is -1 on the columns that take out the interaction
within the active space. The ring equation then says T_LR = -(u eta u^T)_LR / (w_L + w_R), where

    (1 + Z) u = 2 J,    Z = 1 + (4/pi) integral of w^2 D J (eta + P(w))^-1 J^T D,
    D = 1 / (w_L^2 + w^2).

That system is linear and positive definite, so conjugate gradients cannot land on an unphysical
solution. It costs O(N^4), and the contraction with B' O(N^5).
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from lsrpa.methods.blocked import Block, BlockedChannel
from lsrpa.methods.dense import RingMatrices, unstable
from lsrpa.methods.problem import Problem
from lsrpa.methods.protocol import (
    EPSILON,
    WITHIN_ACTIVE,
    Request,
    Samples,
    SpectralRange,
    check_positive,
)
from lsrpa.methods.rpax import ring_integrals
from lsrpa.methods.states.families import StateFamily, assemble, energies_of, strips
from lsrpa.runtime.context import Context
from quadrature import Grid, minimax_grid, minimax_size

_REMEDY = "SOSEX needs stable dRPA amplitudes. Use drpa-e, or another active space."
#: Products of two Lorentzians are integrated worse than single ones, by less than this factor.
_PRODUCT_PENALTY = 30.0


def working_memory(states: float, naux: int) -> float:
    """Bytes for one block."""
    rank = min(states, naux)
    return 8.0 * (states * (naux + 8 * rank + 2400) + 30 * rank**2 + 3 * naux**2)


def _compress(vectors: np.ndarray) -> np.ndarray:
    """As few columns as have the same Gram matrix of rows. An irrep uses few of them."""
    weights, directions = np.linalg.eigh(vectors.T @ vectors)
    return vectors @ directions[:, weights >= 4 * EPSILON * weights[-1]]


def _dress(
    vectors: np.ndarray, signs: np.ndarray, energies: np.ndarray, grid: Grid, tol: float
) -> tuple[np.ndarray, float]:
    """u, and its relative residual."""
    resolvents = 1 / (energies**2 + grid.points[:, None] ** 2)
    screenings = []
    for frequency, weight, resolvent in zip(grid.points, grid.weights, resolvents, strict=True):
        scaled = vectors * np.sqrt(2 * energies * resolvent)[:, None]
        inverse = np.linalg.inv(np.diag(signs) + scaled.T @ scaled)
        screenings.append(4 / np.pi * weight * frequency**2 * inverse)

    def apply(trial: np.ndarray) -> np.ndarray:
        out = 2 * trial
        for resolvent, screening in zip(resolvents, screenings, strict=True):
            scaled = vectors * resolvent[:, None]
            out += scaled @ (screening @ (scaled.T @ trial))
        return out

    solution, residual = np.zeros_like(vectors), 2 * vectors
    direction, norms = residual.copy(), np.einsum("ij,ij->j", residual, residual)
    target = norms.sum() + 1e-300
    for _ in range(500):
        if norms.sum() <= max(tol, 1e-15) ** 2 * target:
            break
        image = apply(direction)
        step = norms / (np.einsum("ij,ij->j", direction, image) + 1e-300)
        solution += step * direction
        residual -= step * image
        norms, before = np.einsum("ij,ij->j", residual, residual), norms
        direction = residual + norms / (before + 1e-300) * direction
    return solution, math.sqrt(norms.sum() / target)


class ScreenedExchange(BlockedChannel):
    checkpoint_key = "ScreenedExchange"

    def __init__(self, problem: Problem, request: Request, spare: float, context: Context) -> None:
        self.multiplicities = {"singlet": 1}
        super().__init__(problem, request, spare, context)
        check_positive(self._spectra["singlet"].poles, WITHIN_ACTIVE)

    def _sectors(self) -> list[str]:
        return ["singlet"]

    def _make_blocks(self) -> Iterator[Block]:
        return self._particle_hole_blocks("singlet")

    def _vertex(self, left: StateFamily, right: StateFamily) -> list[np.ndarray]:
        direct, crossed = ring_integrals(self._frame.factors, left, right, "direct", "crossed")
        return [2 * direct - crossed]

    def _vectors(self, families: list[StateFamily]) -> np.ndarray:
        tensor = self._frame.factors.tensor
        return math.sqrt(2) * np.vstack([f.project(tensor[f.first, f.second]) for f in families])

    def _direct_vertex(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """J and eta. The family within the active space, if there is one, is the last."""
        vectors = self._vectors(block.families)
        removed = np.zeros((len(vectors), 0))
        if block.families[-1].within_active:
            count = len(block.families[-1])
            removed = np.pad(_compress(vectors[-count:]), ((len(vectors) - count, 0), (0, 0)))
        vectors = _compress(vectors)
        signs = np.repeat([1.0, -1.0], [vectors.shape[1], removed.shape[1]])
        return np.hstack([vectors, removed]), signs

    def _matrices(self, block: Block) -> RingMatrices:
        (vectors, signs), energies = self._direct_vertex(block), energies_of(block.families)
        plus, (vertex,) = (
            2 * (vectors * signs) @ vectors.T,
            assemble(block.families, None, self._vertex),
        )
        plus[np.diag_indices_from(plus)] += energies
        return RingMatrices(
            "singlet", energies, plus, np.diag(energies), energies.min(), _REMEDY, vertex
        )

    def span(self) -> SpectralRange:
        """The last integral has only bare energies: 1 / (w_L + w_R) as a product of Lorentzians."""
        span = SpectralRange()
        for block in self._blocks:
            energies, trace = (
                energies_of(block.families),
                np.sum(self._vectors(block.families) ** 2),
            )
            span += SpectralRange(
                float(energies.min()), float(energies.max()), _PRODUCT_PENALTY * float(trace)
            )
        return span

    def _sample_block(self, block: Block, frequencies: np.ndarray, tol: float) -> Samples:
        naux = self._frame.factors.tensor.shape[2]
        self._context.budget.require(working_memory(len(block), naux), "SOSEX")
        (vectors, signs), energies = self._direct_vertex(block), energies_of(block.families)
        trace = float(np.sum(vectors[:, signs > 0] ** 2)) + 1e-300
        # Omega^2 are the eigenvalues of w (1 + 2 w^-1/2 K w^-1/2) w.
        static = np.asarray(np.linalg.qr(vectors / np.sqrt(energies)[:, None], mode="r"))
        margin = min(1.0, 1 + 2 * float(np.linalg.eigvalsh(static * signs @ static.T)[0]))
        if margin <= 0:
            raise unstable("singlet", "A + B is not positive definite", _REMEDY)
        rise = 2 * np.linalg.eigvalsh(vectors.T * energies @ vectors)[-1]
        bounds = float(energies.min()) * math.sqrt(margin), math.sqrt(energies.max() ** 2 + rise)
        scale = trace / margin
        grid = minimax_grid(minimax_size(0.4 * tol / (_PRODUCT_PENALTY * scale), *bounds), *bounds)
        dressed, residual = _dress(vectors, signs, energies, grid, 0.1 * tol / scale)

        lorentzians = energies[:, None] / (energies[:, None] ** 2 + frequencies**2)
        values = np.zeros(len(frequencies))
        for members, states in strips(block.families):
            (strip,) = assemble(
                block.families[members], block.families[: members.stop], self._vertex
            )
            strip *= (dressed[states] * signs) @ dressed[: states.stop].T
            strip[:, : states.start] *= 2  # for the upper triangle
            values -= (lorentzians[states] * (strip @ lorentzians[: states.stop])).sum(
                axis=0
            ) / np.pi
        span = SpectralRange(float(energies.min()), float(energies.max()), _PRODUCT_PENALTY * trace)
        errors = {"amplitudes": scale * (_PRODUCT_PENALTY * grid.error + 4 * residual)}
        return Samples({"singlet": values}, span, errors, margin**-0.5)
