"""The errors and warnings that lsrpa raises."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class LsrpaError(Exception):
    """Base of every error that lsrpa raises on purpose."""


class InputError(LsrpaError, ValueError):
    """The input cannot be used, or the run cannot fit. The message names the remedy."""


class ResourceError(InputError):
    """The run does not fit in the memory or the scratch space that it may use."""


class UnconvergedError(InputError):
    """The reference did not converge."""


class InstabilityError(LsrpaError):
    """The RPA problem has imaginary roots, so the method defines no energy for this reference."""


class StorageError(LsrpaError):
    """A file could not be written. What was saved before is intact."""


class LsrpaWarning(UserWarning):
    """The energy is returned, but something about it needs the user's attention."""


def unknown_name(what: str, name: object, valid: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest valid one."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(names)}.")
