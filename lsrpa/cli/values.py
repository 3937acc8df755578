"""From the text of a flag to its value.

The capitals, `one_of` and `whole` are keywords for `add_argument`. What the values must satisfy is
checked by the Python functions that get them.
"""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lsrpa.driver.options import CHOICES, choice, integer
from lsrpa.errors import InputError

Keywords = dict[str, Any]
#: Keeps a mistyped range from filling the memory.
_LARGEST_INDEX = 100_000


def _keywords(convert: Callable[[str], Any], expected: str, metavar: str) -> Keywords:
    """For a flag whose text goes through `convert`, which raises a ValueError at other text."""

    def parse(text: str) -> Any:
        try:
            return convert(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error).rstrip(".")) from error
        except ValueError as error:
            raise argparse.ArgumentTypeError(f"expected {expected}, not {text!r}") from error

    return {"type": parse, "metavar": metavar}


def _indices(text: str) -> list[int]:
    indices: list[int] = []
    for part in re.split(r"[,\s]+", text.strip(", ")):
        bounds = [int(bound) for bound in part.split("-")]
        if len(bounds) > 2 or not bounds[0] <= bounds[-1] < _LARGEST_INDEX:
            raise ValueError
        indices += range(bounds[0], bounds[-1] + 1)
    return indices


def _two(text: str) -> tuple[int, int]:
    first, second = map(int, text.split(","))
    return first, second


def _by_irrep(text: str) -> dict[str, str]:
    pairs = (re.split("[:=]", part) for part in text.split(","))
    return {name.strip(): value for name, value in pairs}


def _orbitals_by_irrep(text: str) -> dict[str, int]:
    return {name: int(count) for name, count in _by_irrep(text).items()}


def _electrons_by_irrep(text: str) -> dict[str, int | tuple[int, int]]:
    """Each is a total, or alpha+beta."""
    return {
        name: _two(counts.replace("+", ",")) if "+" in counts else int(counts)
        for name, counts in _by_irrep(text).items()
    }


def _frozen(text: str) -> str | int | list[int]:
    if text == "auto":
        return text
    return int(text) if text.isdigit() else _indices(text)


def _basis(text: str) -> str | dict[str, str]:
    """One name, or names by element. A comma in brackets is part of a name, as in 6-31g(d,p)."""
    if ":" not in text:
        return text
    names = {}
    for part in re.split(r",(?![^(]*\))", text):
        element, _, name = part.rpartition(":")
        names[element.strip() or "default"] = name.strip()
    return names


def one_of(what: str) -> Keywords:
    """For one of the `CHOICES` of the option `what`."""
    listed = "{" + ",".join(CHOICES[what]) + "}"
    return _keywords(lambda text: choice(what, text), listed, listed)


def whole(what: str, lowest: int, highest: float = math.inf) -> Keywords:
    """For an integer within limits. `what` names it in an error."""
    return _keywords(lambda text: integer(what, int(text), lowest, highest), "an integer", "N")


SWITCH: Keywords = {"action": "store_true"}
FILE: Keywords = {"type": Path, "metavar": "FILE"}
INDICES = _keywords(_indices, "a list such as 1,2,5-8", "LIST")
ACTIVE_SIZE = _keywords(_two, "two integers such as 6,6", "NELEC,NORB")
BOND = _keywords(_two, "two atoms such as 1,2", "I,J")
IRREPS = _keywords(_orbitals_by_irrep, "counts such as A1:2,B2:2", "IRREP:N,...")
OCCUPATIONS = _keywords(_electrons_by_irrep, "counts such as A1:6,B1:1+0", "IRREP:N,...")
FROZEN = _keywords(_frozen, "a count, a list such as 0,1,5-8, or auto", "N|LIST|auto")
BASIS = _keywords(_basis, "a name, or such as cc-pvdz,Fe:def2-tzvp", "NAME")
