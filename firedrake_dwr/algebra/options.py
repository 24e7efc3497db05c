"""PETSc options: the defaults of each method, and the user's on top."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc
from petsctools import flatten_parameters

from .. import internals
from ..errors import UnsupportedError
from ..forms.roles import FieldRoles
from .iterative_refinement import LinearSolveError

ROUGH = {"ksp_rtol": 2e-3}
"""For a coarse level, whose iterations would otherwise cost more than the fine level's work."""
ROUGH_STEP = {"ksp_rtol": 1e-4}
"""For a step of Newton's method, which judges by the true residual."""

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
KRYLOV = {"ksp_type": "fgmres", "ksp_rtol": 1e-11, "ksp_gmres_restart": 60, "ksp_max_it": 1000}
"""The tolerance is the backward error that `IterativeRefinement` asks for."""
KRYLOV |= {"ksp_orthogonalization_cgs_refinement_type": "refine_always"}  # Or it stalls before such a tolerance.
NEWTON = {"snes_rtol": 1e-12, "snes_stol": 1e-11, "snes_max_it": 25}
"""SNES's defaults. `snes.py` applies the tolerances to each component."""

MULTIGRID = KRYLOV | {"ksp_max_it": 120}
"""Around one cycle for each node in time."""
MULTIGRIDS = ("gamg", "hypre", "ml")
"""The values of pc_type that need a spatial matrix."""
SCHUR = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-12,
    "ksp_gmres_restart": 150,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "a11",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_1_ksp_type": "preonly",
}
"""Block triangular. `SchurComplement` replaces the block a11."""
BEFORE_FACTORS = {"ksp_max_it": 450}
"""For a Schur fieldsplit that MUMPS can take over from."""

INCOMPLETE = {"pc_type": "bjacobi", "sub_pc_type": "ilu"}
PLAIN_AGGREGATION = {
    "pc_type": "gamg",
    "pc_gamg_agg_nsmooths": 0,
    "mg_levels_ksp_type": "gmres",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
}
"""It holds up under convection, where smoothed aggregation and Chebyshev's smoother do not."""
SMOOTHED_AGGREGATION = {"pc_type": "gamg", "pc_gamg_threshold": 0.02, "mg_levels_pc_type": "sor"}


@dataclass(frozen=True)
class Blocks:
    """How the preconditioner of one node in time is put together.

    Attributes:
        roles: Those of the fields. With multipliers it is a Schur fieldsplit.
        are_factored: Whether its blocks get factors, and not multigrid.
        beyond_mass: Whether the Schur complement gets its term for pressures that vary slowly.
    """

    roles: FieldRoles
    are_factored: bool = False
    beyond_mass: bool = True


@dataclass(frozen=True)
class Method:
    """PETSc options, and what else it takes to apply them.

    Attributes:
        parameters: The options.
        split_in_time: Whether their preconditioner acts on each node in time, and not on the whole slab.
        blocks: What completes that preconditioner; None if the options say all.
        by_user: Whether the user chose them, and is to be told when they fail.
    """

    parameters: dict[str, Any]
    split_in_time: bool = False
    blocks: Blocks | None = None
    by_user: bool = False

    @property
    def is_schur(self) -> bool:
        return self.blocks is not None and bool(self.blocks.roles.multipliers)

    @property
    def advice(self) -> str:
        """The end of the message on a failure."""
        if not self.by_user:
            return ""
        preconditioner = self.parameters["pc_type"]
        return (
            f" (ksp_type {self.parameters['ksp_type']}, pc_type {preconditioner}). A slab's matrix couples its nodes "
            "in time and is not symmetric: use gmres with a stronger preconditioner, or leave out the solver options "
            "for the default"
        )


def on_command_line(prefix: str) -> dict[str, Any]:
    """The options under a prefix in PETSc's database, checked, without those that only watch a solve."""
    found = {}
    for name, value in PETSc.Options(prefix).getAll().items():
        has_longer_prefix = name.startswith(("dual_", "flow_", "newton_"))
        only_watches = any(word in name for word in ("_monitor", "_view", "_converged_reason", "_converged_rate"))
        if not (has_longer_prefix or only_watches):
            found[name] = value
    return _usable(found)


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
                "PETSc's options act on assembled matrices, and a run chooses by itself where to solve with none: "
                "leave mat_type='matfree' out of solver_parameters."
            )
    return options


def chooses_solver(parameters: Mapping[str, Any]) -> bool:
    """Whether they say anything of the linear solver."""
    return any(name.startswith(("ksp_", "pc_", "mat_")) for name in parameters)


def names_snes(parameters: Mapping[str, Any]) -> bool:
    """Whether they say anything of the nonlinear solver."""
    return any(name.startswith("snes_") for name in parameters)


def factors(is_symmetric: bool) -> dict[str, Any]:
    return {"pc_type": "cholesky" if is_symmetric else "lu", "pc_factor_mat_solver_type": "mumps"}


def two_degrees(algebraic: Mapping[str, Any], is_symmetric: bool) -> dict[str, Any]:
    """The options of a cycle that smooths once before and after an `algebraic` one for linear elements."""
    smoother = {"ksp_type": "richardson", "ksp_max_it": 1} | ({"pc_type": "sor"} if is_symmetric else INCOMPLETE)
    return dict(flatten_parameters({"mg_levels": smoother, "mg_coarse": {"ksp_type": "preonly", **algebraic}}))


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


def names_preconditioner(pc: PETSc.PC) -> bool:
    """Whether the options in force choose its type."""
    return PETSc.Options(pc.prefix).hasName("pc_type")


def names_schur_matrix(pc: PETSc.PC) -> bool:
    """Whether the options in force make a fieldsplit form its own matrix for the Schur complement."""
    return PETSc.Options(pc.prefix).getString("pc_fieldsplit_schur_precondition", "a11") != "a11"


def set_up(pc: PETSc.PC, defaults: Mapping[str, Any]) -> None:
    """Set up a preconditioner from the options in force, and from defaults where those are silent."""
    database = PETSc.Options(pc.prefix)
    with inserted(pc.prefix, {name: value for name, value in defaults.items() if not database.hasName(name)}):
        pc.setFromOptions()
        pc.setUp()
        pc.setUpOnBlocks()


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
def blamed(method: Method) -> Iterator[None]:
    """Turns PETSc's errors into a ValueError for the user's options, and into a failed solve for our own blocks."""
    try:
        yield
    except PETSc.Error as error:
        lines = (line.partition("] ")[2] for line in str(error).splitlines()[1:])
        reason = " ".join(line for line in lines if "() at " not in line)
        if method.by_user:
            raise ValueError(f"PETSc cannot use the solver options on a slab's AIJ matrix: {reason}") from error
        if method.blocks is not None:
            raise LinearSolveError(f"the preconditioner failed: {reason}") from error
        raise
