"""The machine: threads, memory, scratch space, MPI ranks and checkpoints. No chemistry."""
