"""Requests that no run could finish, refused before any work. docs/reference.md states the limits."""

from __future__ import annotations

from mpi4py import MPI

from .. import internals
from ..algebra.plan import SolverLimits
from ..forms.problem import Problem
from ..memory import rank_memory, temporary_room
from ..slabs.level import foreseen_traits
from ..spaces.element import Element

HIGHEST_DEGREE = {1: 500, 2: 50, 3: 16}
"""By dimension. A cell's dense matrix then has up to 200 MB."""
HIGHEST_TIME_DEGREE = 200
"""The highest that the tests try."""
MOST_POINTS = 2000
"""In one direction. Finding more Gauss points takes longer than any run."""
MOST_POINTS_IN_CELL = 10**7
"""A kernel has temporaries of that size."""
LARGEST_TABLE = 2 * 10**6
"""A simplex's kernels hold the value of each basis function at each point."""
MOST_FIRST_DOFS = 10**9
"""A smaller first grid gets its one loop, whatever `max_dofs` is."""


def check_degrees(element: Element, degrees: tuple[int, int], points: tuple[int, int]) -> None:
    """Refuses the highest degrees in space and in time that a run is asked for, or its quadrature, if past a limit."""
    space, time = degrees
    cell = element.cell
    if space > HIGHEST_DEGREE[cell.dim] or time > HIGHEST_TIME_DEGREE:
        raise ValueError(
            f"The degrees {degrees} in space and time are past the limits {HIGHEST_DEGREE[cell.dim]} and "
            f"{HIGHEST_TIME_DEGREE} in {cell.dim}D: lower dual_degrees, time_degree or the element's degree."
        )
    in_space = points[0] ** cell.dim
    if max(points) > MOST_POINTS or in_space * points[1] > MOST_POINTS_IN_CELL:
        raise ValueError(
            f"quadrature={points}, or a dx(degree=…) that needs it, is past the limits of {MOST_POINTS:,} "
            f"points in a direction and {MOST_POINTS_IN_CELL:,} on a cell. "
            "Leave it out: by default cells are subdivided where data is rough."
        )
    if cell.simplex and (table := in_space * cell.node_count(space)) > LARGEST_TABLE:
        raise ValueError(
            f"Degree {space} with {points[0]} points in a direction needs {table:,} values on a {cell.name}, past the "
            f"limit of {LARGEST_TABLE:,}: lower quadrature, dual_degrees or the element's degree."
        )


def check_first_grid(problem: Problem, slabs: int, time_degree: int, degrees: tuple[int, int], max_dofs: float) -> None:
    """Refuses it if the least that it needs in the highest `degrees` does not fit the job. Collective."""
    comm = problem.mesh.comm
    dofs = problem.u.function_space().dim() * (time_degree + 1) * slabs
    if dofs > max(max_dofs, MOST_FIRST_DOFS):
        raise ValueError(
            f"The first grid has {dofs:,} dofs, far past max_dofs={max_dofs:,.0f}. Start from a coarser mesh or fewer "
            "times, since the run refines them itself; or raise max_dofs."
        )
    memory = rank_memory(comm)
    cells = comm.allreduce(internals.owned_cell_count(problem.mesh))
    if (needed := _least_bytes(problem, -(-cells // comm.size), degrees)) > memory:
        raise ValueError(
            f"A slab of {cells:,} cells in the degrees {degrees} needs more than {needed / 1e9:.3g} GB on each rank, "
            f"but the job's memory is {memory / 1e9:.3g} GB for each. Use fewer cells, lower degrees or more memory."
        )
    room = memory + comm.allreduce(temporary_room(), MPI.MIN)
    if 8 * dofs / comm.size > room:
        raise ValueError(
            f"The solution on the first grid, of {dofs:,} dofs, takes {8 * dofs / comm.size / 1e9:.3g} GB on each "
            f"rank, but the job's memory and TMPDIR hold {room / 1e9:.3g} GB. Use fewer cells or times, or a "
            "TMPDIR on a larger disk."
        )


def _least_bytes(problem: Problem, cells: int, degrees: tuple[int, int]) -> float:
    """For so many cells: their matrices for the mass and the stiffness, or the arrays of a matrix-free solve."""
    traits = foreseen_traits(problem, problem.element.with_degree(degrees[0]), degrees[1] + 1, cells)
    if traits.dim == 1 or traits.time_nodes > SolverLimits.condensed_nodes or traits.coarse is None:
        return 16 * cells * (traits.cell_size * (1 if problem.separable else traits.time_nodes)) ** 2
    return 16 * cells * traits.coarse.cell_size**2 + traits.bytes_matrix_free
