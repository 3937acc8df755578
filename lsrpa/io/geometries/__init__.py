"""Readers of the geometries that other programs write, with their charge, spin and unit."""
