"""The discrete equations on one slab: residual, Jacobian, Dirichlet data, goals. Knows no other slab."""
