"""`lsrpa validate`: the three solvers side by side."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from lsrpa.cli import sizing
from lsrpa.cli.console import FAILED, OK, PARTLY_FAILED, Console
from lsrpa.cli.job import Job, methods_of, rpa_options
from lsrpa.driver.options import CHOICES
from lsrpa.errors import InputError, InstabilityError
from lsrpa.io import report
from lsrpa.io.inputs import read_input
from lsrpa.runtime.processes import Processes
from lsrpa.workflows.rpa import RPA

_SOLVERS = CHOICES["solver"]


def _compare(calc: RPA, method: str, threshold: float, console: Console) -> dict[str, Any]:
    """An energy of None stands for an instability."""
    energies: dict[str, float | None] = dict.fromkeys(_SOLVERS)
    for solver in _SOLVERS:
        try:
            energies[solver] = calc.run(method=method, solver=solver).e_corr
        except InstabilityError as error:
            console.warn(f"{method}: {error}")
    found = [energy for energy in energies.values() if energy is not None]
    agree = len(found) == len(_SOLVERS) and max(found) - min(found) <= threshold
    verdict = "agree" if agree else "disagree" if found else "unstable"
    return {"method": method, "e_corr": energies, "verdict": verdict}


def _row(entry: dict[str, Any]) -> list[str]:
    energies = entry["e_corr"]
    pairs = [(energies[solver], energies["plasmon"]) for solver in ("frequency", "riccati")]
    return [
        entry["method"],
        *("unstable" if e is None else f"{e:.10f}" for e in energies.values()),
        *("" if None in pair else f"{pair[0] - pair[1]:.1e}" for pair in pairs),
        entry["verdict"],
    ]


def run(args: Namespace, console: Console) -> int:
    methods, job = methods_of(args), Job(read_input(args.file), args)
    for plan in sizing.forecast(job, methods, args, Processes(), solver="riccati")["plans"]:
        if plan["refusal"]:
            raise InputError(
                plan["refusal"].replace('use solver="frequency"', "validate on a smaller molecule")
            )
    job.run()
    calc, threshold = RPA(job.reference, **rpa_options(args)), max(1e-8, 2 * args.tol)
    entries = [_compare(calc, method, threshold, console) for method in methods]
    if args.json:
        console.document("validate", {"threshold": threshold, "comparisons": entries})
    else:
        header = ("method", *_SOLVERS, "freq. - plasmon", "ricc. - plasmon", "verdict")
        console.show(f"Correlation energies in Eh; they must agree within {threshold:g}.")
        console.show(report.table(header, [_row(entry) for entry in entries]))
    verdicts = {entry["verdict"] for entry in entries}
    return FAILED if "disagree" in verdicts else PARTLY_FAILED if "unstable" in verdicts else OK
