import numpy as np
import pytest
from pyscf import ao2mo, mcscf

from lsrpa.reference.active_integrals import active_integrals
from tests.systems import hf


@pytest.mark.parametrize("count", [1, 5])
def test_match_pyscf(count):
    mf = hf(basis="aug-cc-pvdz")
    coeff = mf.mo_coeff[:, 2 : 2 + count]
    found = active_integrals(mcscf.CASCI(mf, 4, 4), coeff)
    np.testing.assert_allclose(found, ao2mo.full(mf.mol, coeff), atol=1e-11)
