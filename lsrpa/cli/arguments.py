"""The command's flags. Importing this loads no numerical library."""

from __future__ import annotations

import argparse
import difflib
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from lsrpa._version import __version__
from lsrpa.errors import InputError
from lsrpa.options import CHOICES, HIGHEST_ORDER, STUDY_SIZES, STUDY_TOL, Options, choice, integer


class Parser(argparse.ArgumentParser):
    """Errors are one line, and a misspelt flag gets the nearest valid one."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(allow_abbrev=False, **kwargs)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, extra = super().parse_known_args(args, namespace)
        if extra:
            nearest = difflib.get_close_matches(
                extra[0].split("=")[0], self._option_string_actions, n=1
            )
            self.error(
                f"Unknown argument {extra[0]!r}"
                + (f" (did you mean {nearest[0]}?)" if nearest else "")
            )
        return parsed, extra


def _checked(convert: Callable[[str], Any], expected: str = "") -> Callable[[str], Any]:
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


def _two(text: str) -> tuple[int, int]:
    first, second = map(int, text.split(","))
    return first, second


def _irreps(text: str) -> dict[str, int]:
    pairs = (re.split("[:=]", part) for part in text.split(","))
    return {name.strip(): integer("A count", int(count), 0) for name, count in pairs}


def _occupations(text: str) -> dict[str, list[int]]:
    """Alpha and beta electrons by irrep. One number is their sum."""
    occupations = {}
    for name, counts in (re.split("[:=]", part) for part in text.split(",")):
        numbers = [integer("A count", int(count), 0) for count in counts.split("+")]
        alpha, beta = numbers if len(numbers) > 1 else ((numbers[0] + 1) // 2, numbers[0] // 2)
        occupations[name.strip()] = [alpha, beta]
    return occupations


def _frozen(text: str) -> Any:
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


def _length(text: str) -> float:
    if not 0.05 <= float(text) < math.inf:
        raise ValueError
    return float(text)


def _one_of(what: str) -> dict[str, Any]:
    return {
        "type": _checked(lambda text: choice(what, text)),
        "metavar": "{" + ",".join(CHOICES[what]) + "}",
    }


def _whole(what: str, lowest: int, highest: float = math.inf) -> dict[str, Any]:
    return {
        "type": _checked(lambda text: integer(what, int(text), lowest, highest), "an integer"),
        "metavar": "N",
    }


_INDICES = {"type": _checked(_indices, "a list such as 1,2,5-8"), "metavar": "LIST"}
_IRREPS = {"type": _checked(_irreps, "counts such as A1:2,B2:2"), "metavar": "IRREP:N,..."}
_BASIS = {
    "type": _checked(_basis, "a name from PySCF's library, or such as cc-pvdz,Fe:def2-tzvp"),
    "metavar": "NAME",
}
_SWITCH: dict[str, Any] = {"action": "store_true"}

#: Flags that define the reference: (flag, how to parse it, help).
MOLECULE_FLAGS: list[tuple[str, dict[str, Any], str]] = [
    ("--basis", _BASIS, "for XYZ input; by element: cc-pvdz,Fe:def2-tzvp"),
    ("--ecp", _BASIS, "effective core potential; a basis that is made for one brings it"),
    ("--charge", {"type": int, "metavar": "N"}, "default 0"),
    ("--spin", _whole("The spin", 0), "2S, the number of unpaired electrons; default 0"),
    (
        "--unit",
        {"choices": ("angstrom", "bohr"), "type": str.lower},
        "of XYZ input; default angstrom",
    ),
    ("--ghost", _INDICES, "atoms, counted from 1, that keep only their basis functions"),
    ("--cartesian", _SWITCH, "Cartesian basis functions"),
    (
        "--symmetry",
        {"nargs": "?", "const": True, "metavar": "GROUP"},
        "use the point group, or this subgroup",
    ),
    (
        "--irrep-nelec",
        {"type": _checked(_occupations, "counts such as A1:6,B1:1+0"), "metavar": "IRREP:N,..."},
        "with --symmetry: the SCF electrons of these irreps, or alpha+beta: A1:6,B1:1+0",
    ),
    ("--xc", {"metavar": "NAME"}, "Kohn-Sham orbitals from this functional; default Hartree-Fock"),
    ("--restricted", _SWITCH, "ROHF or ROKS for an open shell, in place of UHF or UKS"),
    ("--unrestricted", _SWITCH, "UHF or UKS for a closed shell"),
    ("--stability", _SWITCH, "follow SCF instabilities downhill"),
    ("--x2c", _SWITCH, "scalar-relativistic X2C Hamiltonian"),
    ("--df-reference", _SWITCH, "density-fit the reference too: much faster for large molecules"),
    ("--max-cycle", _whole("The number of cycles", 1), "SCF and CASSCF iterations; default 100"),
]
ACTIVE_FLAGS: list[tuple[str, dict[str, Any], str]] = [
    (
        "--cas",
        {"type": _checked(_two, "two integers such as 6,6"), "metavar": "NELEC,NORB"},
        "CASSCF reference",
    ),
    (
        "--avas",
        {"nargs": "+", "action": "extend", "metavar": "LABEL"},
        'CASSCF on the orbitals of this character: "C 2pz"',
    ),
    ("--active", _INDICES, "with --cas: the active SCF orbitals, counted from 0"),
    ("--active-irreps", _IRREPS, "with --cas and --symmetry: active orbitals of each irrep"),
    ("--core-irreps", _IRREPS, "with --active-irreps: core orbitals of each irrep"),
    ("--state-irrep", {"metavar": "IRREP"}, "with --symmetry: the irrep of the CAS state"),
    ("--casci", _SWITCH, "do not optimise the orbitals"),
    (
        "--states",
        _whole("The number of states", 1, 100),
        "average over N states; choose one with --root",
    ),
]
_RPA_FLAGS: list[tuple[str, dict[str, Any], str]] = [
    ("--integrals", _one_of("integrals"), "default df"),
    ("--auxbasis", _BASIS, "default: the RI set of the basis"),
    (
        "--frozen",
        {
            "type": _checked(_frozen, "a count, a list such as 0,1,5-8, or auto"),
            "metavar": "N|LIST|auto",
        },
        "orbitals left uncorrelated; a list counts from 0",
    ),
    (
        "--fno",
        {"type": float, "metavar": "X"},
        "rpax, pprpa, sosex: drop natural virtuals occupied less than X",
    ),
    ("--root", _whole("The root", 0), "the CAS state, counted from 0"),
    ("--allow-unconverged", _SWITCH, "use a reference that did not converge"),
    ("--max-memory", {"type": float, "metavar": "MB"}, "limit for the whole process"),
    ("--scratch", {"metavar": "FOLDER"}, "for what does not fit in memory"),
]


def reference_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The values of the flags that decide which reference is computed."""
    flags = [flag for flag, _, _ in MOLECULE_FLAGS + ACTIVE_FLAGS if flag != "--max-cycle"]
    return {flag: getattr(args, flag[2:].replace("-", "_")) or None for flag in flags}


