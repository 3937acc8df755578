"""Replace a file so that a kill or a full disk leaves either the old one or the new one."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from lsrpa.errors import StorageError

#: A draft is named ``.<the file's name>.<the writer's process id>.lsrpa-draft``.
_DRAFT_SUFFIX = "lsrpa-draft"


def _remove_abandoned_drafts(path: Path) -> None:
    """Remove the drafts of `path` whose writers were killed."""
    for draft in path.parent.glob(f".{glob.escape(path.name)}.*.{_DRAFT_SUFFIX}"):
        writer = draft.name.split(".")[-2]
        if writer.isdigit() and not psutil.pid_exists(int(writer)):
            draft.unlink(missing_ok=True)


@contextmanager
def reporting_write_errors(path: Path) -> Iterator[None]:
    """Turn a system error in a block that writes `path` safely into a `StorageError`."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise StorageError(
            f"Cannot write {path}: {cause}. What it held before is intact. "
            "Free some space or choose another path, then run again."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft path beside `path`; once the block ends well, the draft takes its place.

    Raises:
        StorageError: The draft cannot be written or moved. `path` is then as it was.
    """
    path = path.resolve()  # through a link, so that the link survives
    draft = path.with_name(f".{path.name}.{os.getpid()}.{_DRAFT_SUFFIX}")
    try:
        with reporting_write_errors(path):
            _remove_abandoned_drafts(path)
            yield draft
            with draft.open("rb") as written:
                os.fsync(written.fileno())
            draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Replace `path` with `text`, in UTF-8 and with its line ends as they are."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")
