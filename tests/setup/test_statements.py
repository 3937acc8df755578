"""Inputs that are legal, but may not be what was meant."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto

import lsrpa
from tests.commands import WATER_XYZ
from tests.commands import lsrpa as command
from tests.io import geometry_samples as samples

WATER_IN_BOHR = "O 0 0 0\nH 0 1.4307 1.1076\nH 0 -1.4307 1.1076\n"
OXYGEN = "2\n{}\nO 0 0 0\nO 0 0 1.208\n"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(content, *flags, verb="energy"):
    Path("input").write_text(content)
    return command(verb, "input", "--basis", "sto-3g", "--integrals", "exact", "--json", *flags)


def hartree_fock(atom, **options):
    return gto.M(atom=atom, basis="sto-3g", verbose=0, **options).HF().run(conv_tol=1e-10).e_tot


def warnings_of(content, **fields):
    Path("input").write_text(content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lsrpa.LsrpaWarning)
        lsrpa.dry_run(lsrpa.Setup(lsrpa.Molecule("input", "sto-3g", **fields)), integrals="exact")
    return [str(warning.message) for warning in caught if warning.category is lsrpa.LsrpaWarning]


@pytest.mark.parametrize("name", ["xyz", "gaussian in bohr", "orca int", "sdf V3000", "coord"])
def test_the_files_charge_spin_and_unit_are_used(name):
    result = run(samples.TEXTS[name]).result
    atom = list(zip(samples.SYMBOLS, samples.COORDS, strict=True))
    assert result["e_ref"] == pytest.approx(hartree_fock(atom, charge=1, spin=1), abs=1e-6)
    assert not [note for note in result["warnings"] if "input" in note]


def test_a_multiplicity_in_the_comment_is_used_and_said():
    result = run(OXYGEN.format("0 3")).result
    assert result["e_ref"] == pytest.approx(hartree_fock("O 0 0 0; O 0 0 1.208", spin=2), abs=1e-8)
    assert "charge 0 and spin 2 are used. Give --charge and --spin" in result["warnings"][0]
    assert warnings_of(OXYGEN.format("0 3"), charge=0, spin=2) == []


def test_a_flag_wins_over_the_file_with_a_warning():
    result = run(WATER_XYZ.replace("water", "charge=1 mult=2"), "--charge", 0).result
    assert result["e_ref"] == pytest.approx(hartree_fock(WATER_XYZ.split("water")[1]), abs=1e-8)
    assert result["warnings"] == ["--charge 0 is used, but input states charge 1."]


def test_bohr_read_as_angstrom_and_its_remedy():
    assert "--unit bohr" in run(WATER_IN_BOHR).result["warnings"][0]
    mended = run(WATER_IN_BOHR, "--unit", "bohr").result
    assert mended["e_ref"] == pytest.approx(hartree_fock(WATER_IN_BOHR, unit="bohr"), abs=1e-8)
    assert mended["warnings"] == []


@pytest.mark.parametrize(
    ("content", "fields", "expected"),
    [
        (WATER_XYZ, {"unit": "bohr"}, 'give unit="angstrom"'),
        ("H 0 0 0\nH 0 0 0.741\n", {"unit": "bohr"}, 'give unit="angstrom"'),
        ("N 0 0 0\nN 0 0 2.074\n", {}, 'Give unit="bohr"'),
        ("H 0 0 0\nF 0 0 0.092\n", {}, "much closer"),  # in nm
        ("3\nunits=bohr\n" + WATER_IN_BOHR, {"unit": "angstrom"}, "states unit bohr"),
        (OXYGEN.format("mult=3"), {"spin": 0}, "states spin 2 (multiplicity 3)"),
        (OXYGEN.format("triplet oxygen"), {}, "suggests spin 2"),
        (OXYGEN.format("charge=-2"), {"ghost": [2]}, "those of all its atoms"),
        (WATER_XYZ.replace("water", 'Lattice="9 0 0 0 9 0 0 0 9"'), {}, "lattice"),
    ],
)
def test_warned(content, fields, expected):
    (message,) = warnings_of(content, **fields)
    assert expected in message


@pytest.mark.parametrize(
    ("content", "fields"),
    [
        (WATER_XYZ.replace("water", "0 1"), {}),
        (WATER_IN_BOHR, {"unit": "angstrom"}),
        ("Ar 0 0 0\nAr 0 0 3.76\n", {}),
        ("F 0 0 0\nF 0 0 1.41\n", {}),
        ("Cr 0 0 0\nCr 0 0 3.17\n", {"unit": "bohr"}),
        ("H 0 0 0\nH 0 0 5\n", {}),
        ("Ne 0 0 0\n", {}),
        (OXYGEN.format("triplet oxygen"), {"spin": 2}),
        (OXYGEN.format("charge=-2"), {"ghost": [2], "charge": 0}),
    ],
)
def test_not_warned(content, fields):
    assert warnings_of(content, **fields) == []


def test_a_scan_keeps_the_files_state_and_unit():
    content = "2\ncharge=1 mult=2 unit=bohr\nLi 0 0 0\nH 0 0 4\n"
    flags = ("--bond", "1,2", "--lengths", 4.2)
    curve = run(content, *flags, verb="scan").json
    expected = hartree_fock("Li 0 0 0; H 0 0 4.2", unit="bohr", charge=1, spin=1)
    assert curve["points"][0]["results"][0]["e_ref"] == pytest.approx(expected, abs=1e-8)
    assert curve["settings"]["coordinate"] == "bond length (bohr)"
    changed = run(content.replace("charge=1", "charge=-1"), *flags, verb="scan")
    assert changed.code == 2
    assert "other settings (--charge)" in changed.err


def test_a_checkpoint_is_not_resumed_in_another_state():
    assert run(OXYGEN.format("mult=3"), "--checkpoint", "run.h5").code == 0
    assert "--spin" in run(OXYGEN.format("mult=3"), "--checkpoint", "run.h5", "--spin", 0).err


def test_frames_share_one_state():
    frame = "2\n{}\nLi 0 0 0\nH 0 0 {}\n"
    differing = frame.format("mult=3", 1.6) + frame.format("mult=1", 1.7)
    assert "differ in their spin" in run(differing, verb="scan").err
    curve = run(frame.format("mult=3", 1.6) + frame.format("", 1.7), verb="scan").json
    assert [point["results"][0]["reference"] for point in curve["points"]] == ["UHF", "UHF"]


def test_one_ordinary_frame_vouches_for_the_unit():
    curve = run("H 0 0 0\nH 0 0 1.4\n", "--bond", "1,2", "--lengths", 0.74, 1.4, verb="scan").json
    assert [point["warnings"] for point in curve["points"]] == [[], []]


def test_a_scans_warnings_reach_its_table_and_its_plot():
    name = "=a;@b$x$.xyz"
    Path(name).write_text('2\nLattice="9 0 0 0 9 0 0 0 9"\nH 0 0 0\nH 0 0 0.74\n')
    with pytest.warns(lsrpa.LsrpaWarning, match="lattice"):
        curve = lsrpa.scan(lsrpa.Setup(lsrpa.Molecule(name, "6-31g")), bond=(1, 2), lengths=[0.8])
    Path("old.csv").write_text("coordinate,method,status,e_ref,e_corr,e_tot,e_error\r\n")
    curve.to_csv("old.csv")
    header, row = csv.reader(Path("old.csv").read_text().splitlines())
    assert header[-1] == "warnings"
    assert row[-1].startswith("'=a;'@b$x$.xyz has a lattice")
    assert float(row[header.index("e_tot")]) < 0

    figure = curve.plot("curve.png")
    rings = next(line for line in figure.axes[0].lines if line.get_label() == "warning")
    np.testing.assert_array_equal(rings.get_xdata(), [0.8, 0.8])
    assert f"From 0.8: {name} has a lattice" in figure.get_supxlabel()
