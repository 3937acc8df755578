"""Run one method on a prepared problem until its error estimate meets the tolerance."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence

from lsrpa._version import __version__
from lsrpa.driver.options import METHODS, Options
from lsrpa.driver.planning import dense_copies
from lsrpa.driver.preparation import Prepared
from lsrpa.methods.drpa.ring import DirectRing
from lsrpa.methods.pprpa.ladder import Ladder
from lsrpa.methods.problem import Problem
from lsrpa.methods.protocol import Channel, Request, SpectralRange
from lsrpa.methods.rpax import ExchangeRing
from lsrpa.methods.sosex import ScreenedExchange
from lsrpa.result import FrequencyGrid, Result
from lsrpa.runtime.context import Context
from lsrpa.runtime.records import digest
from lsrpa.solvers import frequency, plasmon, riccati
from lsrpa.solvers.blockwise import solve_blocks
from lsrpa.solvers.frequency import GridChoice
from lsrpa.solvers.orders import energies_by_order
from lsrpa.solvers.solution import Solution

CHANNELS: dict[str, Callable[[Problem, Request, float, Context], Channel]] = {
    "direct": DirectRing,
    "exchange": ExchangeRing,
    "ladder": Ladder,
    "screened exchange": ScreenedExchange,
}
_DENSE_SOLVERS = {"plasmon": plasmon.solve, "riccati": riccati.solve}

#: Shares of `tol`: the grid, the Lanczos spectra, and all of them with the integrand's own errors.
_GRID_SHARE, _SPECTRA_SHARE, _ALL_SHARES = 0.15, 0.4, 0.95
#: What the CI vector's residual and Lanczos deflation can leave in the energy, in Eh.
_CI_NOISE = 5e-11
_ATTEMPTS = 6
#: A diverging series magnifies errors in the spectra; this is the allowance for it.
_ORDERS_AMPLIFICATION = 1000.0


def _channel(
    prepared: Prepared, options: Options, amplification: float, context: Context
) -> Channel:
    method = METHODS[options.method]
    request = Request(
        method.within_active, _SPECTRA_SHARE * options.tol, amplification, options.fno
    )
    return CHANNELS[method.channel](prepared.problem, request, prepared.plan.spare, context)


def _solve(
    prepared: Prepared, options: Options, grids: Sequence[GridChoice], context: Context
) -> tuple[Channel, list[Solution]]:
    """The first attempt assumes a typical spectrum. A later one uses what the last has found."""
    has_active = len(prepared.problem.reference.active) > 0
    amplification = METHODS[options.method].amplification if has_active else 1.0
    sample_tol = (_ALL_SHARES - _GRID_SHARE - _SPECTRA_SHARE * has_active) * options.tol
    known: SpectralRange | None = None
    last_error = math.inf
    for _ in range(_ATTEMPTS):
        channel = _channel(prepared, options, amplification, context)
        if options.solver == "frequency":
            solutions = frequency.integrate(
                channel, grids, _GRID_SHARE * options.tol, sample_tol, known
            )
        else:
            with context.timed("dense solver"):
                solutions = [
                    solve_blocks(channel, _DENSE_SOLVERS[options.solver], dense_copies(options))
                ]
        first = solutions[0]
        errors = _errors(channel, first, has_active)
        fixed = {"rounding", "grid"} if grids[0][1] else {"rounding"}  # no attempt lowers these
        error = context.processes.from_root(
            lambda: sum(v for k, v in errors.items() if k not in fixed)  # noqa: B023
        )
        # Deeper spectra reach further, at both ends, than the grid made for the last ones.
        wider = known is not None and first.span is not None and not known.covers(first.span)
        if error <= _ALL_SHARES * options.tol or (error > 0.9 * last_error and not wider):
            break
        context.log(f"error estimate {error:.1e} Eh: trying again with the spectrum as found")
        last_error = error
        if has_active:
            amplification = max(
                amplification, 2.0 ** math.ceil(math.log2(1.2 * first.amplification))
            )
        if first.span is not None:
            known = SpectralRange(0.8 * first.span.lo, 1.1 * first.span.hi, 1.2 * first.span.scale)
    return channel, solutions


def _errors(channel: Channel, solution: Solution, has_active: bool) -> dict[str, float]:
    errors = dict(solution.errors)
    if has_active:
        errors["lanczos"] = channel.spectra_error * solution.amplification
        errors["rounding"] = errors.get("rounding", 0.0) + _CI_NOISE * solution.amplification
    return {name: float(error * channel.scale) for name, error in errors.items()}


def _result(
    prepared: Prepared, options: Options, channel: Channel, solution: Solution, context: Context
) -> Result:
    reference, summary, rule = prepared.problem.reference, prepared.summary, solution.grid
    blocks = sum(channel.multiplicities[name] * e for name, e in solution.energies.items())
    e_corr = float(channel.scale * (blocks - channel.double_counting))
    parts = {name: channel.scale * e for name, e in channel.parts(solution.energies).items()}
    if options.fno is not None:
        parts["fno_correction"] = e_corr * (1 - 1 / channel.scale)
    errors = _errors(channel, solution, len(reference.active) > 0)
    notes = reference.notes + summary.notes()
    if sum(errors.values()) - (errors.get("grid", 0) if options.npoints else 0) > options.tol:
        cause = "The reference is close to an instability."
        if solution.amplification < 20:
            cause = f"Most of it is {max(errors, key=errors.__getitem__)} error."
        notes += (
            f"tol={options.tol:g} is not met: "
            f"the error may reach {sum(errors.values()):.1e} Eh. {cause}",
        )
    grid, integrand = None, []
    if rule is not None and solution.integrand is not None:
        points, weights = tuple(rule.points.tolist()), tuple(rule.weights.tolist())
        grid = FrequencyGrid(options.grid, points, weights, float(rule.lo), float(rule.hi))
        integrand = (channel.scale * solution.integrand).tolist()
    shape = summary.shape
    sizes = {"basis": shape.nao, "frozen": shape.nfrozen, "core": shape.ncore[0]}
    sizes |= {
        "active": shape.nactive,
        "virtual": shape.nvirtual[0],
        "ranks": context.processes.size,
    }
    settings = _settings(options) | {
        "integrals": "exact" if summary.auxmol is None else "df",
        "auxbasis": summary.auxbasis,
    }
    return Result(
        method=options.method,
        reference=shape.kind,
        e_ref=reference.energy,
        e_corr=e_corr,
        e_tot=reference.energy + e_corr,
        e_error=sum(errors.values(), 0.0),
        parts={name: float(value) for name, value in parts.items()},
        errors=errors,
        grid=grid,
        integrand=tuple(integrand),
        settings=settings,
        sizes=sizes | channel.sizes,
        timings={},
        restored=(),
        warnings=notes,
        lsrpa_version=__version__,
    )


def _settings(options: Options) -> dict[str, object]:
    names = ("method", "solver", "grid", "npoints", "tol", "frozen", "fno", "root")
    return {name: getattr(options, name) for name in names}


def energies(
    prepared: Prepared, options: Options, grids: Sequence[GridChoice], context: Context
) -> list[Result]:
    """One result for each grid, or one from a dense solver. The first grid must meet `tol`."""

    def work() -> tuple[str, ...]:
        channel, solutions = _solve(prepared, options, grids, context)
        results = (
            _result(prepared, options.replace(grid=kind, npoints=size), channel, solution, context)
            for (kind, size), solution in zip(grids, solutions, strict=False)
        )
        return context.processes.from_root(lambda: tuple(result.to_json() for result in results))

    stage = f"result:{digest(_settings(options), grids)}"
    results = map(Result.from_json, context.stage(stage, tuple[str, ...], work))
    restored = tuple(dict.fromkeys(context.restored))
    return [dataclasses.replace(result, restored=restored) for result in results]


def orders(
    prepared: Prepared, options: Options, highest: int, context: Context
) -> dict[int, float]:
    return energies_by_order(_channel(prepared, options, _ORDERS_AMPLIFICATION, context), highest)
