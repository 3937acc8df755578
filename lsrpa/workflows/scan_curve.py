"""A finished scan, and its table, CSV file and plot."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lsrpa.io import plots, report
from lsrpa.io.outputs import write_csv
from lsrpa.methods.registry import METHODS
from lsrpa.result import Result

_ENERGIES = ("e_ref", "e_corr", "e_tot", "e_error")
#: A table that starts with these columns is a scan's, with or without the column of warnings.
CSV_SIGNATURE = ("coordinate", "method", "status", *_ENERGIES)


@dataclass(frozen=True)
class Point:
    """One geometry of a scan.

    Attributes:
        coordinate: The bond length, or the number of the frame.
        results: By method, for those that gave one.
        status: By method: "ok", "unstable", "unconverged" or "refused".
        warnings: What needs attention at this point.
    """

    coordinate: float
    results: Mapping[str, Result]
    status: Mapping[str, str]
    warnings: tuple[str, ...]


def _point(record: Mapping[str, Any]) -> Point:
    results = {entry["method"]: Result.from_dict(entry) for entry in record["results"]}
    status = {entry["method"]: entry["status"] for entry in record["failures"]}
    status |= dict.fromkeys(results, "ok")
    return Point(record["coordinate"], results, status, tuple(record["warnings"]))


def _e_ref(point: Point) -> float:
    return next((result.e_ref for result in point.results.values()), math.nan)


def _e_tot(point: Point, method: str) -> float:
    return point.results[method].e_tot if method in point.results else math.nan


def _warnings(point: Point, methods: list[str]) -> list[str]:
    """The point's warnings, and those that only the results of these methods carry."""
    notes = list(point.warnings)
    for method in methods:
        if method in point.results:
            notes += point.results[method].warnings
    return list(dict.fromkeys(notes))


class Scan:
    """A curve. Printed, it is a table of total energies.

    Attributes:
        points: One for each geometry, in order.
    """

    def __init__(self, document: dict[str, Any], methods: list[str]) -> None:
        self._document = document
        self._methods = methods
        self._coordinate = document["settings"]["coordinate"]
        self.points = tuple(_point(record) for record in document["points"])

    def _row(self, point: Point) -> list[str]:
        row = [f"{point.coordinate:g}", f"{_e_ref(point):.8f}" if point.results else ""]
        for method in self._methods:
            found = method in point.results
            row.append(f"{_e_tot(point, method):.8f}" if found else point.status[method])
        return [*row, "warning" if point.warnings else ""]

    def __str__(self) -> str:
        header = [self._coordinate, "reference", *self._methods, ""]
        table = report.table(header, [self._row(point) for point in self.points])
        return f"Total energies in Eh\n{table}"

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and dictionaries, as in the command's JSON."""
        return self._document

    def to_csv(self, path: plots.PathLike) -> None:
        """Write a row for each point and method to `path`."""
        rows = []
        for point in self.points:
            for method in self._methods:
                result = point.results.get(method)
                energies = [getattr(result, name, None) for name in _ENERGIES]
                notes = " | ".join(_warnings(point, [method]))
                rows.append([point.coordinate, method, point.status[method], *energies, notes])
        write_csv(Path(path), (*CSV_SIGNATURE, "warnings"), rows, signature=CSV_SIGNATURE)

    def plot(self, path: plots.PathLike | None = None) -> Any:
        """The total energies, with their warnings, as a figure; saved if `path` is given."""
        curves = {"reference": [_e_ref(point) for point in self.points]}
        for method in self._methods:
            curves[METHODS[method].label] = [_e_tot(point, method) for point in self.points]
        values = [point.coordinate for point in self.points]
        notes = [_warnings(point, self._methods) for point in self.points]
        return plots.plot_curves(values, curves, self._coordinate, path, notes)
