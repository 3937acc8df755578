import numba
import numpy as np
import pytest

from lsrpa.runtime.simd import LANES, sum_of_dots


@numba.njit
def compiled(left, right, rows, weights, n):
    return sum_of_dots(left, right, rows, weights, n)


@pytest.mark.parametrize("terms", [0, 7])
@pytest.mark.parametrize("vectors", range(12))
def test_sum_of_dots_matches_numpy(vectors, terms):
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((2, 5, vectors * LANES))
    rows, weights = rng.integers(5, size=(3, terms, 2), dtype=np.uint32), rng.random((3, terms))
    expected = np.einsum("k,kl,kl", weights[2], left[rows[2, :, 0]], right[rows[2, :, 1]])
    assert compiled(left, right, rows, weights, 2) == pytest.approx(expected, abs=1e-12)
