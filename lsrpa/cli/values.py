"""From the text of a flag to its value. The capitals are keywords for `add_argument`."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lsrpa.driver.options import CHOICES, choice, integer
from lsrpa.errors import InputError


def checked(convert: Callable[[str], Any], expected: str = "") -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return convert(text)
        except ValueError as error:
            message = (
                str(error)
                if isinstance(error, InputError)
                else f"expected {expected}, not {text!r}"
            )
            raise argparse.ArgumentTypeError(message.rstrip(".")) from error

    return parse


def _indices(text: str) -> list[int]:
    indices: list[int] = []
    for part in re.split(r"[,\s]+", text.strip(", ")):
        bounds = [int(bound) for bound in part.split("-")]
        if len(bounds) > 2 or not bounds[0] <= bounds[-1] < 100_000:
            raise ValueError
        indices += range(bounds[0], bounds[-1] + 1)
    return indices


def two(text: str) -> tuple[int, int]:
    first, second = map(int, text.split(","))
    return first, second


def _irreps(text: str) -> dict[str, int]:
    pairs = (re.split("[:=]", part) for part in text.split(","))
    return {name.strip(): integer("A count", int(count), 0) for name, count in pairs}


def occupations(text: str) -> dict[str, list[int]]:
    """Alpha and beta electrons by irrep. One number is their sum."""
    table = {}
    for name, counts in (re.split("[:=]", part) for part in text.split(",")):
        numbers = [integer("A count", int(count), 0) for count in counts.split("+")]
        alpha, beta = numbers if len(numbers) > 1 else ((numbers[0] + 1) // 2, numbers[0] // 2)
        table[name.strip()] = [alpha, beta]
    return table


def frozen(text: str) -> Any:
    return text if text == "auto" else int(text) if text.isdigit() else _indices(text)


def _name(text: str) -> str:
    """PySCF would read anything else as a basis file, and evaluate parts of it."""
    if (
        not re.fullmatch(r"[\w+*(),.@ -]{1,60}", text, re.ASCII)
        or Path(text.split("@")[0].removeprefix("unc")).is_file()
    ):
        raise ValueError
    return text


def _basis(text: str) -> str | dict[str, str]:
    if ":" not in text:
        return _name(text)
    pairs = (part.rpartition(":") for part in re.split(r",(?![^(]*\))", text))
    return {
        "default"
        if element.strip().lower() in ("", "default")
        else element.strip().capitalize(): _name(name.strip())
        for element, _, name in pairs
    }


def length(text: str) -> float:
    if not 0.05 <= float(text) < math.inf:
        raise ValueError
    return float(text)


def one_of(what: str) -> dict[str, Any]:
    return {
        "type": checked(lambda text: choice(what, text)),
        "metavar": "{" + ",".join(CHOICES[what]) + "}",
    }


def whole(what: str, lowest: int, highest: float = math.inf) -> dict[str, Any]:
    return {
        "type": checked(lambda text: integer(what, int(text), lowest, highest), "an integer"),
        "metavar": "N",
    }


INDICES = {"type": checked(_indices, "a list such as 1,2,5-8"), "metavar": "LIST"}
IRREPS = {"type": checked(_irreps, "counts such as A1:2,B2:2"), "metavar": "IRREP:N,..."}
BASIS = {
    "type": checked(_basis, "a name from PySCF's library, or such as cc-pvdz,Fe:def2-tzvp"),
    "metavar": "NAME",
}
SWITCH: dict[str, Any] = {"action": "store_true"}
