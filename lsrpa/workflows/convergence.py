"""Grid convergence studies: many grids from one set of integrals and one pass over them."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from lsrpa.driver.options import (
    CHOICES,
    LARGEST_GRID,
    STUDY_SIZES,
    STUDY_TOL,
    Options,
    choice,
    integer,
)
from lsrpa.driver.session import Session
from lsrpa.errors import InputError
from lsrpa.io import plots, report
from lsrpa.io.outputs import write_csv
from lsrpa.result import Result

#: The plasmon energy is computed unasked for blocks of up to this many states.
_AFFORDABLE = 1500


class Row(NamedTuple):
    grid: str
    npoints: int
    e_corr: float
    error: float  # e_corr less the study's `e_limit`
    e_error: float  # lsrpa's own estimate for this grid


@dataclass(frozen=True)
class Convergence:
    """`converged` is the run on the automatic minimax grid; `plasmon` is None if it was skipped."""

    rows: tuple[Row, ...]
    converged: Result
    plasmon: Result | None

    @property
    def e_limit(self) -> float:
        """The energy that errors are measured from."""
        return (self.plasmon or self.converged).e_corr

    @property
    def _limit_name(self) -> str:
        return "the plasmon energy" if self.plasmon else "the converged grid"

    def __str__(self) -> str:
        rows = [
            (r.grid, str(r.npoints), f"{r.e_corr:.10f}", f"{r.error:.1e}", f"{r.e_error:.1e}")
            for r in self.rows
        ]
        title = f"{report.title(self.converged)}: errors in Eh against {self._limit_name}"
        return f"{title}, {self.e_limit:.10f} Eh\n{report.table(Row._fields, rows)}"

    def to_csv(self, path: plots.PathLike) -> None:
        write_csv(Path(path), Row._fields, self.rows)

    def plot(self, path: plots.PathLike | None = None) -> Any:
        """Error against grid size, as a Matplotlib figure; saved if `path` is given."""
        series: dict[str, list[tuple[int, float, float]]] = {}
        for row in self.rows:
            series.setdefault(row.grid, []).append((row.npoints, row.error, row.e_error))
        label = f"error against {self._limit_name} (Eh)"
        return plots.plot_errors(series, report.title(self.converged), label, path)

    def plot_integrand(self, path: plots.PathLike | None = None) -> Any:
        return plots.plot_integrand(self.converged, path)


def _listed(values: Any) -> list[Any]:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


def converge(
    reference: Any,
    method: str = "drpa",
    *,
    npoints: Iterable[int] = STUDY_SIZES,
    grid: str | Iterable[str] = CHOICES["grid"],
    plasmon: bool | None = None,
    tol: float = STUDY_TOL,
    comm: Any = None,
    **options: Any,
) -> Convergence:
    """The energy and its error for each size in `npoints` and each kind of `grid`.

    Errors are measured from the plasmon energy if `plasmon` is true or, by default, if it is cheap;
    otherwise from a converged grid. `tol` is the floor below which they mean nothing. Other options
    are those of `RPA`.
    """
    settings = Options().replace(method=method, tol=tol, **options)
    sizes = sorted({integer("Each of npoints", size, 1, LARGEST_GRID) for size in _listed(npoints)})
    grids = [(choice("grid", kind), size) for kind in _listed(grid) for size in sizes]
    if not grids or settings.solver != "frequency":
        raise InputError("A convergence study needs the frequency solver, a grid and a size.")
    session = Session(comm)
    converged, *results = session.energies(reference, settings, [("minimax", None), *grids])
    if plasmon is None:
        plasmon = converged.sizes.get("largest_block", converged.sizes["states"]) <= _AFFORDABLE
    dense = None
    if plasmon:
        (dense,) = session.energies(
            reference, settings.replace(solver="plasmon"), [("minimax", None)]
        )
    study = Convergence((), converged, dense)
    rows = (
        Row(*g, r.e_corr, r.e_corr - study.e_limit, r.e_error)
        for g, r in zip(grids, results, strict=True)
    )
    return dataclasses.replace(study, rows=tuple(rows))
