"""Text files as people and programs save them: encodings, line ends and spellings of numbers."""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Iterator
from pathlib import Path

from lsrpa.errors import InputError

_LONGEST_LINE = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Typographic minus signs and spaces, in Unicode and as the single bytes of Windows code pages.
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\udc96", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\ufeff\u200b\x1a\udca0", " ")
)
_NUMBER = re.compile(
    r"([+-]?(?:\d+[.,]?\d*|[.,]\d+))(?:(?:[eEdD]|\*\^)([+-]?\d+)|([+-]\d{3}))?", re.ASCII
)


def checked_size(path: Path, limit: int) -> int:
    """Refuse at once what is not a readable file of at most `limit` bytes."""
    try:
        if not path.is_file():
            raise InputError(
                f"{path} {'is not a file' if path.exists() else 'does not exist'}. Check the path."
            )
        size = path.stat().st_size
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if size > limit:
        raise InputError(
            f"{path} has {size / 1e6:.0f} MB, above the limit of {limit / 1e6:.0f} MB for its "
            "format. Check that it is the right file, or split it."
        )
    if size == 0:
        raise InputError(f"{path} is empty.")
    return size


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"  # other bytes survive undecoded; they can only matter in comments


def lines(path: Path, limit: int) -> Iterator[str]:
    """The lines of a text file, without their ends, and with plain minus signs and spaces."""
    checked_size(path, limit)
    with path.open("rb") as raw:
        encoding = _encoding(raw.read(512))
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    try:
        with path.open(encoding=encoding, errors=errors) as file:
            while line := file.readline(_LONGEST_LINE):
                if "\0" in line or len(line) == _LONGEST_LINE:
                    raise InputError(f"{path} is not a text file. Check that it is the right file.")
                yield (
                    line if line.isascii() and "\x1a" not in line else line.translate(_PLAIN)
                ).rstrip("\n")
    except UnicodeError as error:
        raise InputError(f"{path} is not a text file. Save it as UTF-8.") from error


def number(token: str) -> float | None:
    """A finite number, also with a Fortran or Mathematica exponent or a decimal comma."""
    match = _NUMBER.fullmatch(token) if len(token) < 100 else None
    if match is None:
        return None
    value = float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    return value if math.isfinite(value) else None


def count(token: str) -> int | None:
    """A whole number of zero or more."""
    return int(token) if re.fullmatch(r"\+?\d{1,12}", token, re.ASCII) else None


def fault(path: Path, line: int, problem: str) -> InputError:
    return InputError(f"{path}, line {line}: {problem}")


def quoted(text: str) -> str:
    """A short excerpt that is safe to print."""
    return ascii(text.strip()[:40])
