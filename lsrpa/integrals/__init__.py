"""Three-index factors of the two-electron integrals, in blocks that fit the memory budget."""
