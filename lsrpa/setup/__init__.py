"""Frozen specifications, and the functions that turn them into converged PySCF objects."""
