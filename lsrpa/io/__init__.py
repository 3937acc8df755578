"""Readers and writers. A file stays data: numbers are parsed here, and PySCF is given arrays."""
