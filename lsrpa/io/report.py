"""Results as text for people."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from lsrpa.driver.options import METHODS
from lsrpa.result import Result

_PART_NAMES = {
    "singlet": "singlet",
    "triplet": "triplet (counts 3 times)",
    "e2a": "E(2),a (subtracted)",
    "rpax_ii": "RPAx-II, for comparison",
    "fno_correction": "of which FNO scaling",
}


def title(result: Result) -> str:
    return ("MR-" if result.sizes["active"] else "SR-") + METHODS[result.method].label


def describe_auxbasis(names: Mapping[str, str] | None) -> str:
    if names is None:
        return "exact (Cholesky)"
    atoms: dict[str, dict[str, None]] = {}
    for label, name in names.items():
        atoms.setdefault(name, {})[label.rstrip("0123456789")] = None
    return "fitted, " + "; ".join(f"{name} on {' '.join(labels)}" for name, labels in atoms.items())


def line(name: str, value: str) -> str:
    return f"  {name:<27}{value}"


def summary(result: Result) -> str:
    grid = f", {len(result.grid)} {result.grid.kind} points" if result.grid else ""
    rows = [
        ("integrals", describe_auxbasis(result.settings["auxbasis"])),
        ("solver", f"{result.settings['solver']}{grid}, {result.timings['total']:.2f} s"),
        ("E(reference)", f"{result.e_ref:17.10f} Eh"),
        ("E(correlation)", f"{result.e_corr:17.10f} Eh"),
        *((f"  {_PART_NAMES[name]}", f"{value:17.10f} Eh") for name, value in result.parts.items()),
        ("E(total)", f"{result.e_tot:17.10f} Eh"),
        ("numerical error below", f"{result.e_error:17.1e} Eh"),
    ]
    if result.restored:
        rows.insert(2, ("from the checkpoint", ", ".join(result.restored)))
    lines = (line(*row) for row in rows)
    return "\n".join([f"{title(result)} on {result.reference}", *lines])


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Columns aligned: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in (header, *rows)
    )
