"""Newton's method on one slab, by PETSc's SNES."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..errors import SolveError
from ..timing import timed
from . import options
from .choice import general_method
from .constraints import Constraints
from .linear import reason_name, set_splits
from .options import Settings


class NewtonError(SolveError):
    """A failure that a shorter time step may cure."""


@timed("solves")
def newton(
    residual: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], PETSc.Mat],
    guess: np.ndarray,
    constraints: Constraints,
    settings: Settings,
) -> np.ndarray:
    """The guess holds the Dirichlet data."""
    time_nodes = guess.shape[1]
    method = general_method(constraints.space, time_nodes, settings)

    def form_residual(snes: PETSc.SNES, state: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array_w[:] = constraints.admissible_load(residual(state.array_r.reshape(guess.shape))).ravel()

    def form_jacobian(snes: PETSc.SNES, state: PETSc.Vec, *_: PETSc.Mat) -> None:
        # New matrices each time, since entries that were zero may no longer be.
        matrix = constraints.singular(constraints.constrained(jacobian(state.array_r.reshape(guess.shape))))
        snes.setJacobian(form_jacobian, matrix, constraints.pinned(matrix))

    comm, sizes = constraints.space.comm, (guess.size, constraints.space.size * time_nodes)
    state, placeholder = (
        PETSc.Vec().createMPI(sizes, comm=comm),
        PETSc.Mat().createConstantDiagonal((sizes,) * 2, 1, comm),
    )
    state.array_w[:] = guess.ravel()
    snes = PETSc.SNES().create(comm)
    snes.setOptionsPrefix(settings.prefix)
    snes.setFunction(form_residual, state.duplicate())
    snes.setJacobian(form_jacobian, placeholder)
    with options.inserted(settings.prefix, method.parameters):
        snes.setFromOptions()
        set_splits(snes.getKSP(), constraints, time_nodes, method, backward=False)
        snes.solve(None, state)
    reason = snes.getConvergedReason()
    snes.destroy()
    if reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE and method.split_in_time:
        settings.multigrid_failed = True
        return newton(residual, jacobian, guess, constraints, settings)
    if reason < 0:
        raise NewtonError(f"Newton's method failed with {reason_name(PETSc.SNES.ConvergedReason, reason)}")
    return constraints.normalised(state.array_r.reshape(guess.shape).copy())
