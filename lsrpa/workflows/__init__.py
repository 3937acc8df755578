"""What users call: single energies, convergence studies, validation and scans."""
