"""The one place where a linear solver is chosen. docs/performance.md has the choices as a table."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..spaces.space import Space
from ..timing import timed
from . import options
from .condensed import Condensed
from .constraints import Constraints
from .iterative_refinement import BACKWARD_ERROR, UNPIVOTED_ERROR, IterativeRefinement, LinearSolveError, Solver
from .linear import Krylov, Method
from .operators import Kronecker, Operator
from .options import Settings
from .schur import SchurParts
from .time_structure import Decoupled, Triangular

Extra = Callable[[], SchurParts] | None

MOST_DECOUPLED_NODES, MOST_CONDENSED_NODES = 6, 12
"""Past this the eigenvectors of dG's time derivative are too ill-conditioned, without and with corrections."""
SOLVES_THAT_SHOW_REUSE = 6


def linear_solver(operator: Operator, constraints: Constraints, settings: Settings, extra: Extra = None) -> Solver:
    """`extra` gives what a Schur fieldsplit needs beside the operator."""
    if operator.has_cells and suits_condensing(
        operator.space, operator.time_nodes, isinstance(operator, Kronecker), settings
    ):
        return WithFallback(operator, constraints, partial(_by_petsc, operator, constraints, settings, extra))
    return _by_petsc(operator, constraints, settings, extra)


def suits_condensing(space: Space, time_nodes: int, decouples: bool, settings: Settings) -> bool:
    if _user_chose(space, settings) or (decouples and time_nodes > MOST_CONDENSED_NODES):
        return False
    unknowns, systems = (space.size, (time_nodes + 1) // 2) if decouples else (space.size * time_nodes, 1)
    # One rank factors each system, while MUMPS would use them all.
    limit = options.CONDENSED_LIMIT[space.element.cell.dim] / max(1, space.comm.size / (2 * systems))
    return unknowns <= limit and not _suits_multigrid(space, 1 if decouples else time_nodes, settings, reused=True)


def suits_anderson(space: Space, time_nodes: int, decouples: bool, settings: Settings) -> bool:
    """In place of SNES, or of a matrix for the whole slab."""
    has_options = any(name.startswith("snes_") for name in settings.parameters(space.size))
    return not has_options and suits_condensing(space, time_nodes, decouples, settings)


def _by_petsc(operator: Operator, constraints: Constraints, settings: Settings, make_extra: Extra) -> Solver:
    extra = make_extra() if make_extra else None

    def inner(part: Operator) -> Solver:
        return Switching(part, constraints, settings, extra and extra.of(part))

    space, time_nodes = constraints.space, operator.time_nodes
    if _wants_multigrid(space, time_nodes, settings):
        return Triangular(operator, inner)
    if time_nodes == 1 or (_user_chose(space, settings) and extra is None):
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
    # Multigrid cannot be trusted with the saddle points that mixed problems may be, nor with H(div).
    if (
        len(space.element.blocks) > 1
        or space.element.hdiv_slices
        or settings.multigrid_failed
        or _user_chose(space, settings)
    ):
        return False
    limit = options.DIRECT_LIMIT[space.element.cell.dim]
    if space.element.cell.dim == 2 and space.element.degree == 1 and not reused:
        limit = min(limit, options.LINEAR_2D_LIMIT)
    unknowns = space.size * time_nodes
    return unknowns > limit and (unknowns > options.SLIVERS_LIMIT or not space.mesh.has_slivers)


class WithFallback:
    """`Condensed`, until it fails."""

    def __init__(self, operator: Operator, constraints: Constraints, fallback: Callable[[], Solver]) -> None:
        self._fallback: Callable[[], Solver] | None = fallback
        try:
            with timed("solves"):
                self._solver: Solver = IterativeRefinement(
                    operator, constraints, Condensed(operator, constraints), UNPIVOTED_ERROR, True
                )
        except LinearSolveError:
            self._solver, self._fallback = fallback(), None

    @property
    def iterations(self) -> int:
        return self._solver.iterations

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        try:
            return self._solver.solve(load, transpose)
        except LinearSolveError:
            if self._fallback is None:
                raise
        self._solver, self._fallback = self._fallback(), None
        return self._solver.solve(load, transpose)


class Switching:
    """Starts with the method that suits one solve, changes to the one that suits many once the operator proves to be
    shared, and leaves a multigrid that fails to MUMPS."""

    def __init__(
        self, operator: Operator, constraints: Constraints, settings: Settings, extra: SchurParts | None
    ) -> None:
        self._operator, self._constraints, self._settings, self._extra = operator, constraints, settings, extra
        self._method: Method | None = None
        self._solves = 0

    @property
    def iterations(self) -> int:
        return self._solver.iterations if self._method else 0

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        operator, self._solves = self._operator, self._solves + 1
        method = _general_method(
            operator.space, operator.time_nodes, self._settings, self._solves > SOLVES_THAT_SHOW_REUSE
        )
        if method != self._method:
            krylov = Krylov(operator, self._constraints, method, self._settings.prefix, self._extra)
            self._method, self._solver = (
                method,
                IterativeRefinement(operator, self._constraints, krylov, BACKWARD_ERROR, krylov.is_factored),
            )
        try:
            return self._solver.solve(load, transpose)
        except LinearSolveError as error:
            if method.by_user:
                raise error.reworded(f"{error}{_advice(method)}") from None
            if not method.split_in_time:
                raise
        self._settings.multigrid_failed = True
        return self.solve(load, transpose)


def _advice(method: Method) -> str:
    chosen = method.parameters
    preconditioner = chosen["fieldsplit_0_pc_type" if method.split_in_time else "pc_type"]
    return (
        f" (ksp_type {chosen['ksp_type']}, pc_type {preconditioner}). A slab's matrix couples its nodes in time and is "
        "not symmetric: use gmres with a stronger preconditioner, or leave out the solver options for the default"
    )
