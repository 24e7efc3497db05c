"""Operators, constraints, the choice of a solver, and Newton's method. Knows nothing of UFL."""
