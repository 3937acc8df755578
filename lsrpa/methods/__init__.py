"""The RPA methods. Each supplies its integrand, its spectral range and its dense matrices."""
