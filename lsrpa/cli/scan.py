"""`lsrpa scan`: a curve, saved point by point.

Each point starts from the arrays that the last converged one saved, never from live objects, so a
resumed scan takes the same path as one that was not interrupted.
"""

from __future__ import annotations

import math
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from lsrpa.cli import sizing
from lsrpa.cli.arguments import reference_settings
from lsrpa.cli.console import OK, PARTLY_FAILED, Console, in_flags
from lsrpa.cli.job import Arrays, Job, methods_of, rpa_options
from lsrpa.cli.methods import as_json, run_methods
from lsrpa.cli.scan_path import scan_path
from lsrpa.driver.options import METHODS, Options
from lsrpa.errors import InputError, LsrpaWarning, ResourceError, UnconvergedError
from lsrpa.io import plots, report
from lsrpa.io.inputs import read_input
from lsrpa.io.outputs import check_writable, write_csv
from lsrpa.io.scan_store import ScanStore
from lsrpa.runtime.processes import Processes
from lsrpa.runtime.records import digest
from lsrpa.workflows.rpa import RPA

_CSV_HEADER = ("coordinate", "method", "status", "e_ref", "e_corr", "e_tot", "e_error")
_ENERGY_OPTIONS = (
    "solver",
    "grid",
    "npoints",
    "tol",
    "integrals",
    "auxbasis",
    "frozen",
    "fno",
    "root",
    "allow_unconverged",
)

Point = dict[str, Any]


def _compute(
    job: Job, carried: Arrays, methods: list[str], args: Namespace
) -> tuple[Point, Arrays | None]:
    """The point's record, and the orbitals to carry on if its reference converged."""
    try:
        job.run(carried)
    except InputError as error:
        unconverged = isinstance(error, UnconvergedError)
        if not (carried or unconverged):
            raise  # the flags are at fault, and every point would fail alike
        failure = {
            "status": "unconverged" if unconverged else "refused",
            "message": in_flags(str(error)),
        }
        return {"results": [], "failures": [{"method": m} | failure for m in methods]}, None
    outcomes = list(run_methods(RPA(job.reference, **rpa_options(args)), methods))
    for outcome in outcomes:
        if isinstance(outcome.error, ResourceError):
            raise outcome.error  # not a property of the point: a later run can do better
    solution = job.solution()
    solution.pop("cas_ci", None)
    return as_json(outcomes, methods), solution


def _entries(point: Point, methods: list[str]) -> list[dict[str, Any]]:
    entries = {entry["method"]: entry for entry in point["failures"] + point["results"]}
    return [{"status": "ok"} | entries[method] for method in methods]


def _e_ref(point: Point) -> float:
    return point["results"][0]["e_ref"] if point["results"] else math.nan


def _report(
    store: ScanStore, name: str, methods: list[str], args: Namespace, console: Console
) -> None:
    points = store.points
    table = [_entries(point, methods) for point in points]
    if args.json:
        console.document("scan", store.document())
    else:
        rows = [
            [
                f"{point['coordinate']:g}",
                f"{_e_ref(point):.8f}" if point["results"] else "",
                *(f"{e['e_tot']:.8f}" if "e_tot" in e else e["status"] for e in entries),
                "warning" * bool(point["warnings"]),
            ]
            for point, entries in zip(points, table, strict=True)
        ]
        console.show(
            "Total energies in Eh\n" + report.table([name, "reference", *methods, ""], rows)
        )
    if args.csv:
        cells = (
            [p["coordinate"], *map(e.get, _CSV_HEADER[1:])]
            for p, es in zip(points, table, strict=True)
            for e in es
        )
        write_csv(args.csv, _CSV_HEADER, cells)
    if args.plot:
        curves = {"reference": [_e_ref(point) for point in points]}
        for k, method in enumerate(methods):
            curves[METHODS[method].label] = [entries[k].get("e_tot", math.nan) for entries in table]
        plots.plot_curves([point["coordinate"] for point in points], curves, name, args.plot)


def run(args: Namespace, console: Console) -> int:
    methods = methods_of(args)
    name, coordinates, frames = scan_path(read_input(args.file), args)
    path = args.output or Path(f"{args.file.stem}.scan.json")
    outputs = [p.resolve() for p in (path, args.csv, args.plot) if p]
    if len(set(outputs)) < len(outputs) or not path.parent.is_dir():
        raise InputError("--output, --csv and --plot need different files, in folders that exist.")
    if args.csv:
        check_writable(args.csv, ",".join(_CSV_HEADER))
    if args.plot:
        plots.check_plot_path(args.plot)
    options = Options().replace(**rpa_options(args))
    settings = {"--" + key.replace("_", "-"): getattr(options, key) for key in _ENERGY_OPTIONS}
    settings |= {"--method": sorted(methods), "--max-cycle": args.max_cycle, "coordinate": name}
    geometries = [digest(frame.symbols, frame.coords.round(8) + 0.0) for frame in frames]
    store = ScanStore.open(path, settings | reference_settings(args), geometries)
    if store.points:
        console.remark(f"{len(store.points)} of {len(frames)} points are in {path} already")
    for k in range(len(store.points), len(frames)):
        job = Job([frames[k]], args)
        sizing.refuse_if_none_can_run(sizing.forecast(job, methods, args, Processes()))
        with warnings.catch_warnings(record=True) as caught:
            point, carried = _compute(job, store.carried, methods, args)
        notes = list(dict.fromkeys(str(w.message) for w in caught if w.category is LsrpaWarning))
        store.add(
            {"coordinate": coordinates[k], "geometry": geometries[k], "warnings": notes} | point,
            carried,
        )
        for note in notes + [f"{f['method']}: {f['message']}" for f in point["failures"]]:
            console.warn(f"point {k + 1}: {note}")
        console.remark(f"point {k + 1} of {len(frames)} saved to {path}")
    _report(store, name, methods, args, console)
    return PARTLY_FAILED if any(point["failures"] for point in store.points) else OK
