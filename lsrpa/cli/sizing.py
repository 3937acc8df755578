"""Sizes and memory before the reference is run: for --dry-run, and to refuse at once."""

from __future__ import annotations

import math
from argparse import Namespace
from typing import Any

from lsrpa.cli.job import Job, rpa_options
from lsrpa.driver.options import Options
from lsrpa.driver.preparation import InputSummary, check_fits, check_method_applies, is_open_shell
from lsrpa.driver.session import budget_for
from lsrpa.errors import InputError
from lsrpa.io import report
from lsrpa.reference.inspection import Inspection
from lsrpa.runtime.context import Context
from lsrpa.runtime.memory import MB, RESERVE, resident
from lsrpa.runtime.processes import Processes


def forecast(
    job: Job, methods: list[str], args: Namespace, processes: Processes, **changes: Any
) -> dict[str, Any]:
    """Each method's entry has a `refusal`: None, or why it cannot run."""
    base = Options().replace(**rpa_options(args) | changes)
    summary = InputSummary.of(Inspection.of(job.reference, base.frozen, base.root), base)
    context = Context(processes, budget_for(base.max_memory, job.reference.max_memory, processes))
    shape, held, plans = summary.shape, resident() + RESERVE, []
    for method in methods:
        options, refusal = base.replace(method=method), None
        plan = summary.plan(options, processes.size, processes.threads())
        try:
            check_method_applies(options, is_open_shell(shape))
            check_fits(plan, options, context)
        except InputError as error:
            refusal = str(error)
        plans.append(
            {
                "method": method,
                "states": plan.states,
                "least_memory_mb": math.ceil((held + plan.least) / 0.98 / MB),
                "full_speed_memory_mb": math.ceil((held + plan.in_memory) / 0.98 / MB),
                "most_scratch_mb": math.ceil(plan.spillable / MB),
                "refusal": refusal,
            }
        )
    sizes = {
        "basis": shape.nao,
        "auxiliary": summary.naux,
        "frozen": shape.nfrozen,
        "core": shape.ncore[0],
    }
    sizes |= {"active": shape.nactive, "virtual": shape.nvirtual[0], "ranks": processes.size}
    return {"reference": shape.kind, "sizes": sizes, "auxbasis": summary.auxbasis, "plans": plans}


def refuse_if_none_can_run(outlook: dict[str, Any]) -> None:
    if all(plan["refusal"] for plan in outlook["plans"]):
        raise InputError(outlook["plans"][0]["refusal"])


def describe(outlook: dict[str, Any]) -> str:
    header = (
        "method",
        "largest block",
        "least memory",
        "at full speed",
        "scratch at most",
        "can run",
    )
    keys = ("least_memory_mb", "full_speed_memory_mb", "most_scratch_mb")
    rows = [
        (
            p["method"],
            str(p["states"]),
            *(f"{p[key]} MB" for key in keys),
            "no" if p["refusal"] else "yes",
        )
        for p in outlook["plans"]
    ]
    sizes = ", ".join(f"{name} {count}" for name, count in outlook["sizes"].items())
    lines = [
        f"{outlook['reference']}: {sizes}",
        f"Integrals: {report.describe_auxbasis(outlook['auxbasis'])}",
    ]
    return "\n".join(
        [
            *lines,
            report.table(header, rows),
            "Memory is for each rank, and leaves out the reference calculation.",
        ]
    )
