"""From an input file and the flags to a converged PySCF reference."""

from __future__ import annotations

import hashlib
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

from lsrpa.cli import active_space, molecule, stored_orbitals
from lsrpa.cli.arguments import reference_settings
from lsrpa.cli.scf import converge_scf, from_hamiltonian, make_scf, wants_cas
from lsrpa.driver.options import NAMES, Options
from lsrpa.errors import InputError, LsrpaWarning
from lsrpa.io.fcidump import Hamiltonian
from lsrpa.io.inputs import Input
from lsrpa.io.wavefunction import Wavefunction
from lsrpa.reference.objects import check_finished
from lsrpa.runtime.checkpoint import Checkpoint
from lsrpa.runtime.memory import MB, resident
from lsrpa.setup.following import run_cas_from

Arrays = dict[str, np.ndarray]
_NOT_FOR_ORBITALS = ("unit", "ghost", "cartesian", "stability", "irrep_nelec")
_NOT_FOR_TABLES = (
    "basis",
    "ecp",
    "unit",
    "ghost",
    "cartesian",
    "symmetry",
    "xc",
    "x2c",
    "df_reference",
    "avas",
)


def rpa_options(args: Namespace) -> dict[str, Any]:
    """The flags that are options of `RPA`, but for the method. Only a log is ever printed."""
    given = {name: getattr(args, name, None) for name in NAMES if name != "method"}
    options = {name: value for name, value in given.items() if value is not None}
    return options | {
        "verbose": args.verbose if (args.verbose or 0) > 3 else 2 * (args.verbose != 0)
    }


def methods_of(args: Namespace) -> list[str]:
    """The methods asked for, each once. Their options are checked before any work."""
    asked = args.method or ["drpa"]
    methods = list(dict.fromkeys([asked] if isinstance(asked, str) else asked))
    for method in methods:
        Options().replace(method=method, **rpa_options(args)).check_together()
    return methods


def _refuse_flags(args: Namespace, names: tuple[str, ...], kind: str) -> None:
    for name in names:
        if getattr(args, name):
            raise InputError(f"--{name.replace('_', '-')} does not apply to {kind}. Leave it out.")


class Job:
    """`mf` and `mc` are made at once, so that sizes are known; `run` converges them."""

    def __init__(self, data: Input, args: Namespace) -> None:
        self._data, self._args, self.mc = data, args, None
        if isinstance(data, Hamiltonian):
            _refuse_flags(args, _NOT_FOR_TABLES, "an FCIDUMP file, which has no atoms or basis")
            self.mf = from_hamiltonian(data, args)
        elif isinstance(data, Wavefunction):
            _refuse_flags(args, _NOT_FOR_ORBITALS, "a file of orbitals")
            if args.basis and not data.core_electrons:
                warnings.warn(
                    f"--basis is ignored: {args.file} has its own.", LsrpaWarning, stacklevel=2
                )
            self.mf, self.mc = stored_orbitals.make_objects(data, args)
        elif len(data) > 1:
            raise InputError(
                f"{args.file} has {len(data)} frames. Use `lsrpa scan`, or keep one frame."
            )
        else:
            self.mf = make_scf(molecule.from_geometry(data[0], args), args)
        self._has_cas_orbitals = self.mc is not None
        active_space.check_flags(args, self._has_cas_orbitals or wants_cas(args))
        if wants_cas(args) and not self._has_cas_orbitals:
            guess = active_space.avas_size(self.mf.mol, args) if args.avas else ()
            self.mc = active_space.make_cas(self.mf, args.cas or guess, args)

    @property
    def reference(self) -> Any:
        return self.mc or self.mf

    def run(self, carried: Arrays | None = None) -> None:
        """`carried` is the `solution` of a nearby geometry, to start from."""
        args, mf = self._args, self.mf
        if isinstance(self._data, Wavefunction):
            stored_orbitals.adopt(self._data, mf, self.mc if self._has_cas_orbitals else None, args)
        else:
            start = mf.make_rdm1(carried["scf_coeff"], carried["scf_occ"]) if carried else None
            converge_scf(mf, args, None if start is None else np.asarray(start))
        if self.mc is not None and not self._has_cas_orbitals:
            if args.casci:  # CASSCF moves on from the SCF orbitals, converged or not
                check_finished(mf, args.allow_unconverged)
            if carried:
                self.mc = active_space.make_cas(mf, carried["cas_size"].astype(int).tolist(), args)
                if jump := run_cas_from(self.mc, carried["cas_coeff"]):
                    warnings.warn(jump, LsrpaWarning, stacklevel=2)
            else:
                self.mc, start = active_space.choose_orbitals(mf, args)
                active_space.run_cas(self.mc, start)
        check_finished(self.reference, args.allow_unconverged)
        if self.mc is not None:
            active_space.check_spin(self.mc, args.root)
        if args.max_memory and resident() > args.max_memory * MB / 2 and mf.mol.natm:
            mf._eri = None  # make room; the Fock matrix can be built without them
            if hasattr(mf, "with_df"):
                mf.with_df.reset()

    def solution(self) -> Arrays:
        mf, mc = self.mf, self.mc
        arrays = {
            "scf_coeff": mf.mo_coeff,
            "scf_occ": mf.mo_occ,
            "scf_energies": mf.mo_energy,
            "scf_total": mf.e_tot,
        }
        arrays["converged"] = np.all(self.reference.converged)
        if mc is not None:
            arrays |= {"cas_coeff": mc.mo_coeff, "cas_size": (sum(mc.nelecas), mc.ncas)}
            arrays |= {"cas_ci": mc.ci, "cas_totals": getattr(mc, "e_states", mc.e_tot)}
        return {
            name: np.array(value, dtype=float)
            for name, value in arrays.items()
            if value is not None
        }

    def _restore(self, saved: Arrays) -> None:
        mf = self.mf
        mf.mo_coeff, mf.mo_occ, mf.mo_energy = (
            saved["scf_coeff"],
            saved.get("scf_occ"),
            saved.get("scf_energies"),
        )
        mf.e_tot = float(saved["scf_total"])
        if self.mc is not None:
            size = saved["cas_size"].astype(int).tolist()
            self.mc = mc = active_space.make_cas(mf, size, self._args, casci=self._has_cas_orbitals)
            several = saved["cas_totals"].size > 1
            mc.mo_coeff, mc.ci = (
                saved["cas_coeff"],
                list(saved["cas_ci"]) if several else saved["cas_ci"],
            )
            mc.e_tot = mc.fcisolver.__dict__["e_states"] = saved["cas_totals"][()]
        self.reference.converged = bool(saved["converged"])

    def run_or_restore(self) -> bool:
        """With --checkpoint, the reference is the first stage. Returns whether it was restored."""
        if not getattr(self._args, "checkpoint", None):
            self.run()
            return False
        checkpoint = Checkpoint(self._args.checkpoint)
        if checkpoint.input_of("reference") and "orbitals" not in checkpoint:
            raise checkpoint.refuse("was written from Python, not by this command")
        with self._args.file.open("rb") as file:
            content = hashlib.file_digest(file, "sha256").hexdigest()
        checkpoint.claim("command", {"the input file": content} | reference_settings(self._args))
        if "orbitals" in checkpoint:
            self._restore(checkpoint.load("orbitals", Arrays))
            return True
        self.run()
        checkpoint.save("orbitals", self.solution())
        return False
