"""Write tables and figures without ever replacing a file that lsrpa did not write."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from lsrpa.errors import InputError
from lsrpa.runtime.atomic import write_text

#: No table or figure of ours has more bytes, so a larger file need not be read.
_LARGEST_OUTPUT = 100_000_000


def _is_ours(path: Path, signature: str) -> bool:
    if not path.is_file() or path.stat().st_size >= _LARGEST_OUTPUT:
        return False
    return signature.encode() in path.read_bytes()


def check_writable(path: Path, signature: str) -> None:
    """Refuse, before any work, unless `path` is new or carries our `signature`."""
    if not path.parent.is_dir():
        raise InputError(f"The folder of {path} does not exist. Create it.")
    if path.exists() and not _is_ours(path, signature):
        raise InputError(
            f"{path} exists and is not such an lsrpa output. Choose another name, or delete it."
        )


def check_csv_path(path: Path, header: Sequence[str]) -> None:
    """Refuse, before any work, unless `path` is new or a table with this `header`."""
    check_writable(path, ",".join(header))


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table. Its cells are numbers and lsrpa's own words, never text from the user."""
    check_csv_path(path, header)
    buffer = io.StringIO()
    csv.writer(buffer).writerows([header, *rows])
    write_text(path, buffer.getvalue())
