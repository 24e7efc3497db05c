"""The library's own exceptions. Other bad input raises ValueError or TypeError."""

from __future__ import annotations

from copy import copy


class UnsupportedError(ValueError, NotImplementedError):
    """A mesh, space or form that is valid in Firedrake, but that this library cannot solve."""


class SolveError(RuntimeError):
    """A solve that failed, or numbers that are not finite."""

    def reworded(self, message: str) -> SolveError:
        """A copy of this error with another message."""
        error = copy(self)
        error.args = (message,)
        return error


class GridError(SolveError):
    """A failure that a finer grid may cure. It happened in the sweep `phase`, on the slab that starts at `time`."""

    time = 0.0
    phase = ""


class SingularError(GridError):
    """A slab's matrix is singular, by accident of the grid or because the problem lacks a condition."""


class StepError(GridError):
    """A failure that a shorter time step may cure too.

    If none did, `growth` has the solution's first and last size, where it was seen to grow without bound.
    """

    growth: tuple[float, float] | None = None


class CheckpointError(ValueError):
    """A checkpoint that is damaged, of a newer format, or of another problem."""
