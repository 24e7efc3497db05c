"""Ready-made equations, as UFL. Knows nothing of slabs or forests."""
