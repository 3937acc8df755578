"""`lsrpa converge`: energy and error against the size of the grid."""

from __future__ import annotations

from argparse import Namespace

from lsrpa.cli import sizing
from lsrpa.cli.console import OK, Console
from lsrpa.cli.job import Job, methods_of, rpa_options
from lsrpa.driver.options import CHOICES, STUDY_SIZES
from lsrpa.io.inputs import read_input
from lsrpa.io.outputs import check_writable
from lsrpa.io.plots import check_plot_path
from lsrpa.runtime.processes import Processes
from lsrpa.workflows.convergence import Row, converge


def run(args: Namespace, console: Console) -> int:
    if args.csv:
        check_writable(args.csv, ",".join(Row._fields))
    for path in filter(None, (args.plot, args.plot_integrand)):
        check_plot_path(path)
    methods, job = methods_of(args), Job(read_input(args.file), args)
    solver = "plasmon" if args.plasmon else "frequency"
    sizing.refuse_if_none_can_run(sizing.forecast(job, methods, args, Processes(), solver=solver))
    job.run()
    study = converge(
        job.reference,
        methods[0],
        npoints=[size for sizes in args.sizes or [STUDY_SIZES] for size in sizes],
        grid=args.grids or CHOICES["grid"],
        plasmon=args.plasmon,
        **rpa_options(args),
    )
    if args.json:
        limits = {
            "converged": study.converged.to_dict(),
            "plasmon": study.plasmon and study.plasmon.to_dict(),
        }
        console.document(
            "converge",
            {"e_limit": study.e_limit, "rows": [r._asdict() for r in study.rows]} | limits,
        )
    else:
        console.show(str(study))
    for path, write in (
        (args.csv, study.to_csv),
        (args.plot, study.plot),
        (args.plot_integrand, study.plot_integrand),
    ):
        if path:
            write(path)
    return OK
