"""The command's flags. Importing this loads no numerical library."""

from __future__ import annotations

import argparse
import difflib
from pathlib import Path
from typing import Any, NoReturn

from lsrpa._version import __version__
from lsrpa.cli import values
from lsrpa.driver.options import HIGHEST_ORDER, STUDY_SIZES, STUDY_TOL, Options
from lsrpa.errors import InputError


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


#: Flags that define the reference: (flag, how to parse it, help).
MOLECULE_FLAGS: list[tuple[str, dict[str, Any], str]] = [
    ("--basis", values.BASIS, "for XYZ input; by element: cc-pvdz,Fe:def2-tzvp"),
    ("--ecp", values.BASIS, "effective core potential; a basis that is made for one brings it"),
    ("--charge", {"type": int, "metavar": "N"}, "default 0"),
    ("--spin", values.whole("The spin", 0), "2S, the number of unpaired electrons; default 0"),
    (
        "--unit",
        {"choices": ("angstrom", "bohr"), "type": str.lower},
        "of XYZ input; default angstrom",
    ),
    ("--ghost", values.INDICES, "atoms, counted from 1, that keep only their basis functions"),
    ("--cartesian", values.SWITCH, "Cartesian basis functions"),
    (
        "--symmetry",
        {"nargs": "?", "const": True, "metavar": "GROUP"},
        "use the point group, or this subgroup",
    ),
    (
        "--irrep-nelec",
        {
            "type": values.checked(values.occupations, "counts such as A1:6,B1:1+0"),
            "metavar": "IRREP:N,...",
        },
        "with --symmetry: the SCF electrons of these irreps, or alpha+beta: A1:6,B1:1+0",
    ),
    ("--xc", {"metavar": "NAME"}, "Kohn-Sham orbitals from this functional; default Hartree-Fock"),
    ("--restricted", values.SWITCH, "ROHF or ROKS for an open shell, in place of UHF or UKS"),
    ("--unrestricted", values.SWITCH, "UHF or UKS for a closed shell"),
    ("--stability", values.SWITCH, "follow SCF instabilities downhill"),
    ("--x2c", values.SWITCH, "scalar-relativistic X2C Hamiltonian"),
    (
        "--df-reference",
        values.SWITCH,
        "density-fit the reference too: much faster for large molecules",
    ),
    (
        "--max-cycle",
        values.whole("The number of cycles", 1),
        "SCF and CASSCF iterations; default 100",
    ),
]
ACTIVE_FLAGS: list[tuple[str, dict[str, Any], str]] = [
    (
        "--cas",
        {"type": values.checked(values.two, "two integers such as 6,6"), "metavar": "NELEC,NORB"},
        "CASSCF reference",
    ),
    (
        "--avas",
        {"nargs": "+", "action": "extend", "metavar": "LABEL"},
        'CASSCF on the orbitals of this character: "C 2pz"',
    ),
    ("--active", values.INDICES, "with --cas: the active SCF orbitals, counted from 0"),
    ("--active-irreps", values.IRREPS, "with --cas and --symmetry: active orbitals of each irrep"),
    ("--core-irreps", values.IRREPS, "with --active-irreps: core orbitals of each irrep"),
    ("--state-irrep", {"metavar": "IRREP"}, "with --symmetry: the irrep of the CAS state"),
    ("--casci", values.SWITCH, "do not optimise the orbitals"),
    (
        "--states",
        values.whole("The number of states", 1, 100),
        "average over N states; choose one with --root",
    ),
]
_RPA_FLAGS: list[tuple[str, dict[str, Any], str]] = [
    ("--integrals", values.one_of("integrals"), "default df"),
    ("--auxbasis", values.BASIS, "default: the RI set of the basis"),
    (
        "--frozen",
        {
            "type": values.checked(values.frozen, "a count, a list such as 0,1,5-8, or auto"),
            "metavar": "N|LIST|auto",
        },
        "orbitals left uncorrelated; a list counts from 0",
    ),
    (
        "--fno",
        {"type": float, "metavar": "X"},
        "rpax, pprpa, sosex: drop natural virtuals occupied less than X",
    ),
    ("--root", values.whole("The root", 0), "the CAS state, counted from 0"),
    ("--allow-unconverged", values.SWITCH, "use a reference that did not converge"),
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
    rpa.add_argument("--method", **values.one_of("method"), **several, help="default drpa")
    rpa.add_argument(
        "--tol",
        type=float,
        default=tol,
        metavar="EH",
        help=f"numerical error allowed; default {tol:g}",
    )
    if name in ("energy", "scan"):
        rpa.add_argument("--solver", **values.one_of("solver"), help="default frequency")
    if name != "converge":
        rpa.add_argument("--grid", **values.one_of("grid"), help="default minimax")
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
        **values.whole("The order", 2, HIGHEST_ORDER),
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
        **values.INDICES,
        help=f"default {','.join(map(str, STUDY_SIZES))}",
    )
    own.add_argument(
        "--grid", dest="grids", nargs="+", **values.one_of("grid"), help="default both"
    )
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
    length = values.checked(values.length, "a length of 0.05 or more")
    own.add_argument(
        "--bond",
        type=values.checked(values.two, "two atoms such as 1,2"),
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
