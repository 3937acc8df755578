"""Each sum over states against its literal twin."""

import numpy as np
import pytest

from lsrpa.active import kernels

SHAPES = [(0, 3), (1, 1), (17, 6), (5, 0)]


def spectrum(count, width):
    rng = np.random.default_rng(count)
    return rng.uniform(0.1, 5, count), rng.standard_normal((count, width))


@pytest.mark.parametrize("shape", SHAPES)
def test_polarisability(shape):
    (poles, residues), frequencies = spectrum(*shape), np.array([0.0, 0.3, 40.0])
    response = 2 / (poles + 1j * frequencies[:, None]) + 2 / (poles - 1j * frequencies[:, None])
    twin = np.einsum("wl,lp,lq->wpq", response.real, residues, residues)
    np.testing.assert_allclose(
        kernels.polarisability(poles, residues, frequencies), twin, atol=1e-12
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_pair_propagator(shape):
    poles, residues = spectrum(*shape)
    twin = residues.T / (poles - 0.7j) @ residues
    np.testing.assert_allclose(kernels.pair_propagator(poles, residues, 0.7), twin, atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_pole_integrals(shape):
    rng, residues = np.random.default_rng(0), spectrum(*shape)[1]
    integrals, orbitals = rng.standard_normal((shape[1], 7, 4)), rng.integers(0, 4, shape[0])
    twin = np.einsum("xpl,lx->pl", integrals[:, :, orbitals], residues)
    np.testing.assert_allclose(
        kernels.pole_integrals(integrals, orbitals, residues), twin, atol=1e-12
    )


@pytest.mark.parametrize("size", [0, 1, 9])
def test_second_order_sum(size):
    energies, coulomb = spectrum(size, size)
    twin = -np.sum(coulomb * (2 * coulomb - coulomb.T) / (energies[:, None] + energies + 0.8))
    assert kernels.second_order_sum(coulomb, energies, 0.8) == pytest.approx(twin, abs=1e-12)
