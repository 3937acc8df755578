"""Results as text for people."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from lsrpa.driver.forecast import Forecast
from lsrpa.methods.registry import METHODS
from lsrpa.result import Result

_PART_NAMES = {
    "triplet": "triplet (counts 3 times)",
    "e2a": "E(2),a (subtracted)",
    "rpax_ii": "RPAx-II, for comparison",
    "fno_correction": "of which FNO scaling",
}


def title(result: Result) -> str:
    """The method as the paper names it, such as "MR-dRPA"."""
    prefix = "MR-" if result.sizes["active"] else "SR-"
    return prefix + METHODS[result.method].label


def describe_auxbasis(names: Mapping[str, str] | None) -> str:
    """The integrals in words, from the auxiliary set's name by atom, or None for exact ones."""
    if names is None:
        return "exact (Cholesky)"
    elements: dict[str, list[str]] = {}
    for label, name in names.items():
        elements.setdefault(name, []).append(label.rstrip("0123456789"))
    sets = [f"{name} on {' '.join(dict.fromkeys(users))}" for name, users in elements.items()]
    return "fitted, " + "; ".join(sets)


def line(name: str, value: str) -> str:
    """One line of a summary."""
    return f"  {name:<27}{value}"


def energy_line(name: str, energy: float) -> str:
    """One line of a summary, for an energy in Eh."""
    return line(name, f"{energy:17.10f} Eh")


def _describe_solver(result: Result) -> str:
    words = [result.settings["solver"]]
    if result.grid:
        words.append(f"{len(result.grid)} {result.grid.kind} points")
    words.append(f"{result.timings['total']:.2f} s")
    return ", ".join(words)


def summary(result: Result) -> str:
    """What was computed, and the energies."""
    lines = [
        f"{title(result)} on {result.reference}",
        line("integrals", describe_auxbasis(result.settings["auxbasis"])),
        line("solver", _describe_solver(result)),
    ]
    if result.restored:
        lines.append(line("from the checkpoint", ", ".join(result.restored)))
    lines.append(energy_line("E(reference)", result.e_ref))
    lines.append(energy_line("E(correlation)", result.e_corr))
    for name, energy in result.parts.items():
        lines.append(energy_line(f"  {_PART_NAMES.get(name, name)}", energy))
    lines.append(energy_line("E(total)", result.e_tot))
    lines.append(line("numerical error below", f"{result.e_error:17.1e} Eh"))
    return "\n".join(lines)


def describe_forecast(forecast: Forecast) -> str:
    """The sizes and the memory plans of a dry run."""
    header = (
        "method",
        "largest block",
        "least memory",
        "at full speed",
        "scratch at most",
        "can run",
    )
    rows = [
        (
            plan.method,
            str(plan.states),
            f"{plan.least_memory_mb} MB",
            f"{plan.full_speed_memory_mb} MB",
            f"{plan.most_scratch_mb} MB",
            "no" if plan.refusal else "yes",
        )
        for plan in forecast.plans
    ]
    sizes = ", ".join(f"{name} {count}" for name, count in forecast.sizes.items())
    lines = [
        f"{forecast.reference}: {sizes}",
        f"Integrals: {describe_auxbasis(forecast.auxbasis)}",
        table(header, rows),
        "Memory is for each rank, and leaves out the reference calculation.",
    ]
    return "\n".join(lines)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Cells in aligned columns: the first to the left, the others to the right."""
    first_width, *widths = (max(map(len, column)) for column in zip(header, *rows, strict=True))
    lines = []
    for first, *others in (header, *rows):
        cells = [first.ljust(first_width), *map(str.rjust, others, widths)]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)
