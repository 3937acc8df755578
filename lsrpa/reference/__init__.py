"""Check a PySCF object and turn it into plain, immutable arrays."""
