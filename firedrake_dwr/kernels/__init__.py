"""Extrusion, the Lagrangian, its derivatives and their compiled code. Takes forms as already checked."""
