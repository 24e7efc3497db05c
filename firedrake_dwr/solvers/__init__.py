"""Forward and backward sweeps and constrained PETSc solves. Knows nothing of marking or result files."""
