"""`lsrpa energy`: the reference, then each method."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from lsrpa.cli import molecule, sizing
from lsrpa.cli.console import BAD_INPUT, OK, PARTLY_FAILED, Console
from lsrpa.cli.job import Job, methods_of, rpa_options
from lsrpa.cli.methods import Outcome, as_json, run_methods
from lsrpa.driver.options import METHODS
from lsrpa.io import report
from lsrpa.io.inputs import read_input
from lsrpa.runtime.processes import import_mpi, make_processes
from lsrpa.workflows.rpa import RPA


def _show(outcome: Outcome, console: Console) -> None:
    if outcome.result is not None:
        console.show(report.summary(outcome.result))
    elif outcome.orders:
        console.show(f"{METHODS[outcome.method].label}: unstable, but its series exists")
    for order, energy in (outcome.orders or {}).items():
        console.show(report.line(f"order {order}", f"{energy:17.10f} Eh"))


def run(args: Namespace, console: Console) -> int:
    comm = import_mpi().COMM_WORLD if args.mpi else None
    processes, jobs = make_processes(comm), list[Job]()
    console.speaks, methods = processes.rank == 0, processes.from_root(lambda: methods_of(args))

    def plan() -> dict[str, Any]:
        jobs.append(Job(read_input(args.file), args))
        return sizing.forecast(jobs[0], methods, args, processes)

    with processes.guard():
        outlook = processes.from_root(plan)
        if args.dry_run:
            console.document("dry-run", outlook) if args.json else console.show(
                sizing.describe(outlook)
            )
            for refusal in filter(None, (entry["refusal"] for entry in outlook["plans"])):
                console.warn(refusal)
            return OK
        sizing.refuse_if_none_can_run(outlook)
        if processes.from_root(lambda: jobs[0].run_or_restore()):
            console.remark(f"continuing from {args.checkpoint}")
        if jobs and not args.json:
            console.show(molecule.describe(jobs[0].mf.mol))
        calc, outcomes = (
            RPA(jobs[0].reference if jobs else None, comm=comm, **rpa_options(args)),
            [],
        )
        for outcome in run_methods(calc, methods, args.orders):
            outcomes.append(outcome)
            if not args.json:
                _show(outcome, console)
            if outcome.error is not None:
                console.error(f"{outcome.method}: {outcome.error}")
    if args.json:
        console.document("energy", as_json(outcomes, methods))
    if all(outcome.status == "refused" and outcome.result is None for outcome in outcomes):
        return BAD_INPUT
    return OK if all(outcome.error is None for outcome in outcomes) else PARTLY_FAILED
