"""The options of a calculation, and their checks. Importing this loads no numerical library."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from lsrpa.errors import InputError, unknown_name


@dataclass(frozen=True)
class Method:
    label: str
    channel: str  # a key of `engine.CHANNELS`
    within_active: bool = True  # whether states within the active space take part
    amplification: float = 1.5  # usual effect of soft modes on an error in the spectra


METHODS = {
    "drpa": Method("dRPA", "direct"),
    "drpa-e": Method("dRPA-e", "direct", within_active=False, amplification=1.0),
    "rpax": Method("RPAx", "exchange", amplification=4.0),
    "rpax-e": Method("RPAx-e", "exchange", within_active=False, amplification=4.0),
    "pprpa": Method("ppRPA", "ladder"),
    "sosex": Method("SOSEX", "screened exchange"),
}
CHOICES = {
    "method": tuple(METHODS),
    "solver": ("frequency", "plasmon", "riccati"),
    "grid": ("minimax", "gauss-legendre"),
    "integrals": ("df", "exact"),
}
LARGEST_GRID, HIGHEST_ORDER = 2000, 20
#: Defaults of a convergence study.
STUDY_SIZES, STUDY_TOL = (4, 6, 8, 12, 16, 24, 32), 1e-8


def choice(what: str, value: Any) -> str:
    name = value.lower() if isinstance(value, str) else None
    if name is None or name not in CHOICES[what]:
        raise unknown_name(what, value, CHOICES[what])
    return name


def integer(what: str, value: Any, lowest: float, highest: float = math.inf) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not lowest <= int(value) <= highest
    ):
        limits = f"from {lowest} to {highest}" if highest < math.inf else f"of {lowest} or more"
        raise InputError(f"{what} must be an integer {limits}, not {value!r}.")
    return int(value)


def _positive(what: str, value: Any, zero_too: bool = False) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < number < math.inf or (zero_too and number == 0)):
        raise InputError(f"{what} must be a positive number, not {value!r}.")
    return number


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _frozen(value: Any) -> Any:
    """None, "auto", a count, a tuple of orbitals, or one such tuple for each spin."""
    if isinstance(value, str):
        if value.lower() != "auto":
            raise InputError(
                f'frozen must be a count, a list of orbitals or "auto", not {value!r}.'
            )
        return "auto"
    if not _is_list(value):
        return integer("frozen", value, 0)
    items = list(value)
    by_spin = len(items) == 2 and all(map(_is_list, items))
    lists = tuple(
        tuple(integer("Each frozen orbital", index, -(10**6), 10**6) for index in part)
        for part in (items if by_spin else [items])
    )
    return lists if by_spin else lists[0]


def _path(what: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f"{what} must be a path, not {value!r}.")
    return os.fsdecode(value)


def _flag(what: str, value: Any) -> bool:
    if not isinstance(value, bool | Integral):
        raise InputError(f"{what} must be True or False, not {value!r}.")
    return bool(value)


def _auxbasis(value: Any) -> Any:
    if not isinstance(value, str | dict | list | tuple):
        raise InputError(f"auxbasis must be a name, or a basis as PySCF takes it, not {value!r}.")
    return value


_OPTIONAL_CHECKS: dict[str, Any] = {
    "npoints": lambda value: integer("npoints", value, 1, LARGEST_GRID),
    "auxbasis": _auxbasis,
    "frozen": _frozen,
    "fno": lambda value: _positive("fno", value, zero_too=True),
    "root": lambda value: integer("root", value, 0),
    "max_memory": lambda value: _positive("max_memory", value),
    "scratch": lambda value: _path("scratch", value),
    "checkpoint": lambda value: _path("checkpoint", value),
    "verbose": lambda value: integer("verbose", value, 0),
}


@dataclass(frozen=True)
class Options:
    """See `RPA` for the meaning of each."""

    method: str = "drpa"
    solver: str = "frequency"
    grid: str = "minimax"
    npoints: int | None = None
    tol: float = 1e-6
    integrals: str = "df"
    auxbasis: Any = None
    frozen: Any = None
    fno: float | None = None
    root: int | None = None
    allow_unconverged: bool = False
    max_memory: float | None = None
    scratch: str | None = None
    checkpoint: str | None = None
    verbose: int | None = None

    def replace(self, **changes: Any) -> Options:
        """A copy with some options changed. Each is checked, and put in its standard form."""
        checked: dict[str, Any] = {}
        for name, value in changes.items():
            if name in CHOICES:
                checked[name] = choice(name, value)
            elif name in _OPTIONAL_CHECKS:
                checked[name] = None if value is None else _OPTIONAL_CHECKS[name](value)
            elif name in ("tol", "allow_unconverged"):
                checked[name] = (_positive if name == "tol" else _flag)(name, value)
            else:
                raise unknown_name("option", name, NAMES)
        return dataclasses.replace(self, **checked)

    def check_together(self) -> None:
        """Refuse options that contradict each other."""
        if self.fno is not None and METHODS[self.method].channel == "direct":
            raise InputError(
                f"fno does not apply to {self.method}: finding natural virtuals costs more than "
                "dRPA itself. Leave fno out, or use it with rpax, pprpa or sosex."
            )
        if self.auxbasis is not None and self.integrals == "exact":
            raise InputError(
                'Exact integrals use no auxbasis. Leave it out, or use integrals="df".'
            )
        if self.scratch is not None and not (
            Path(self.scratch).is_dir() and os.access(self.scratch, os.W_OK)
        ):
            raise InputError(
                f"The scratch folder {self.scratch} is missing or read-only. Create it."
            )


NAMES = tuple(field.name for field in dataclasses.fields(Options))
