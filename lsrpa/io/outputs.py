"""Write tables and figures without ever replacing a file that lsrpa did not write."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from lsrpa.errors import InputError
from lsrpa.runtime.atomic import write_text


def check_writable(path: Path, signature: str) -> None:
    """Refuse, before any work, unless `path` is new or carries our `signature`."""
    if not path.parent.is_dir():
        raise InputError(f"The folder of {path} does not exist. Create it.")
    if path.exists():
        ours = (
            path.is_file() and path.stat().st_size < 1e8 and signature.encode() in path.read_bytes()
        )
        if not ours:
            raise InputError(
                f"{path} exists and is not such an lsrpa output. Choose another name, or delete it."
            )


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Cells are numbers and lsrpa's own words, never text from the user."""
    check_writable(path, ",".join(header))
    buffer = io.StringIO()
    csv.writer(buffer).writerows([header, *rows])
    write_text(path, buffer.getvalue())
