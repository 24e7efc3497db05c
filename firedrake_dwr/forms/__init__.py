"""Time, problems, goals, their extrusion and the Lagrangian. Knows nothing of adaptivity."""
