"""The memory that a loop needs, foreseen from its sizes. It is meant to err on the large side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ...algebra.plan import SolverOptions, plan
from ...forms.weak_form import WeakForm
from ...meshes.grid import Grid, Grids
from ...slabs.level import foreseen_traits

PROCESS_BYTES = 4e8
"""Python and Firedrake, on each rank."""
GEOMETRY_BYTES = {1: 300, 2: 800, 3: 1500}
"""For each cell of the largest slab, by dimension: its geometry and its data, on the rank that computes on it."""
LEAF_BYTES = 150
"""For each cell of each slab, on every rank: its key, its indicators and the planner's copies of them."""


def loop_bytes(equations: Sequence[WeakForm], grids: Grids, options: SolverOptions) -> float:
    """The bytes of a loop on all ranks together. Solutions are left out, since they go to a file if memory is short."""
    ranks = grids.grid.forest.comm.size
    space_degree, time_degree = grids.degrees
    problem, *upstream = equations
    total = ranks * (PROCESS_BYTES + LEAF_BYTES * sum(grid.cells for grid in grids.parts))
    total += _sweep_bytes(problem, space_degree, time_degree, grids.grid, options)
    for equation, grid, rise in zip(upstream, grids.upstream, grids.rises, strict=True):
        total += _sweep_bytes(equation, equation.element.degree + rise, time_degree, grid, replace(options, given={}))
    return total


def _sweep_bytes(equation: WeakForm, degree: int, time_degree: int, grid: Grid, options: SolverOptions) -> float:
    """The bytes of one subproblem. u_h and u⁺ are solved in one sweep, and the check in another."""
    leaves = grid.largest
    is_mostly_slivers = grid.forest.is_mostly_slivers(leaves)

    def of_level(rise: int) -> float:
        time_nodes = equation.time_basis(time_degree + rise).size
        traits = foreseen_traits(equation, equation.element.with_degree(degree + rise), time_nodes, len(leaves))
        return plan(replace(traits, is_mostly_slivers=is_mostly_slivers, is_correction=rise > 0), options).bytes

    return len(leaves) * GEOMETRY_BYTES[grid.forest.cell.dim] + max(of_level(0) + of_level(1), of_level(2))
