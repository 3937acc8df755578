"""`lsrpa converge`: energy and error against the size of the grid."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from lsrpa.cli.console import OK, Console
from lsrpa.cli.requests import methods_of, options_of, setup_of
from lsrpa.driver.options import CHOICES, STUDY_SIZES
from lsrpa.io.outputs import check_csv_path
from lsrpa.io.plots import check_plot_path
from lsrpa.workflows.convergence import Convergence, Row, converge


def _as_json(study: Convergence) -> dict[str, Any]:
    return {
        "e_limit": study.e_limit,
        "rows": [row._asdict() for row in study.rows],
        "converged": study.converged.to_dict(),
        "plasmon": None if study.plasmon is None else study.plasmon.to_dict(),
    }


def run(args: Namespace, console: Console) -> int:
    """Run the command, and return its exit code."""
    if args.csv:
        check_csv_path(args.csv, Row._fields)
    for picture in (args.plot, args.plot_integrand):
        if picture:
            check_plot_path(picture)
    study = converge(
        setup_of(args),
        methods_of(args),
        npoints=[size for sizes in args.sizes or [STUDY_SIZES] for size in sizes],
        grid=args.grids or CHOICES["grid"],
        plasmon=args.plasmon,
        **options_of(args),
    )
    if args.json:
        console.document("converge", _as_json(study))
    else:
        console.show(str(study))
    if args.csv:
        study.to_csv(args.csv)
    if args.plot:
        study.plot(args.plot)
    if args.plot_integrand:
        study.plot_integrand(args.plot_integrand)
    return OK
