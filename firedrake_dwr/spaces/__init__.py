"""Element families, dofs, spaces with hanging nodes, and transfers between them. Knows nothing of PDEs."""
