"""The forest, leaf meshes, constraints, transfers and the slab grid. Knows nothing of PDEs."""
