"""Make and converge the CAS object that the flags describe."""

from __future__ import annotations

import re
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import mcscf, symm
from pyscf.fci import spin_op
from pyscf.lib.exceptions import PointGroupSymmetryError, WfnSymmetryError
from pyscf.mcscf import avas

from lsrpa.cli.molecule import irrep_name
from lsrpa.errors import InputError

#: The CI vector of a larger space would not fit on any one machine.
MAX_ACTIVE = 20


def check_flags(args: Namespace, has_space: bool) -> None:
    needs = {
        "active": (args.cas and not args.avas, "--cas, without --avas"),
        "active_irreps": (
            args.cas and args.symmetry and not (args.active or args.avas),
            "--cas and --symmetry, without --active or --avas",
        ),
        "core_irreps": (args.active_irreps, "--active-irreps"),
        "state_irrep": (has_space and args.symmetry, "an active space and --symmetry"),
        "casci": (has_space, "--cas or --avas"),
        "states": (has_space, "--cas or --avas"),
        "root": (args.states, "an active space and --states"),
    }
    for name, (satisfied, what) in needs.items():
        if getattr(args, name) and not satisfied:
            raise InputError(f"--{name.replace('_', '-')} needs {what}.")
    states = args.states or 1
    if (args.root is None and states > 1) or (args.root or 0) >= states:
        raise InputError(
            f"Choose one of the --states ({states}) with --root, from 0 to {states - 1}."
        )


def make_cas(mf: Any, size: Sequence[int], args: Namespace, casci: bool = False) -> Any:
    """An object that has not been run, with its spin fixed. `size` is (electrons, orbitals)."""
    mol, (nelec, norb) = mf.mol, size
    ncore, odd = divmod(mol.nelectron - nelec, 2)
    if not 0 < norb <= MAX_ACTIVE:
        raise InputError(f"An active space has from 1 to {MAX_ACTIVE} orbitals, not {norb}.")
    if odd or ncore < 0 or not mol.spin <= nelec <= 2 * norb - mol.spin or ncore + norb > mol.nao:
        raise InputError(
            f"CAS({nelec},{norb}) does not fit {mol.nelectron} electrons with spin {mol.spin} in "
            f"{mol.nao} orbitals. --cas takes the electrons first, and the rest must pair up."
        )
    mc = (mcscf.CASCI if casci or args.casci else mcscf.CASSCF)(mf, norb, nelec)
    mc.fix_spin_(ss=mol.spin * (mol.spin + 2) / 4)
    mc.fcisolver.conv_tol, mc.fcisolver.max_cycle, mc.chkfile = 1e-11, 300, None
    if args.state_irrep:
        mc.fcisolver.wfnsym = irrep_name(
            mol, args.state_irrep, symm.param.IRREP_ID_TABLE.get(mol.groupname, ())
        )
    if casci or args.casci:
        mc.fcisolver.nroots = args.states or 1
        return mc
    mc.conv_tol, mc.max_cycle_macro = 1e-9, args.max_cycle or 100
    return mc.state_average_([1 / args.states] * args.states) if (args.states or 1) > 1 else mc


def avas_size(mol: Any, args: Namespace) -> tuple[int, int]:
    """A guess made without orbitals: one for each matching atomic orbital, about half filled."""
    minimal = mol.copy()
    minimal.atom, minimal.unit, minimal.symmetry, minimal.verbose = mol._atom, "bohr", False, 0
    minimal.build(dump_input=False, parse_arg=False, basis="minao")
    try:
        norb = len(minimal.search_ao_label(args.avas))
    except re.error:
        norb = 0
    if norb == 0:
        raise InputError(
            f'--avas {args.avas} matches no atomic orbital. Use labels such as "C 2pz" or "Fe 3d".'
        )
    return max(mol.spin, min(norb - (mol.nelectron - norb) % 2, mol.nelectron)), norb


def _core_irreps(mc: Any, active: dict[str, int]) -> dict[str, int]:
    """The occupied orbitals that remain when the active space takes the highest of its irreps."""
    mf, room = mc._scf, Counter(active)
    names = dict(zip(mf.mol.irrep_id, mf.mol.irrep_name, strict=True))
    occupied = np.flatnonzero(mf.mo_occ)
    order = occupied[np.lexsort((-mf.mo_energy[occupied], mf.mo_occ[occupied]))]
    labels = [names[irrep] for irrep in mf.get_orbsym()[order]]
    core = Counter(labels)
    for name in labels:
        if room[name] and core.total() > mc.ncore:
            room[name] -= 1
            core[name] -= 1
    return dict(core)


def choose_orbitals(mf: Any, args: Namespace) -> tuple[Any, np.ndarray]:
    """The CAS object for a converged SCF object, and its starting orbitals."""
    if args.avas:
        norb, nelec, start = avas.avas(mf, args.avas, openshell_option=3 if mf.mol.spin else 2)
        if args.cas not in (None, (nelec, norb)):
            raise InputError(
                f"--avas selects CAS({nelec},{norb}). Leave --cas out, or change the labels."
            )
        return make_cas(mf, (int(nelec), int(norb)), args), start
    mc, start = make_cas(mf, args.cas, args), mf.mo_coeff
    if args.active:
        if (
            len(set(args.active)) != len(args.active)
            or len(args.active) != mc.ncas
            or max(args.active) >= start.shape[1]
        ):
            raise InputError(
                f"--active must list {mc.ncas} different orbitals from 0 to {start.shape[1] - 1}."
            )
        start = mc.sort_mo(args.active, start, base=0)
    if args.active_irreps:
        active, core = (
            counts and {irrep_name(mf.mol, name): n for name, n in counts.items()}
            for counts in (args.active_irreps, args.core_irreps)
        )
        if sum(active.values()) != mc.ncas:
            raise InputError(f"--active-irreps must add up to the {mc.ncas} orbitals of --cas.")
        try:
            start = mcscf.sort_mo_by_irrep(mc, start, active, core or _core_irreps(mc, active))
        except (ValueError, RuntimeError, AssertionError, IndexError) as error:
            raise InputError(
                f"The irreps do not fit these orbitals ({error}). Check the counts."
            ) from error
    return mc, start


def run_cas(mc: Any, start: np.ndarray) -> None:
    try:
        mc.kernel(start)
    except WfnSymmetryError as error:
        raise InputError(
            f"The active space holds no state of that irrep ({error}). Check --state-irrep."
        ) from error
    except PointGroupSymmetryError as error:
        raise InputError(
            f"The orbitals do not have the symmetry {mc.mol.groupname} ({error}). Check --spin, or "
            "use an abelian subgroup: --symmetry D2h or --symmetry C2v."
        ) from error


def check_spin(mc: Any, root: int | None) -> None:
    """The spin penalty is finite, so a state of higher spin can still come out lowest."""
    ci = mc.ci[root or 0] if isinstance(mc.ci, list | tuple) else mc.ci
    found = spin_op.spin_square0(np.asarray(ci), mc.ncas, mc.nelecas)[1] - 1
    if abs(found - mc.mol.spin) > 0.1:
        raise InputError(
            f"The CAS state has spin {found:.1f}, not {mc.mol.spin}. Set --spin to that, "
            "or choose another active space."
        )
