"""The one place where a linear solver is chosen. docs/performance.md has the choices as a table."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from ..meshes.space import Space
from . import options
from .constraints import Constraints
from .linear import Krylov, LinearSolveError, Method, Solver
from .operators import Kronecker, Operator
from .options import Settings
from .time_structure import Decoupled, Triangular

MOST_DECOUPLED_NODES = 6
"""Past this the eigenvectors of dG's time derivative are too ill-conditioned."""
SOLVES_THAT_SHOW_REUSE = 6


def linear_solver(
    operator: Operator, constraints: Constraints, settings: Settings, extra: PETSc.Mat | None = None
) -> Solver:
    """`extra` is added to the operator for the matrix from which PETSc builds its preconditioner."""

    def inner(part: Operator) -> Solver:
        return Switching(part, constraints, settings, extra)

    space, time_nodes = constraints.space, operator.time_nodes
    if _wants_multigrid(space, time_nodes, settings):
        return Triangular(operator, inner)
    if time_nodes == 1 or _user_chose(space, settings):
        return inner(operator)
    pairs_are_factored = not _suits_multigrid(space, 2, settings)
    if isinstance(operator, Kronecker) and 2 < time_nodes <= MOST_DECOUPLED_NODES and pairs_are_factored:
        return Decoupled(operator, inner)
    if _suits_multigrid(space, time_nodes, settings):
        return Triangular(operator, inner)
    return inner(operator)


def _general_method(space: Space, time_nodes: int, settings: Settings, reused: bool = False) -> Method:
    """Multigrid, MUMPS, or what the user chose."""
    parameters = settings.parameters(space.size)
    if _suits_multigrid(space, time_nodes, settings, reused):
        return Method(options.time_blocks(time_nodes) | parameters, split_in_time=True)
    if _wants_multigrid(space, time_nodes, settings):
        return Method(options.on_time_blocks(time_nodes, parameters), split_in_time=True, by_user=True)
    mixed = len(space.element.blocks) > 1
    tuning = options.mumps_tuning(space.element.cell.dim, space.size * time_nodes, time_nodes, mixed)
    return Method(options.with_defaults(parameters, tuning), by_user=_user_chose(space, settings))


def _user_chose(space: Space, settings: Settings) -> bool:
    return options.chooses_solver(settings.parameters(space.size))


def _wants_multigrid(space: Space, time_nodes: int, settings: Settings) -> bool:
    """The user's multigrid is meant for a spatial matrix, and fails on that of a whole slab."""
    chosen = settings.parameters(space.size).get("pc_type")
    return chosen in options.MULTIGRIDS and time_nodes > 1 and len(space.element.blocks) == 1


def _suits_multigrid(space: Space, time_nodes: int, settings: Settings, reused: bool = False) -> bool:
    # Multigrid cannot be trusted with the saddle points that mixed problems may be.
    if len(space.element.blocks) > 1 or settings.multigrid_failed or _user_chose(space, settings):
        return False
    limit = options.DIRECT_LIMIT[space.element.cell.dim]
    if space.element.cell.dim == 2 and space.element.degree == 1 and not reused:
        limit = min(limit, options.LINEAR_2D_LIMIT)
    return space.size * time_nodes > limit


class Switching:
    """Starts with the method that suits one solve, changes to the one that suits many once the operator proves to be
    shared, and leaves a quick method that fails to MUMPS."""

    def __init__(
        self, operator: Operator, constraints: Constraints, settings: Settings, extra: PETSc.Mat | None
    ) -> None:
        self._operator, self._constraints, self._settings, self._extra = operator, constraints, settings, extra
        self._space = space = constraints.space
        serial_and_plain = space.comm.size == 1 and len(space.element.blocks) == 1
        self._may_skip_pivoting = serial_and_plain and not _user_chose(space, settings)
        self._krylov = self._made(self._method(options.UNPIVOTED_LIMIT, reused=False))

    @property
    def iterations(self) -> int:
        return self._krylov.iterations

    def _method(self, unpivoted_limits: Mapping[int, float], reused: bool) -> Method:
        space, time_nodes = self._space, self._operator.time_nodes
        method = _general_method(space, time_nodes, self._settings, reused)
        small = space.size * time_nodes < unpivoted_limits[space.element.cell.dim]
        if self._may_skip_pivoting and small and not method.split_in_time:
            return Method(options.UNPIVOTED, unpivoted=True)
        return method

    def _made(self, method: Method) -> Krylov:
        return Krylov(self._operator, self._constraints, method, self._settings.prefix, self._extra)

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        if self._krylov.solves == SOLVES_THAT_SHOW_REUSE:
            for_many = self._method(options.REUSED_LIMIT, reused=True)
            if for_many != self._krylov.method:
                self._krylov = self._made(for_many)
        try:
            return self._krylov.solve(load, transpose)
        except LinearSolveError as error:
            if self._krylov.method.by_user:
                raise error.reworded(f"{error}{_advice(self._krylov.method)}") from None
            if self._krylov.method.split_in_time:
                self._settings.multigrid_failed = True
            elif not self._krylov.method.unpivoted:
                raise
        self._may_skip_pivoting = False
        self._krylov = self._made(_general_method(self._space, self._operator.time_nodes, self._settings))
        return self.solve(load, transpose)


def _advice(method: Method) -> str:
    chosen = method.parameters
    preconditioner = chosen["fieldsplit_0_pc_type" if method.split_in_time else "pc_type"]
    return (
        f" (ksp_type {chosen['ksp_type']}, pc_type {preconditioner}). A slab's matrix couples its nodes in time and is "
        "not symmetric: use gmres with a stronger preconditioner, or leave out the solver options for the default"
    )
