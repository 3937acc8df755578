"""Run several methods on one reference, so that one's failure does not stop the others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from lsrpa.cli.console import in_flags
from lsrpa.driver.options import METHODS
from lsrpa.errors import InputError, InstabilityError
from lsrpa.result import Result
from lsrpa.workflows.rpa import RPA


@dataclass
class Outcome:
    method: str
    result: Result | None = None
    error: InputError | InstabilityError | None = None
    orders: dict[int, float] | None = None

    @property
    def status(self) -> str:
        if self.error is None:
            return "ok"
        return "unstable" if isinstance(self.error, InstabilityError) else "refused"


def run_methods(calc: RPA, methods: list[str], orders: int | None = None) -> Iterator[Outcome]:
    """Methods with exchange go first, because dRPA can use their integrals and not the reverse."""
    for method in sorted(methods, key=lambda name: METHODS[name].channel == "direct"):
        outcome = Outcome(method)
        try:
            outcome.result = calc.run(method=method).result
        except (InputError, InstabilityError) as error:
            outcome.error = error.with_traceback(None)  # the traceback would hold large arrays
        if orders and outcome.status != "refused":
            try:
                outcome.orders = calc.orders(orders)
            except (InputError, InstabilityError) as error:
                outcome.error = outcome.error or error.with_traceback(None)
        yield outcome


def as_json(outcomes: list[Outcome], methods: list[str]) -> dict[str, Any]:
    """`results` and `failures`, each in the order that the methods were asked for."""
    results, failures = [], []
    for outcome in sorted(outcomes, key=lambda o: methods.index(o.method)):
        extra = {"orders": outcome.orders} if outcome.orders else {}
        if outcome.result is not None:
            results.append(outcome.result.to_dict() | extra)
        if outcome.error is not None:
            message = in_flags(str(outcome.error))
            failures.append(
                {"method": outcome.method, "status": outcome.status, "message": message} | extra
            )
    return {"results": results, "failures": failures}
