"""PETSc options: the defaults of each method, and the user's on top."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc
from petsctools import flatten_parameters

from .. import internals
from ..errors import UnsupportedError

ROUGH = {"ksp_rtol": 1e-6}
"""For a coarse level. The outer iteration would bear far more, but results would then depend on the ranks."""
ROUGH_SCHUR = {"ksp_rtol": 3e-3}
"""For a coarse level by a Schur fieldsplit, whose iterations would otherwise cost more than the fine level's work."""

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
KRYLOV = {"ksp_type": "fgmres", "ksp_rtol": 1e-11, "ksp_gmres_restart": 60, "ksp_max_it": 1000}
"""The tolerance is the backward error that `IterativeRefinement` asks for."""
KRYLOV |= {"ksp_orthogonalization_cgs_refinement_type": "refine_always"}  # Or it stalls before such a tolerance.
NEWTON = {"snes_rtol": 1e-12, "snes_stol": 1e-11, "snes_max_it": 25}
"""SNES's defaults. `snes.py` applies the tolerances to each component."""

# Block Gauss-Seidel over the nodes in time, with one multigrid cycle for each node's spatial block.
# Plain aggregation and ILU smoothing hold up under convection, where smoothed aggregation and Chebyshev do not.
TIME_BLOCKS = KRYLOV | {"ksp_max_it": 120, "pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
SPATIAL_BLOCK = {
    "pc_type": "gamg",
    "pc_gamg_agg_nsmooths": 0,
    "mg_levels_ksp_type": "gmres",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
}
MULTIGRIDS = ("gamg", "hypre", "ml")
"""The values of pc_type that need a spatial matrix."""

# Block triangular, with the pressure mass matrix over the viscosity in place of the Schur complement.
SCHUR = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-12,
    "ksp_gmres_restart": 150,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "a11",
}
VELOCITY_MULTIGRID = {"pc_type": "gamg", "pc_gamg_threshold": 0.02, "mg_levels_pc_type": "sor"}
BEYOND_MASS = {"fieldsplit_1_pc_type": "python"}
"""Asks for `CahouetChabard` in a flow with inertia, and for `Lubrication` in a steady one."""


@dataclass(frozen=True)
class Method:
    """PETSc options, and what else it takes to apply them.

    Attributes:
        parameters: The options.
        split_in_time: Whether a fieldsplit runs over the nodes in time, and not over the fields.
        by_user: Whether the user chose them, and is to be told when they fail.
    """

    parameters: dict[str, Any]
    split_in_time: bool = False
    by_user: bool = False

    @property
    def advice(self) -> str:
        """The end of the message on a failure."""
        if not self.by_user:
            return ""
        preconditioner = self.parameters["fieldsplit_0_pc_type" if self.split_in_time else "pc_type"]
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


def schur(is_factored: bool, is_symmetric: bool, beyond_mass: bool) -> dict[str, Any]:
    """`SCHUR`, with factors or with multigrid for its two blocks."""
    blocks: list[dict[str, Any]] = [VELOCITY_MULTIGRID, {"pc_type": "sor"}]
    if is_factored:
        blocks = [{"pc_type": "cholesky" if is_symmetric else "lu", "pc_factor_mat_solver_type": "mumps"}] * 2
    if beyond_mass:
        return SCHUR | _in_splits([blocks[0], {}]) | BEYOND_MASS
    return SCHUR | _in_splits(blocks)


def _in_splits(blocks: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The options of a fieldsplit that applies one preconditioner to each block."""
    splits = [{"ksp_type": "preonly", **block} for block in blocks]
    return {f"fieldsplit_{n}_{name}": value for n, split in enumerate(splits) for name, value in split.items()}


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
    return TIME_BLOCKS | _in_splits([block] * count)


def on_time_blocks(count: int, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The user's Krylov method for the slab, and their preconditioner for each node in time."""
    block = {name: value for name, value in parameters.items() if name.startswith(("pc_", "mg_"))}
    outer = {name: value for name, value in parameters.items() if name not in block}
    return time_blocks(count, block) | {"ksp_max_it": KRYLOV["ksp_max_it"]} | outer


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
