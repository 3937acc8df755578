"""Files of orbitals: their readers, the conventions of the programs, and a Molden writer."""
