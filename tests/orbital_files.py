"""Write orbitals as other programs do, and find the energy that such a file must give."""

import math
import warnings

import numpy as np
import pytest
from pyscf import ao2mo, gto
from pyscf.tools import molden

from tests.commands import lsrpa

EXACT = ("--integrals", "exact", "--tol", "1e-8", "--json")
CARTESIANS = {
    2: "xx yy zz xy xz yz",
    3: "xxx yyy zzz xyy xxy xxz xzz yzz yyz xyz",
}


def plasmon(mf):
    """The dRPA total energy of a closed-shell Hartree-Fock object, by the dense formula."""
    filled = mf.mo_occ > 0
    occupied, virtual = mf.mo_coeff[:, filled], mf.mo_coeff[:, ~filled]
    gaps = (mf.mo_energy[~filled] - mf.mo_energy[filled, None]).ravel()
    source = mf._eri if mf.mol.natm == 0 else mf.mol
    coulomb = ao2mo.general(source, (occupied, virtual, occupied, virtual), compact=False)
    squares = np.linalg.eigvalsh(np.diag(gaps**2) + 4 * np.sqrt(np.outer(gaps, gaps)) * coulomb)
    return mf.e_tot + (np.sqrt(squares).sum() - gaps.sum() - 2 * coulomb.trace()) / 2


def assert_gives(expected, path, *flags, within=1e-7):
    output = lsrpa("energy", path, *flags, *EXACT)
    assert output.result["e_tot"] == pytest.approx(expected, abs=within)
    return output


def refusal(path, *flags):
    output = lsrpa("energy", path, *flags)
    assert output.code == 2, output.out + output.err
    return output.err


def as_cartesian(mol, coeff):
    cartesian = mol.copy()
    cartesian.cart = True
    return cartesian.build(), mol.cart2sph_coeff() @ coeff


def double_factorial(n):
    return math.prod(range(n, 0, -2))


def shells_of(mol):
    for shell in range(mol.nbas):
        for contraction in mol.bas_ctr_coeff(shell).T:
            yield mol.bas_atom(shell), mol.bas_angular(shell), mol.bas_exp(shell), contraction


def listed_coefficients(mol, coeff, divisor=lambda name: 1):
    """Over normalised functions in Molden's order, each divided by `divisor("xy")` or so."""
    names = []
    for _, degree, _, _ in shells_of(mol):
        if mol.cart and degree > 1:
            names += CARTESIANS[degree].split()
        else:
            names += [f"{degree},{(k + 1) // 2}" for k in range(2 * degree + 1)]  # l and |m|
    normalised = np.sqrt(mol.intor("int1e_ovlp").diagonal())[:, None] * coeff
    return normalised[molden.order_ao_index(mol)] / np.array([*map(divisor, names)])[:, None]


def atoms_section(mol, label="{symbol}", unit="AU"):
    lines = [f"[Atoms] {unit}"]
    for k, position in enumerate(mol.atom_coords("Angstrom" if "Angs" in unit else "Bohr")):
        name = label.format(symbol=mol.atom_pure_symbol(k), number=k + 1)
        lines.append(f"{name} {k + 1} {mol.atom_charge(k)} " + " ".join(map(str, position)))
    return "\n".join(lines) + "\n"


def basis_section(mol, scale="1.00", primitive_factor=lambda degree, exponent: 1):
    lines = ["[GTO]"]
    for atom in range(mol.natm):
        lines.append(f"{atom + 1} {'0' if scale else ''}")
        for _, degree, exponents, contraction in (s for s in shells_of(mol) if s[0] == atom):
            lines.append(f" {'spdfg'[degree]} {len(exponents)} {scale}")
            for exponent, weight in zip(exponents, contraction, strict=True):
                lines.append(f"  {exponent} {weight * primitive_factor(degree, exponent)}")
        lines.append("")
    return "\n".join(lines) + "\n"


def orbital_entries(listed, energies, occupations, spin="Alpha", sparse=False):
    lines = []
    for column, energy, occupation in zip(listed.T, energies, occupations, strict=False):
        lines += ["Sym= 1a", f"Ene= {energy:.4f}", f"Spin= {spin}", f"Occup= {occupation:.5f}"]
        for index, value in enumerate(column, start=1):
            if abs(value) > 1e-10 or not sparse:
                lines.append(f"{index:4} {value:.10f}")
    return "\n".join(lines) + "\n"


