import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ellipj, ellipk

import quadrature as q


def relative_errors(grid, count=20001):
    """Against the exact integral of 1 / (w^2 + x^2), which is pi / (2 x)."""
    x = np.geomspace(grid.lo, grid.hi, count)[:, None]
    return (grid.weights * 2 * x / np.pi / (grid.points**2 + x**2)).sum(axis=1) - 1


@given(st.integers(1, 80), st.floats(-6, 2), st.floats(0, 12))
def test_stated_errors_hold(npoints, log_lo, log_ratio):
    lo, hi = 10**log_lo, 10 ** (log_lo + log_ratio)
    for grid in (q.minimax_grid(npoints, lo, hi), q.gauss_legendre_grid(npoints, lo, hi)):
        assert len(grid) == npoints
        assert np.all(np.diff(grid.points) > 0)
        assert np.all(grid.weights > 0)
        assert np.abs(relative_errors(grid, 2001)).max() <= grid.error


@pytest.mark.parametrize(("npoints", "ratio"), [(6, 100), (11, 1e3), (30, 1e9)])
def test_minimax_error_equioscillates_at_the_stated_size(npoints, ratio):
    grid = q.minimax_grid(npoints, 0.3, 0.3 * ratio)
    errors = relative_errors(grid)
    assert np.count_nonzero(np.diff(np.sign(errors))) == 2 * npoints
    assert [errors.max(), -errors.min()] == pytest.approx([grid.error] * 2, rel=1e-3)
    assert grid.error == pytest.approx(
        4 * np.exp(-(np.pi**2) * npoints / np.log(4 * ratio)), rel=1e-3
    )


def test_minimax_points_match_scipy_where_it_is_accurate():
    m = 1 - (1 / 20) ** 2
    sn, cn, _, _ = ellipj((np.arange(7) + 0.5) * ellipk(m) / 7, m)
    np.testing.assert_allclose(q.minimax_grid(7, 1, 20).points, sn / cn, rtol=1e-11)


@pytest.mark.parametrize("tol", [1e-3, 1e-8, 1e-12])
def test_sizes_meet_the_tolerance(tol):
    size = q.minimax_size(tol, 0.1, 50)
    assert q.minimax_grid(size, 0.1, 50).error <= tol < q.minimax_grid(size - 1, 0.1, 50).error
    assert q.gauss_legendre_grid(q.gauss_legendre_size(tol, 0.1, 50), 0.1, 50).error <= tol


def test_error_grows_outside_the_range():
    grid = q.minimax_grid(10, 0.5, 20)
    assert grid.error_over(1, 10) == grid.error < 1e-3 * grid.error_over(0.05, 20)


def test_interpolation_reproduces_the_family():
    nodes, targets = q.minimax_grid(28, 0.2, 40).points, np.geomspace(1e-4, 1e4, 50)
    matrix = q.interpolation_matrix(28, 0.2, 40, targets)
    for x in (0.2, 1.7, 40):
        np.testing.assert_allclose(
            matrix @ (1 / (nodes**2 + x**2)), 1 / (targets**2 + x**2), rtol=1e-8
        )


@pytest.mark.parametrize("make", [q.minimax_grid, q.gauss_legendre_grid])
@pytest.mark.parametrize(
    "arguments", [(0, 1, 2), (2.5, 1, 2), (4, 0, 2), (4, 3, 2), (4, 1, np.nan)]
)
def test_bad_arguments(make, arguments):
    with pytest.raises(ValueError, match=r"npoints|range"):
        make(*arguments)


def test_stands_alone():
    code = "import sys, quadrature; sys.exit(bool({'lsrpa', 'pyscf', 'numba'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
