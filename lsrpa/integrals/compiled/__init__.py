"""Three-centre Coulomb integrals in Numba."""
