"""Reference cells, forests, leaf meshes, faces and the slab grid. Knows nothing of spaces or PDEs."""
