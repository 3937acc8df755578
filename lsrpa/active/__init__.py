"""Poles and residues of the active space, and the kernels that sum over them."""
