"""Make and converge the SCF object that the flags describe."""

from __future__ import annotations

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
from pyscf import df, gto, scf

from lsrpa.cli.molecule import irrep_name
from lsrpa.errors import InputError, LsrpaWarning
from lsrpa.io.fcidump import Hamiltonian


def wants_cas(args: Namespace) -> bool:
    return bool(args.cas or args.avas)


def _kohn_sham(mol: Any, xc: str, unrestricted: bool) -> Any:
    from pyscf import dft
    from pyscf.scf import dispersion

    try:
        dft.libxc.parse_xc(xc)
        correction = dispersion.parse_dft(xc)[2]
    except (KeyError, ValueError, IndexError, NotImplementedError) as error:
        raise InputError(
            f"PySCF has no functional {xc!r}. Try pbe, pbe0, b3lyp or tpss."
        ) from error
    if correction:
        raise InputError(
            f"{xc!r} has a dispersion correction, which changes no orbital and is no part of the "
            "RPA energy. Give the functional without it."
        )
    return (dft.UKS if unrestricted else dft.RKS)(mol, xc=xc)


def _fix_occupations(mf: Any, counts: dict[str, list[int]]) -> None:
    mol = mf.mol
    if not mol.symmetry or mol.groupname == "C1":
        raise InputError("--irrep-nelec needs --symmetry, and a molecule that has some.")
    wanted = {irrep_name(mol, name): tuple(pair) for name, pair in counts.items()}
    try:
        scf.hf_symm.check_irrep_nelec(mol, wanted, mol.nelec)
        unpaired = [alpha - beta for alpha, beta in wanted.values()]
        if isinstance(mf, scf.hf.RHF) and (min(unpaired) < 0 or sum(unpaired) > mol.spin):
            raise ValueError(f"restricted orbitals have only {mol.spin} unpaired electrons, alpha")
    except ValueError as error:
        cause = " ".join(str(error).split())
        raise InputError(f"--irrep-nelec does not fit ({cause}). Check it and --spin.") from error
    closed = isinstance(mf, scf.hf.RHF) and mol.spin == 0
    mf.irrep_nelec = {name: sum(pair) for name, pair in wanted.items()} if closed else wanted


def make_scf(mol: Any, args: Namespace, unrestricted: bool | None = None) -> Any:
    """An object that has not been run. Open shells are unrestricted, unless CAS is to follow."""
    if args.unrestricted and (args.restricted or wants_cas(args)):
        raise InputError("--unrestricted goes with neither --restricted nor an active space.")
    if unrestricted is None:
        unrestricted = args.unrestricted or (
            mol.spin > 0 and not (args.restricted or wants_cas(args))
        )
    if args.xc and args.xc.lower() != "hf":
        mf = _kohn_sham(mol, args.xc, unrestricted)
    else:
        mf = (scf.UHF if unrestricted else scf.RHF)(mol)
    if args.irrep_nelec:
        _fix_occupations(mf, args.irrep_nelec)
    if args.x2c:
        if mol.has_ecp():
            raise InputError(
                "--x2c needs an all-electron basis, but this one has a core potential."
            )
        mf = mf.sfx2c1e()
    if args.df_reference:
        quiet = mol.copy(deep=False)
        quiet.verbose = 0
        mf = mf.density_fit(df.make_auxbasis(quiet))
    mf.conv_tol, mf.conv_tol_grad, mf.max_cycle, mf.chkfile = (
        1e-10,
        3e-6,
        args.max_cycle or 100,
        None,
    )
    return mf


def from_hamiltonian(data: Hamiltonian, args: Namespace) -> Any:
    size, mol = len(data.h1), gto.M(verbose=0)
    spin = data.spin if args.spin is None else args.spin
    mol.nelectron, mol.spin = data.nelec - (args.charge or 0), spin
    if (mol.nelectron + spin) % 2 or not max(spin, 1) <= mol.nelectron <= 2 * size - spin:
        raise InputError(f"{mol.nelectron} electrons in {size} orbitals cannot have spin {spin}.")
    mol.nao, mol.incore_anyway, mol.verbose = size, True, args.verbose or 0
    mol.energy_nuc = lambda *_: data.constant
    mf = make_scf(mol, args)
    mf.get_hcore, mf.get_ovlp, mf._eri = lambda *_: data.h1, lambda *_: np.eye(size), data.eri
    return mf


def _run(mf: Any, start: np.ndarray | None, args: Namespace) -> None:
    """DIIS, then second-order steps if that fails and the user has set no limit on cycles."""
    mf.kernel(dm0=start) if mf.mol.nelectron > 1 else mf.kernel()
    if not mf.converged and not args.max_cycle:
        second = mf.newton()
        second.kernel(mf.mo_coeff, mf.mo_occ)
        for name in ("mo_coeff", "mo_occ", "mo_energy", "e_tot", "converged"):
            setattr(mf, name, getattr(second, name))


def _lowest_of_guesses(mf: Any, args: Namespace) -> None:
    """An FCIDUMP's orbitals may be in order of energy, in order of irrep, or sites of a model."""
    size, unrestricted = mf.mol.nao, isinstance(mf, scf.uhf.UHF)
    in_order = np.array([np.diag(np.arange(size) < n).astype(float) for n in mf.mol.nelec])
    # Mixing two orbitals lets a guess leave the irreps that it starts in.
    core = np.linalg.eigh(mf.get_hcore() + 1e-3)[1]
    solutions = []
    for start in (in_order, core @ in_order @ core.T):
        _run(mf, start if unrestricted or mf.mol.spin else start.sum(axis=0), args)
        solutions.append(
            {k: getattr(mf, k) for k in ("converged", "e_tot", "mo_coeff", "mo_occ", "mo_energy")}
        )
    first, second = solutions
    better = second["converged"] and (
        not first["converged"] or second["e_tot"] < first["e_tot"] - 1e-7
    )
    mf.__dict__.update(second if better else first)


def converge_scf(mf: Any, args: Namespace, start: np.ndarray | None = None) -> None:
    if mf.mol.natm:
        _run(mf, start, args)
    else:
        _lowest_of_guesses(mf, args)
    for _ in range(10 if args.stability and mf.mol.nelectron > 1 else 0):
        orbitals, _, stable, _ = mf.stability(return_status=True)
        if stable:
            break
        _run(mf, mf.make_rdm1(orbitals, mf.mo_occ), args)
    if args.unrestricted and not args.stability and abs(mf.spin_square()[0]) < 1e-6:
        message = "The SCF solution stayed restricted. --stability looks for one with broken spin."
        warnings.warn(message, LsrpaWarning, stacklevel=2)
