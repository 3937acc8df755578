"""The benchmark of the kernels still runs, and notices a wrong result. Nothing is timed."""

import numpy as np
import pytest

from benchmarks import kernels
from benchmarks.molecules import water_cluster

SMALL = {
    "three-centre": lambda: kernels._three_centre("water", water_cluster(1), "cc-pvdz"),
    "CI product": lambda: kernels._ci_product(4, parity=0),
    "symmetric CI product": lambda: kernels._ci_product(4, parity=1),
    "mean field": lambda: kernels._mean_field(7),
    "active integrals": lambda: kernels._active_integrals(7, 3),
    "unpacking": lambda: kernels._unpack("water", water_cluster(1)),
    "pole integrals": lambda: kernels._pole_integrals(3, 5, 4, 9),
    "second order": lambda: kernels._second_order_sum(5),
    "rank updates": lambda: kernels._rank_updates(37, 3, 5, 2, np.float64),
    "rank updates in single precision": lambda: kernels._rank_updates(37, 3, 5, 2, np.float32),
    "scaling": lambda: kernels._scale_to_unit(6),
    "determinant": lambda: kernels._unit_log_determinant(6),
}


@pytest.mark.parametrize("name", SMALL)
def test_both_sides_agree(name):
    contest = SMALL[name]()
    assert kernels.checked_difference(contest) <= contest.tolerance


@pytest.mark.parametrize("wrong", [1 + 1e-9, np.nan])
def test_a_wrong_result_gets_no_time(wrong):
    contest = kernels.Contest("kernel", "", "peer", ours=lambda: wrong, theirs=lambda: 1.0)
    with pytest.raises(ArithmeticError, match="kernel differs from peer"):
        kernels.judge(contest)
