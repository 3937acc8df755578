import numpy as np
import pytest
from pyscf.fci import direct_spin1, spin_op

from lsrpa.reference import determinants


@pytest.mark.parametrize("dense", [0, 4000], ids=["sparse", "dense"])
@pytest.mark.parametrize("nelec", [(3, 3), (4, 2), (1, 0), (6, 5), (0, 2)])
def test_hamiltonian_and_spin_match_pyscf(monkeypatch, nelec, dense):
    monkeypatch.setattr(determinants, "_DENSE_STRINGS", dense)
    rng = np.random.default_rng(0)
    h1, eri = (m + m.T for m in (rng.standard_normal((n, n)) for n in (6, 21)))
    ci = rng.standard_normal([determinants.string_count(6, n) for n in nelec])
    expected = direct_spin1.contract_2e(
        direct_spin1.absorb_h1e(h1, eri, 6, nelec, 0.5), ci, 6, nelec
    )
    np.testing.assert_allclose(determinants.Hamiltonian(h1, eri, *nelec)(ci), expected, atol=1e-11)
    spin = determinants.spin_squared(ci, 6, *nelec)
    np.testing.assert_allclose(spin, spin_op.contract_ss(ci, 6, nelec), atol=1e-11)
