"""The library's own exceptions. Other bad input raises ValueError or TypeError."""


class UnsupportedError(ValueError, NotImplementedError):
    """A mesh, space or form that is valid in Firedrake, but that this library cannot solve."""


class SolveError(RuntimeError):
    """A solve that failed, or numbers that are not finite."""


class CheckpointError(ValueError):
    """A checkpoint that is damaged, of a newer format, or of another problem."""
