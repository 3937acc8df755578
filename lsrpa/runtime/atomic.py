"""Replace a file so that a kill or a full disk leaves either the old one or the new one."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from lsrpa.errors import StorageError


def _remove_abandoned_drafts(path: Path) -> None:
    for draft in path.parent.glob(f".{glob.escape(path.name)}.*.lsrpa-draft"):
        owner = draft.name.split(".")[-2]
        if owner.isdigit() and not psutil.pid_exists(int(owner)):
            draft.unlink(missing_ok=True)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft path beside `path`; once the block ends well, the draft takes its place."""
    path = path.resolve()  # through a link, so that the link survives
    draft = path.with_name(f".{path.name}.{os.getpid()}.lsrpa-draft")
    try:
        _remove_abandoned_drafts(path)
        yield draft
        with draft.open("rb") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise StorageError(
            f"Cannot write {path}: {cause}. What it held before is intact. "
            "Free some space or choose another path, then run again."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")
