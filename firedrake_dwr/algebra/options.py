"""PETSc options: the defaults, chosen by size, and the user's on top."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc
from petsctools import flatten_parameters

DIRECT_LIMIT = {1: float("inf"), 2: 2_000_000, 3: 50_000}
"""The unknowns of a slab, by dimension, past which a factorisation costs more than iterating."""
LINEAR_2D_LIMIT = 400_000
"""The same for elements of degree one, on which multigrid does better."""

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
UNPIVOTED = DIRECT | {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
"""PETSc's own LU starts sooner than MUMPS and substitutes three times as fast, but factors large matrices slowly."""
UNPIVOTED_LIMIT = {1: float("inf"), 2: 6_000, 3: 1_000}
REUSED_LIMIT = {1: float("inf"), 2: 100_000, 3: 5_000}
"""For a factorisation that many slabs share."""
KRYLOV = {"ksp_type": "fgmres", "ksp_rtol": 1e-11, "ksp_gmres_restart": 60, "ksp_max_it": 1000}
KRYLOV |= {"ksp_orthogonalization_cgs_refinement_type": "refine_always"}  # Or it stalls before such a tolerance.
NEWTON = {"snes_rtol": 1e-12, "snes_stol": 1e-11, "snes_max_it": 25}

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


@dataclass
class Settings:
    """What the solvers of one scheme share."""

    parameters: Callable[[int], dict[str, Any]]
    """The user's or the model's options, for a space with so many dofs"""
    prefix: str
    multigrid_failed: bool = False
    """As it does on convection with no stabilisation. It is then not tried again."""


def flat(parameters: Mapping[str, Any] | None) -> dict[str, Any]:
    if parameters is not None and not isinstance(parameters, Mapping):
        raise TypeError(f"solver_parameters must be a dictionary of PETSc options, not {type(parameters).__name__}.")
    options = dict(flatten_parameters(parameters or {}))
    for name in ("mat_type", "pmat_type"):
        if options.pop(name, "aij") == "matfree":
            raise ValueError("Slab matrices are always assembled: leave mat_type='matfree' out of solver_parameters.")
    return options


def chooses_solver(parameters: Mapping[str, Any]) -> bool:
    return any(name.startswith(("ksp_", "pc_", "mat_")) for name in parameters)


def mumps_tuning(dim: int, unknowns: int, time_nodes: int, mixed: bool) -> dict[str, Any]:
    # Room for the pivoting that saddle points need, and the nodes in time as blocks of the graph.
    tuning = {"mat_mumps_icntl_14": 200} if mixed else {"mat_mumps_icntl_14": 60, "mat_mumps_icntl_15": -time_nodes}
    # Nested dissection repays its own cost only on large graphs; below that, approximate minimum fill.
    return tuning | ({"mat_mumps_icntl_7": 2} if unknowns < (5_000 if dim == 3 else 300_000) else {})


def with_defaults(parameters: Mapping[str, Any], tuning: Mapping[str, Any]) -> dict[str, Any]:
    """As in Firedrake, LU unless the user names another preconditioner."""
    direct = parameters.get("pc_type", "lu") in ("lu", "cholesky")
    return KRYLOV | (DIRECT | dict(tuning) if direct else {}) | dict(parameters)


def time_blocks(count: int) -> dict[str, Any]:
    return TIME_BLOCKS | {f"fieldsplit_{n}_{key}": value for n in range(count) for key, value in SPATIAL_BLOCK.items()}


@contextmanager
def inserted(prefix: str, parameters: Mapping[str, Any]) -> Iterator[None]:
    """Options on the command line, such as -dwr_ksp_monitor, win."""
    database = PETSc.Options(prefix)
    added = [name for name in parameters if not database.hasName(name)]
    for name in added:
        database.setValue(name, parameters[name])
    try:
        yield
    finally:
        for name in added:
            database.delValue(name)
