import dataclasses
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import lsrpa
from lsrpa.active.fci.lanczos import Lanczos
from lsrpa.driver import integral_cache
from lsrpa.integrals import transitions
from tests.systems import cas, hf

ROOT = Path(__file__).parents[2]


def test_pyscf_habits():
    calc = lsrpa.RPA(hf(), method="drpa", tol=1e-7)
    assert (calc.e_corr, calc.result, calc.max_memory, calc.verbose) == (
        None,
        None,
        hf().max_memory,
        0,
    )
    calc.grid = "gauss-legendre"
    assert calc.kernel() == calc.e_corr == calc.result.e_corr
    assert calc.e_tot == pytest.approx(hf().e_tot + calc.e_corr, abs=1e-9)
    assert calc.run(npoints=5) is calc
    assert (calc.npoints, calc.tol, calc.result.grid.kind, len(calc.result.grid)) == (
        5,
        1e-7,
        "gauss-legendre",
        5,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methd": "drpa"}, "Did you mean 'method'"),
        ({"method": "pprap"}, "Did you mean 'pprpa'"),
        ({"solver": "plasmons"}, "Did you mean 'plasmon'"),
        ({"grid": 3}, "Unknown grid"),
        ({"tol": 0}, "positive"),
        ({"tol": "1e-6"}, "positive"),
        ({"tol": float("nan")}, "positive"),
        ({"npoints": 2.5}, "integer"),
        ({"frozen": "core"}, "auto"),
        ({"frozen": True}, "integer"),
        ({"max_memory": -1}, "positive"),
        ({"fno": 1e-4}, "does not apply to drpa"),
        ({"integrals": "exact", "auxbasis": "cc-pvdz-ri"}, "no auxbasis"),
        ({"scratch": "/no/such/folder"}, "scratch folder"),
        ({"method": "pprpa", "fno": 1}, "leaves no virtual"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(lsrpa.InputError, match=message):
        lsrpa.RPA(hf(), **options).run()
    with pytest.raises(lsrpa.InputError, match=message):
        lsrpa.RPA(hf()).run(**options)


def test_verbose_prints_the_energy_and_the_auxiliary_basis(capsys):
    mf = hf().copy().set(stdout=io.StringIO())
    calc = lsrpa.RPA(mf).run()
    assert mf.stdout.getvalue() == ""
    calc.run(verbose=3)
    assert f"{calc.e_corr:.10f}" in mf.stdout.getvalue()
    assert "cc-pvdz-ri on H O" in mf.stdout.getvalue()
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("method", ["drpa", "pprpa", "sosex"])
def test_integrand_sums_to_the_energy(method):
    result = lsrpa.RPA(cas(4, 4), method).run().result
    assert np.dot(result.grid.weights, result.integrand) == pytest.approx(result.e_corr, abs=1e-13)


@pytest.mark.parametrize("solver", ["frequency", "plasmon"])
def test_result_is_frozen_and_survives_json(solver):
    result = lsrpa.RPA(cas(4, 4), "rpax", solver=solver, frozen=[0]).run().result
    assert lsrpa.Result.from_json(result.to_json()) == result == pickle.loads(pickle.dumps(result))
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.e_corr = 0
    with pytest.raises(TypeError):
        result.settings["tol"] = 1


def test_stored_result_of_version_1_opens_whole():
    text = (ROOT / "tests/data/result-v1.json").read_text()
    assert json.loads(text).items() <= lsrpa.Result.from_json(text).to_dict().items()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not JSON"),
        ("[]", "not an lsrpa result"),
        ('{"format": "lsrpa-result", "version": 99}', "Upgrade"),
        ('{"format": "lsrpa-result", "version": 1}', "damaged"),
    ],
)
def test_bad_json(text, message):
    with pytest.raises(lsrpa.InputError, match=message):
        lsrpa.Result.from_json(text)


def test_methods_share_integrals_and_spectra(monkeypatch):
    calc = lsrpa.RPA(cas(4, 4), "rpax", tol=1e-9).run()
    expected = {
        m: lsrpa.RPA(cas(4, 4), m, tol=1e-9).kernel() for m in ("rpax-e", "drpa-e", "sosex")
    }
    for owner, name in [
        (integral_cache, "build_factors"),
        (transitions, "from_source"),
        (Lanczos, "step"),
    ]:
        monkeypatch.setattr(owner, name, None)
    for method, energy in expected.items():
        assert calc.run(method=method, tol=1e-7).e_corr == pytest.approx(energy, abs=1e-7)


def test_nothing_stale_is_reused():
    mf = hf().copy()
    calc = lsrpa.RPA(mf).run()
    assert calc.run(frozen=1).e_corr == pytest.approx(lsrpa.RPA(mf, frozen=1).kernel(), abs=1e-12)
    other = hf("O 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6")
    mf.__dict__.update(vars(other))
    assert calc.run(frozen=None).e_corr == pytest.approx(lsrpa.RPA(other).kernel(), abs=1e-12)