def _command(commands: Any, name: str, summary: str, tol: float) -> tuple[Parser, Any]:
    """A subcommand with the shared flags, and its group of RPA flags."""
    parser = commands.add_parser(
        name,
        help=summary,
        description=summary[0].upper() + summary[1:] + ".",
        usage="%(prog)s FILE [flags]",
    )
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="XYZ, FCIDUMP, Molden or PySCF checkpoint file"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON document")
    parser.add_argument(
        "-v",
        "--verbose",
        nargs="?",
        type=int,
        const=4,
        metavar="LEVEL",
        help="log to standard error, at PySCF's levels",
    )
    parser.add_argument("--debug", action="store_true", help="show the traceback of an error")
    rpa = parser.add_argument_group("RPA")
    several = {} if name == "converge" else {"nargs": "+", "action": "extend"}
    rpa.add_argument("--method", **_one_of("method"), **several, help="default drpa")
    rpa.add_argument(
        "--tol",
        type=float,
        default=tol,
        metavar="EH",
        help=f"numerical error allowed; default {tol:g}",
    )
    if name in ("energy", "scan"):
        rpa.add_argument("--solver", **_one_of("solver"), help="default frequency")
    if name != "converge":
        rpa.add_argument("--grid", **_one_of("grid"), help="default minimax")
        rpa.add_argument("--npoints", type=int, metavar="N", help="default: as many as --tol needs")
    groups = (
        rpa,
        parser.add_argument_group("molecule and SCF"),
        parser.add_argument_group("active space"),
    )
    for group, flags in zip(groups, (_RPA_FLAGS, MOLECULE_FLAGS, ACTIVE_FLAGS), strict=True):
        for flag, parsing, description in flags:
            group.add_argument(flag, help=description, **parsing)
    return parser, parser.add_argument_group(name)