def molden_text(mol, coeff, energies, occupations, divisor=lambda name: 1, **basis_options):
    return (
        "[Molden Format]\n"
        + atoms_section(mol)
        + basis_section(mol, **basis_options)
        + ("" if mol.cart else "[5D]\n[7F]\n[9G]\n")
        + "[MO]\n"
        + orbital_entries(listed_coefficients(mol, coeff, divisor), energies, occupations)
    )


def orca_primitive_factor(degree, exponent):
    """The norm of x, xy or xyz times the Gaussian."""
    return (2 * exponent / np.pi) ** 0.75 * (4 * exponent) ** (degree / 2)


def orca_sign(name):
    return -1 if name.endswith((",3", ",4")) else 1


def through_iodata(mf, path, fmt):
    """qc-iodata's own conversion of PySCF's Molden file."""
    import iodata

    molden.from_scf(mf, f"{path}.molden")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        iodata.dump_one(iodata.load_one(f"{path}.molden"), str(path), fmt=fmt, allow_changes=True)
    return path


def mkl_text(mf):
    """With ORCA's primitives and signs."""
    mol = mf.mol
    lines = ["$MKL", "$CHAR_MULT", f"{mol.charge} 1", "$END", "", "$COORD"]
    for charge, position in zip(mol.atom_charges(), mol.atom_coords("Angstrom"), strict=True):
        lines.append(f"{charge} " + " ".join(map(str, position)))
    lines += ["$END", "", "$BASIS"]
    previous = 0
    for atom, degree, exponents, contraction in shells_of(mol):
        lines += ["$$"] * (atom - previous) + [f" {2 * degree + 1} {'SPDF'[degree]} 1.0"]
        weights = contraction * orca_primitive_factor(degree, exponents)
        lines += [f"  {a} {c}" for a, c in zip(exponents, weights, strict=True)]
        previous = atom
    lines += ["", "$END", "", "$COEFF_ALPHA"]
    table = np.vstack([mf.mo_energy, listed_coefficients(mol, mf.mo_coeff, orca_sign)])
    for start in range(0, mol.nao, 5):
        block = table[:, start : start + 5]
        lines.append(" a1g" * block.shape[1])
        lines += [" ".join(f"{value:.10f}" for value in row) for row in block]
    lines += [" $END", "", "$OCC_ALPHA", " ".join(map(str, mf.mo_occ)), " $END"]
    return "\n".join(lines) + "\n"


def mwfn_text(mf):
    mol = mf.mol
    atoms, degrees, exponents, contractions = zip(*shells_of(mol), strict=True)
    nprimitives = sum(map(len, exponents))
    lines = ["# Generated by Multiwfn", "Wfntype= 0", "Charge= 0.0", f"Naelec= {mol.nelec[0]}"]
    lines += [f"Nbelec= {mol.nelec[1]}", f"E_tot= {mf.e_tot}", "VT_ratio= 2.0", ""]
    lines += ["# Atom information", f"Ncenter= {mol.natm}", "$Centers"]
    for k, position in enumerate(mol.atom_coords("Angstrom")):
        charge = gto.charge(mol.atom_symbol(k))
        lines.append(f" {k + 1} {mol.atom_symbol(k)} {charge} {charge}.0 {_row(position)}")
    lines += ["", "# Basis function information", f"Nbasis= {mol.nao}", f"Nindbasis= {mol.nao}"]
    lines += [f"Nprims= {nprimitives}", f"Nshell= {len(atoms)}", f"Nprimshell= {nprimitives}"]
    lines += ["$Shell types", _row(-degree if degree > 1 else degree for degree in degrees)]
    lines += ["$Shell centers", _row(atom + 1 for atom in atoms)]
    lines += ["$Shell contraction degrees", _row(map(len, exponents))]
    lines += ["$Primitive exponents", _row(np.concatenate(exponents))]
    lines += ["$Contraction coefficients", _row(np.concatenate(contractions))]
    for k, column in enumerate(listed_coefficients(mol, mf.mo_coeff).T):
        lines += ["", f"Index= {k + 1}", "Type= 0", f"Energy= {mf.mo_energy[k]}"]
        lines += [f"Occ= {mf.mo_occ[k]}", "Sym= ?", "$Coeff", _row(column)]
    return "\n".join(lines) + "\n"


def _row(values):
    return " " + " ".join(map(str, values))
