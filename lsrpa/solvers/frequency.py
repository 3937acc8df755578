"""Integration over imaginary frequency, on one grid or on many for the price of two."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

import quadrature
from lsrpa.methods.protocol import Channel, SpectralRange
from lsrpa.solvers.solution import Solution
from quadrature import Grid
from quadrature.grid import measured_error

GRIDS = {
    "minimax": (quadrature.minimax_grid, quadrature.minimax_size),
    "gauss-legendre": (quadrature.gauss_legendre_grid, quadrature.gauss_legendre_size),
}
#: Up to this many points in all, the integrand is evaluated at each.
_DIRECT_POINTS = 64

#: A kind of grid and its size; None asks for the size that meets the tolerance.
GridChoice = tuple[str, int | None]


def _grid(choice: GridChoice, span: SpectralRange, tol: float) -> Grid:
    (make, size_for), npoints = GRIDS[choice[0]], choice[1]
    return make(npoints or size_for(tol / max(span.scale, tol), span.lo, span.hi), span.lo, span.hi)


def integrate(
    channel: Channel,
    choices: Sequence[GridChoice],
    grid_tol: float,
    sample_tol: float,
    known: SpectralRange | None = None,
) -> list[Solution]:
    """The channel's energy on each grid. `known` is the span that an earlier attempt found.

    For many points, the integrand is evaluated on a minimax grid of twice the converged size and
    interpolated. Each error estimate covers that step.
    """
    span = (known or channel.span()).rounded()
    grids = [_grid(choice, span, grid_tol) for choice in choices]
    nodes = np.concatenate([grid.points for grid in grids])
    carriers = np.vsplit(np.eye(len(nodes)), np.cumsum([len(grid) for grid in grids])[:-1])
    size = 2 * len(_grid(("minimax", None), span, grid_tol / 10))
    interpolated = len(nodes) > (size if len(grids) > 1 else max(size, _DIRECT_POINTS))
    if interpolated:
        nodes = quadrature.minimax_grid(size, span.lo, span.hi).points
        carriers = [
            quadrature.interpolation_matrix(size, span.lo, span.hi, g.points) for g in grids
        ]
    samples = channel.sample(nodes, sample_tol)
    found = samples.span if samples.span.lo <= samples.span.hi else span
    total = sum(channel.multiplicities[block] * v for block, v in samples.values.items())
    solutions = []
    for grid, carrier in zip(grids, carriers, strict=True):
        weights, error = grid.weights @ carrier, grid.error_over(found.lo, found.hi)
        if interpolated:
            error = measured_error(nodes, weights, found.lo, found.hi)
        energies = {block: float(weights @ values) for block, values in samples.values.items()}
        errors = {"grid": error * found.scale} | samples.errors
        solutions.append(
            Solution(energies, errors, samples.amplification, found, grid, carrier @ total)
        )
    return solutions
