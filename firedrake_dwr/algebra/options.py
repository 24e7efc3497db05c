"""PETSc options: the defaults, chosen by size, and the user's on top."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc
from petsctools import flatten_parameters

from .. import internals
from ..errors import UnsupportedError

DIRECT_LIMIT = {1: float("inf"), 2: 2_000_000, 3: 50_000}
"""The unknowns of a slab, by dimension, past which a factorisation costs more than iterating."""
LINEAR_LIMIT = {1: float("inf"), 2: 400_000, 3: 12_000}
"""The same for elements of degree one, on which multigrid does better, until the matrix proves to be reused."""
SLIVERS_LIMIT = 1_000_000
"""The least on meshes that are mostly slivers. A stack of those factors like a surface, and slows multigrid."""
MATRIX_FREE_LIMIT = {1: float("inf"), 2: 100_000, 3: 8_000}
"""The dofs in space, by dimension, past which u⁺, the dual and the check are solved with no matrix."""
MOST_MATRIX_BYTES = 5e9
"""So is any slab above the lowest degree, whatever its dofs, whose matrices would take more than this."""
SLIVERS_FACTOR = 3
"""On a mesh that is mostly slivers, only those whose matrices would take so many times as much."""
ROUGH = {"ksp_rtol": 1e-6}
"""For a coarse level. The outer iteration would bear far more, but results would then depend on the ranks."""
ROUGH_SCHUR = {"ksp_rtol": 3e-3}
"""The same for a flow's fieldsplit, whose iterations would otherwise cost more than all the fine level's work."""

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
CONDENSED_LIMIT = {1: float("inf"), 2: 300_000, 3: 12_000}
"""The unknowns of one spatial system, past which MUMPS is faster than SuperLU."""
KRYLOV = {"ksp_type": "fgmres", "ksp_rtol": 1e-11, "ksp_gmres_restart": 60, "ksp_max_it": 1000}
"""The tolerance is the backward error that `IterativeRefinement` asks for."""
KRYLOV |= {"ksp_orthogonalization_cgs_refinement_type": "refine_always"}  # Or it stalls before such a tolerance.
NEWTON = {"snes_rtol": 1e-12, "snes_stol": 1e-11, "snes_max_it": 25}
"""SNES's defaults. `newton.py` applies the tolerances to each component."""

