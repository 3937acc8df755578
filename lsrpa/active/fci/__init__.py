"""Spectra from a full CI vector, by block Lanczos."""
