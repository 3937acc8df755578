"""One chiral radical cation, hydrogen peroxide, in every geometry format."""

import numpy as np

BOHR = 0.52917721092
SYMBOLS = ("O", "O", "H", "H")
R_OO, R_OH, ANGLE, DIHEDRAL = 1.45, 0.97, 100.0, 115.0


def _hydrogen(azimuth, height):
    radius = R_OH * np.sin(np.radians(ANGLE))
    return [radius * np.cos(np.radians(azimuth)), radius * np.sin(np.radians(azimuth)), height]


# Seen along +z, the far hydrogen is turned clockwise from the near one: a positive dihedral angle.
_OVERHANG = -R_OH * np.cos(np.radians(ANGLE))
COORDS = np.array(
    [[0, 0, 0], [0, 0, R_OO], _hydrogen(0, -_OVERHANG), _hydrogen(DIHEDRAL, R_OO + _OVERHANG)]
)


def atoms(template, scale=1.0):
    return "".join(
        template.format(n=n, s=symbol, x=x, y=y, z=z) + "\n"
        for n, (symbol, (x, y, z)) in enumerate(zip(SYMBOLS, COORDS * scale, strict=True), start=1)
    )


CARTESIAN = atoms("{s} {x:.8f} {y:.8f} {z:.8f}")
IN_BOHR = atoms("{s} {x:.8f} {y:.8f} {z:.8f}", 1 / BOHR)
INTERNAL = "O\nO 1 1.45\nH 1 0.97 2 100.0\nH 2 0.97 1 100.0 3 115.0\n"
WITH_VARIABLES = "O1\nO2 O1 roo\nH3 O1 ROH O2 a\nH4 O2 roh O1 a H3 -d 0\n"
VARIABLES = "roo = 1.45\nroh 0.97\na=100.\nd -115.0\n"
WITH_DUMMY = "O\nO 1 1.45\nX 1 1.0 2 90.0\nH 1 0.97 2 100.0 3 15.0\nH 2 0.97 1 100.0 3 100.0\n"
ROUTE = "%chk=job.chk\n! a remark\n#p uhf/sto-3g\n\nperoxide\n\n1 2\n"
PDB_ATOMS = atoms(
    "HETATM{n:5d}  {s}{n}  PEO A   1    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           {s}"
).replace("O\n", "O1+\n", 1)
SDF_ATOMS = atoms("{x:10.4f}{y:10.4f}{z:10.4f} {s}   0  0  0  0  0  0")
SDF_BONDS = "  1  2  1  0\n  1  3  1  0\n  2  4  1  0\n"
MOL2_ATOMS = atoms("{n} {s}{n} {x:.4f} {y:.4f} {z:.4f} {s} 1 PEO 0.2500").replace(" O ", " O.3 ")

#: name: (content, unit, charge, spin)
SAMPLES = {
    "xyz": ("4\ncharge=1 mult=2 units=bohr\n" + IN_BOHR, "bohr", 1, 1),
    "gaussian": (ROUTE + CARTESIAN + "\n1 2 1.0 3 1.0\n2 4 1.0\n3\n4\n\n", "angstrom", 1, 1),
    "gaussian in bohr": (ROUTE.replace("#p", "#p units=(au,deg)") + IN_BOHR, "bohr", 1, 1),
    "gaussian with marks": (
        ROUTE.replace("1 2", "1,2 1,2 0,1")
        + atoms("{s}-{s}X--0.4(Fragment=1,Iso=2) -1 {x:.8f} {y:.8f} {z:.8f} H")
        + "\nB 1 2 F\nD 3 1 2 4 S 9 10.0\n",
        "angstrom",
        1,
        1,
    ),
    "gaussian variables": (ROUTE + WITH_VARIABLES + "\n" + VARIABLES + "\n", "angstrom", 1, 1),
    "gaussian heading": (ROUTE + WITH_VARIABLES + " Variables:\n" + VARIABLES, "angstrom", 1, 1),
    "gaussian commas": (ROUTE + INTERNAL.replace(" ", ","), "angstrom", 1, 1),
    "orca": (
        f"# a remark\n! UHF STO-3G\n%scf maxiter 9 end\n* xyz 1 2\n{CARTESIAN}*\n",
        "angstrom",
        1,
        1,
    ),
    "orca in bohr": (f"! UHF Bohrs\n*xyz 1 2 # cation\n{IN_BOHR}*", "bohr", 1, 1),
    "orca gzmt": (f"! UHF\n* gzmt 1 2\n{INTERNAL}*\n", "angstrom", 1, 1),
    "orca int": (
        "! UHF\n* int 1 2\nO(1) 0 0 0 0.0 0.0 0.0\nO(1) 1 0 0 1.45 0.0 0.0\n"
        "H 1 2 0 0.97 100.0 0.0 M = 2.014\nH 2 1 3 0.97 100.0 115.0\n*\n",
        "angstrom",
        1,
        1,
    ),
    "z-matrix": (INTERNAL, None, None, None),
    "z-matrix variables": ("1 2\n" + WITH_VARIABLES + "\n" + VARIABLES, None, 1, 1),
    "z-matrix dummy": (WITH_DUMMY, None, None, None),
    "pdb": ("COMPND    peroxide\n" + PDB_ATOMS + "END\n", "angstrom", 1, None),
    "mol2": (
        "@<TRIPOS>MOLECULE\nperoxide\n4 0\nSMALL\nUSER_CHARGES\n\n@<TRIPOS>ATOM\n" + MOL2_ATOMS,
        "angstrom",
        1,
        None,
    ),
    "sdf": (
        "784\n\n\n  4  3  0  0  0  0  0  0  0  0999 V2000\n"
        + SDF_ATOMS
        + SDF_BONDS
        + "M  CHG  1   1   1\nM  RAD  1   1   2\nM  END\n> <ID>\n784\n\n$$$$\n",
        "angstrom",
        1,
        1,
    ),
    "sdf V3000": (
        "[peroxide]\n\n\n  0  0  0     0  0            999 V3000\nM  V30 BEGIN CTAB\n"
        "M  V30 COUNTS 4 3 0 0 0\nM  V30 BEGIN ATOM\n"
        + atoms("M  V30 {n} {s} {x:.6f} {y:.6f} {z:.6f} 0").replace(
            " 0\n", " 0 CH-\nM  V30 G=1 RAD=2\n", 1
        )
        + "M  V30 END ATOM\nM  V30 BEGIN BOND\nM  V30 1 1 1 2\nM  V30 2 1 1 3\nM  V30 3 1 2 4\n"
        "M  V30 END BOND\nM  V30 END CTAB\nM  END\n",
        "angstrom",
        1,
        1,
    ),
    "coord": (
        "$coord\n"
        + atoms("{x:.8f} {y:.8f} {z:.8f} {s} f", 1 / BOHR).lower()
        + "$eht charge=1 unpaired=1\n$end\n",
        "bohr",
        1,
        1,
    ),
    "coord angs": (
        "$coord angs\n" + atoms("{x:.8f} {y:.8f} {z:.8f} {s}") + "$end\n",
        "angstrom",
        None,
        None,
    ),
}
TEXTS = {name: sample[0] for name, sample in SAMPLES.items()}
