"""From parsed flags to the arguments of the Python functions."""

from __future__ import annotations

import dataclasses
from argparse import Namespace
from typing import Any

from lsrpa.driver.options import NAMES
from lsrpa.errors import option
from lsrpa.setup.specs import CAS, SCF, Molecule, Setup, basis_names

#: PySCF's level for errors alone. Any level above 0 gives a terminal its progress bars.
_PROGRESS_ONLY = 1


def _spec(kind: Any, args: Namespace) -> Any:
    """Each field of a specification is named like its flag's value."""
    return kind(**{field.name: getattr(args, field.name) for field in dataclasses.fields(kind)})


def setup_of(args: Namespace) -> Setup:
    """The reference that the flags describe."""
    return Setup(_spec(Molecule, args), _spec(SCF, args), _spec(CAS, args))


def methods_of(args: Namespace) -> Any:
    """The name, or the names, that --method gives."""
    return args.method or "drpa"


def options_of(args: Namespace) -> dict[str, Any]:
    """The flags that were given and are options of `RPA`, but for the method."""
    given = {name: getattr(args, name, None) for name in NAMES if name != "method"}
    options = {name: value for name, value in given.items() if value is not None}
    if "auxbasis" in options:
        options["auxbasis"] = basis_names(option("auxbasis"), options["auxbasis"])
    return {"verbose": _PROGRESS_ONLY} | options
