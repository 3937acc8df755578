"""The charge, spin and unit that the comment line of an XYZ file states."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

from lsrpa.io import text
from lsrpa.io.geometries import model
from lsrpa.io.geometries.model import Geometry

#: Two bare integers beyond these are more likely a step and a frame than a charge and a spin.
_LARGEST_BARE_CHARGE = 6
_LARGEST_BARE_MULTIPLICITY = 11

_CHARGE_KEYS = ("charge", "chrg", "total_charge", "net_charge", "molecular_charge")
_MULTIPLICITY_KEYS = (
    "multiplicity",
    "mult",
    "multi",
    "spin_multiplicity",
    "molecular_multiplicity",
    "2s+1",
)
_UNPAIRED_KEYS = ("unpaired", "uhf", "2s")
_ALL_KEYS = "|".join(map(re.escape, (*_CHARGE_KEYS, *_MULTIPLICITY_KEYS, *_UNPAIRED_KEYS, "spin")))
_VALUE = r"[+-]?\d{1,6}(?:\.\d{0,20})?(?:e[+-]?\d{1,3})?"
#: charge=-1, charge: -1, charge="-1", charge 2+ and charge -1. A list, "0.4 -0.4", is no match.
_KEY_AND_VALUE = re.compile(
    rf"""
    (?<![\w:+-]) (?P<key> {_ALL_KEYS} ) "? (?P<separator> \s{{0,9}} [=:] \s{{0,9}} | \s{{1,9}} )
    (?P<quote> ["']? ) (?P<value> \d{{1,2}} [+-] | {_VALUE} ) (?P=quote) (?! [\w/+-] | \.\d )
    """,
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)
_BARE_PAIR = re.compile(r"([+-]?\d{1,2})[\s,;]+(\d{1,2})[,;]*", re.ASCII)
#: A statement about the coordinates. "R = 2.1 bohr" and "Eh/bohr" are not.
_UNIT = re.compile(
    r"""
    (?: \A | \( | \b units? \s{0,9} [=:\s] \s{0,9} "? | (?<!\d\s) \b in \s )
    (?P<unit> bohr | angstrom ) s? (?: \s{0,9} (?: \Z | [,;.)"] ) | \s{1,9} \w{1,40} = )
    """,
    re.IGNORECASE | re.VERBOSE,
)
_LATTICE = re.compile(r"\blattice\s*=", re.IGNORECASE)
_NOT_PERIODIC = re.compile(r'pbc="?F\w* F\w* F', re.IGNORECASE)
_SPIN_WORD = re.compile(r"\b(triplet|quartet|quintet|sextet|septet)\b", re.IGNORECASE)
_UNPAIRED_OF_WORD = {"triplet": 2, "quartet": 3, "quintet": 4, "sextet": 5, "septet": 6}


def _stated_numbers(comment: str) -> tuple[dict[str, float], bool]:
    """The value of each key, and whether any key stood in prose, without = or a colon."""
    numbers = {}
    in_prose = False
    for match in _KEY_AND_VALUE.finditer(comment):
        value = match["value"]
        if value[-1] in "+-":
            value = value[-1] + value[:-1]
        key = match["key"].lower()
        is_prose = match["separator"].isspace()
        if is_prose and key in _UNPAIRED_KEYS:
            continue  # "UHF 6.31" names a method
        numbers[key] = float(value)
        in_prose = in_prose or is_prose
    return numbers, in_prose


def _first_whole(numbers: dict[str, float], keys: tuple[str, ...]) -> int | None:
    for key in keys:
        if key in numbers and numbers[key].is_integer():
            return int(numbers[key])
    return None


def _unpaired_from_spin_key(value: float, electrons: int) -> int | None:
    """Programs mean 2S, 2S + 1 or S by "spin". The electrons allow only one of the first two."""
    if not value.is_integer():
        return int(2 * value) if (2 * value).is_integer() else None
    if (electrons + int(value)) % 2 == 0:
        return int(value)
    return int(value) - 1


def _from_keys(geometry: Geometry, comment: str) -> Geometry:
    numbers, is_guess = _stated_numbers(comment)
    charge = _first_whole(numbers, _CHARGE_KEYS)
    multiplicity = _first_whole(numbers, _MULTIPLICITY_KEYS)
    spin = _first_whole(numbers, _UNPAIRED_KEYS) if multiplicity is None else multiplicity - 1
    if is_guess and not (charge or spin):
        is_guess = False  # the default, so nothing can go wrong
    if spin is None and "spin" in numbers:
        spin = _unpaired_from_spin_key(numbers["spin"], model.protons(geometry) - (charge or 0))
        is_guess = is_guess or numbers["spin"] != 0
    if spin is not None and spin < 0:
        spin = None
    guess = f"the comment {text.quoted(comment)}" if is_guess else None
    return replace(geometry, charge=charge, spin=spin, guessed_from=guess)


def _from_bare_pair(geometry: Geometry, charge: int, multiplicity: int) -> Geometry:
    """Gaussian's "0 3", which is believed only if the molecule can have such a state."""
    spin = multiplicity - 1
    electrons = model.protons(geometry) - charge
    plausible = abs(charge) <= _LARGEST_BARE_CHARGE and multiplicity <= _LARGEST_BARE_MULTIPLICITY
    possible = electrons > 0 and 0 <= spin <= electrons and (electrons + spin) % 2 == 0
    if not (plausible and possible):
        return geometry
    guess = f"the comment '{charge} {multiplicity}'" if charge or spin else None
    return replace(geometry, charge=charge, spin=spin, guessed_from=guess)


def with_statements(path: Path, geometry: Geometry, comment: str) -> Geometry:
    """The geometry, with the charge, spin, unit and cautions that its comment line gives."""
    content = comment.strip()
    pair = _BARE_PAIR.fullmatch(content)
    if pair:
        geometry = _from_bare_pair(geometry, int(pair[1]), int(pair[2]))
    else:
        geometry = _from_keys(geometry, content)

    word = _SPIN_WORD.search(content)
    if word and geometry.spin is None:
        geometry = replace(geometry, hinted_spin=_UNPAIRED_OF_WORD[word[1].lower()])
    unit = _UNIT.search(content)
    if unit:
        geometry = replace(geometry, unit=model.BOHR if unit["unit"][0] in "bB" else model.ANGSTROM)
    if _LATTICE.search(content) and not _NOT_PERIODIC.search(content):
        geometry = replace(geometry, cautions=(model.lattice_caution(path),))
    return geometry
