"""A matrix and its preconditioner for PETSc's iterations, both given as functions of NumPy arrays."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..errors import SolveError
from ..spaces.space import Space
from .operators import Map


class Shell:
    """Holds the PETSc `matrix` for a `with` block.

    An error of `inverse` fails the iteration, and is raised at the block's end. Raised at once, it would leave PETSc's
    objects half way through a call.
    """

    def __init__(self, space: Space, time_nodes: int, action: Map, inverse: Map) -> None:
        self._action = action
        self._inverse = inverse
        self._shape = space.owned_size, time_nodes
        self._error: SolveError | None = None
        sizes = space.owned_size * time_nodes, space.size * time_nodes
        self.matrix = PETSc.Mat().createPython((sizes, sizes), self, space.comm)
        self.matrix.setUp()

    def __enter__(self) -> Shell:
        return self

    def __exit__(self, *_: object) -> None:
        self.matrix.destroy()
        if self._error is not None:
            raise self._error

    def precondition(self, ksp: PETSc.KSP) -> None:
        """Make `inverse` a method's preconditioner."""
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)

    def mult(self, matrix: PETSc.Mat, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array_w[:] = self._action(vector.array_r.reshape(self._shape)).ravel()

    def apply(self, pc: PETSc.PC, vector: PETSc.Vec, out: PETSc.Vec) -> None:
        try:
            out.array_w[:] = self._inverse(vector.array_r.reshape(self._shape)).ravel()
        except SolveError as error:
            self._error = error
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)
            out.set(np.nan)