def build_parser() -> Parser:
    parser = Parser(
        prog="lsrpa",
        description="RPA correlation energies on single-reference and CASSCF wavefunctions.",
        epilog="Example: lsrpa energy water.xyz --basis cc-pvdz --cas 4,4 --method drpa pprpa",
    )
    parser.add_argument("--version", action="version", version=f"lsrpa {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    picture = {"type": Path, "metavar": "FILE"}

    _, own = _command(commands, "energy", "compute correlation energies", Options.tol)
    own.add_argument(
        "--orders",
        **_whole("The order", 2, HIGHEST_ORDER),
        help="also print the energies of orders 2 to N",
    )
    own.add_argument(
        "--dry-run", action="store_true", help="print sizes and memory, and run nothing"
    )
    own.add_argument(
        "--checkpoint", metavar="FILE", help="save each stage here, and continue from it"
    )
    own.add_argument("--mpi", action="store_true", help="share the work among the ranks of mpiexec")

    _command(commands, "validate", "compare the three solvers, and fail if they disagree", 1e-9)

    _, own = _command(
        commands, "converge", "study the error against the size of the grid", STUDY_TOL
    )
    own.add_argument(
        "--npoints",
        dest="sizes",
        nargs="+",
        **_INDICES,
        help=f"default {','.join(map(str, STUDY_SIZES))}",
    )
    own.add_argument("--grid", dest="grids", nargs="+", **_one_of("grid"), help="default both")
    own.add_argument(
        "--plasmon",
        action=argparse.BooleanOptionalAction,
        help="measure from the plasmon energy; default: if cheap",
    )
    own.add_argument("--csv", **picture, help="write the table")
    own.add_argument("--plot", **picture, help="draw the errors (.png, .svg or .pdf)")
    own.add_argument("--plot-integrand", **picture, help="draw the integrand with its grid points")

    _, own = _command(
        commands,
        "scan",
        "compute a curve over a bond length, or over the frames of an XYZ file",
        Options.tol,
    )
    length = _checked(_length, "a length of 0.05 or more")
    own.add_argument(
        "--bond",
        type=_checked(_two, "two atoms such as 1,2"),
        metavar="I,J",
        help="atoms counted from 1; J moves, with its side of the bond",
    )
    own.add_argument(
        "--range",
        nargs=3,
        type=length,
        metavar=("FIRST", "LAST", "POINTS"),
        help="evenly spaced lengths",
    )
    own.add_argument(
        "--lengths", nargs="+", type=length, metavar="R", help="these lengths, in this order"
    )
    own.add_argument("--output", **picture, help="where points are saved; default NAME.scan.json")
    own.add_argument("--csv", **picture, help="write the table")
    own.add_argument("--plot", **picture, help="draw the curves (.png, .svg or .pdf)")
    return parser