# Block Gauss-Seidel over the nodes in time, with one multigrid cycle for each node's spatial block.
# Plain aggregation and ILU smoothing hold up under convection, where smoothed aggregation and Chebyshev do not.
TIME_BLOCKS = KRYLOV | {"ksp_max_it": 120, "pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
SPATIAL_BLOCK = {
    "ksp_type": "preonly",
    "pc_type": "gamg",
    "pc_gamg_agg_nsmooths": 0,
    "mg_levels_ksp_type": "gmres",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
}


MULTIGRIDS = ("gamg", "hypre", "ml")
"""The values of pc_type that need a spatial matrix."""


@dataclass
class Settings:
    """What the solvers of one scheme share.

    Attributes:
        given: The user's or the model's options, for a space with so many dofs.
        prefix: That of its options on the command line.
        reduction: Newton's method may stop at this share of its first step.
        is_rough: Whether its linear solves only precondition others.
        failed: PETSc's candidates that have failed on some slab, as multigrid does on convection with no
            stabilisation. They are not tried again.
    """

    given: Callable[[int], dict[str, Any]]
    prefix: str
    reduction: float = 0.0
    is_rough: bool = False
    failed: set[Any] = field(default_factory=set)

    def __post_init__(self) -> None:
        command_line = {}
        for name, value in PETSc.Options(self.prefix).getAll().items():
            has_longer_prefix = name.startswith(("dual_", "flow_", "newton_"))
            only_watches = any(word in name for word in ("_monitor", "_view", "_converged_reason", "_converged_rate"))
            if not (has_longer_prefix or only_watches):
                command_line[name] = value
        self._command_line = _usable(command_line)

    def parameters(self, dofs: int) -> dict[str, Any]:
        """The options for a space with so many dofs. The command line wins."""
        return self.given(dofs) | self._command_line

    @property
    def is_chosen_on_command_line(self) -> bool:
        """Whether options under its prefix ask for a solver of the assembled matrix."""
        return chooses_solver(self._command_line) or any(name.startswith("snes_") for name in self._command_line)


def flat(parameters: Mapping[str, Any] | None) -> dict[str, Any]:
    """The user's options, checked, with nested dictionaries written out."""
    if parameters is not None and not isinstance(parameters, Mapping):
        raise TypeError(f"solver_parameters must be a dictionary of PETSc options, not {type(parameters).__name__}.")
    return _usable(dict(flatten_parameters(parameters or {})))


def _usable(options: dict[str, Any]) -> dict[str, Any]:
    """Refuses what needs Firedrake's solver, and drops the types of matrices."""
    for name, value in options.items():
        is_patch = name.endswith(("pc_type", "snes_type")) and value == "patch"
        if is_patch or (name.endswith("_python_type") and internals.needs_firedrake_solver(str(value))):
            raise UnsupportedError(
                f"The preconditioner {value} ({name}) needs Firedrake's own solver and meshes, but a slab is a plain "
                "AIJ matrix. Use one of PETSc's, such as asm, gamg or fieldsplit, or leave the options out."
            )
    for name in ("mat_type", "pmat_type"):
        if options.pop(name, "aij") == "matfree":
            raise UnsupportedError(
                "Slab matrices are always assembled: leave mat_type='matfree' out of solver_parameters."
            )
    return options


def chooses_solver(parameters: Mapping[str, Any]) -> bool:
    """Whether they say anything of the linear solver."""
    return any(name.startswith(("ksp_", "pc_", "mat_")) for name in parameters)


def mumps_tuning(dim: int, unknowns: int, time_nodes: int, mixed: bool) -> dict[str, Any]:
    """MUMPS's options for a matrix of so many unknowns, which is `mixed` if it has several fields."""
    # Room for the pivoting that saddle points need, and the nodes in time as blocks of the graph.
    if mixed:
        tuning = {"mat_mumps_icntl_14": 200}
    else:
        tuning = {"mat_mumps_icntl_14": 60, "mat_mumps_icntl_15": -time_nodes}
    # Nested dissection repays its own cost only on large graphs; below that, approximate minimum fill.
    return tuning | ({"mat_mumps_icntl_7": 2} if unknowns < (5_000 if dim == 3 else 300_000) else {})


def with_defaults(parameters: Mapping[str, Any], tuning: Mapping[str, Any]) -> dict[str, Any]:
    """The options, completed as in Firedrake: LU unless the user names another preconditioner."""
    direct = parameters.get("pc_type", "lu") in ("lu", "cholesky")
    return KRYLOV | (DIRECT | dict(tuning) if direct else {}) | dict(parameters)


def time_blocks(count: int, block: Mapping[str, Any] = SPATIAL_BLOCK) -> dict[str, Any]:
    """`TIME_BLOCKS` over so many nodes, each with the options of a spatial block."""
    return TIME_BLOCKS | {f"fieldsplit_{n}_{key}": value for n in range(count) for key, value in block.items()}


def on_time_blocks(count: int, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The user's Krylov method for the slab, and their preconditioner for each node in time."""
    block = {name: value for name, value in parameters.items() if name.startswith(("pc_", "mg_"))}
    outer = {name: value for name, value in parameters.items() if name not in block}
    return time_blocks(count, {"ksp_type": "preonly"} | block) | {"ksp_max_it": KRYLOV["ksp_max_it"]} | outer


@contextmanager
def inserted(prefix: str, parameters: Mapping[str, Any]) -> Iterator[None]:
    """Puts options into PETSc's database for a while. Others on the command line stay in force."""
    database = PETSc.Options(prefix)
    hidden = {name: database.getString(name) for name in parameters if database.hasName(name)}
    for name, value in parameters.items():
        database.setValue(name, value)
    try:
        yield
    finally:
        for name in parameters:
            database.delValue(name)
        for name, value in hidden.items():
            database.setValue(name, value or None)
            database.hasName(name)  # Or PETSc would report it as unused.


@contextmanager
def blamed(by_user: bool) -> Iterator[None]:
    """Turns PETSc's errors into a ValueError, if the options are the user's."""
    try:
        yield
    except PETSc.Error as error:
        if not by_user:
            raise
        lines = (line.partition("] ")[2] for line in str(error).splitlines()[1:])
        reason = " ".join(line for line in lines if "() at " not in line)
        raise ValueError(f"PETSc cannot use the solver options on a slab's AIJ matrix: {reason}") from error
