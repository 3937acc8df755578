"""RPA correlation energies on PySCF references, by integration over imaginary frequency."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from lsrpa._version import __version__
from lsrpa.errors import InputError, InstabilityError, LsrpaError, LsrpaWarning, StorageError
from lsrpa.result import Result

if TYPE_CHECKING:
    from lsrpa.io.plots import plot_integrand
    from lsrpa.workflows.convergence import converge
    from lsrpa.workflows.rpa import RPA

#: These load PySCF and Numba, which `lsrpa --help` must not wait for.
_LAZY = {
    "RPA": "lsrpa.workflows.rpa",
    "converge": "lsrpa.workflows.convergence",
    "plot_integrand": "lsrpa.io.plots",
}

__all__ = [
    "RPA",
    "InputError",
    "InstabilityError",
    "LsrpaError",
    "LsrpaWarning",
    "Result",
    "StorageError",
    "__version__",
    "converge",
    "plot_integrand",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'lsrpa' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return __all__
