"""The memory that a loop needs, foreseen from its sizes. It is meant to err on the large side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ...algebra.choice import Traits, suits_matrix_free
from ...algebra.options import DIRECT_LIMIT
from ...forms.weak_form import WeakForm
from ...forms.flow import Flow
from ...forms.problem import Problem
from ...meshes.grid import Grid, Grids
from ...spaces.element import Element

PROCESS_BYTES = 4e8
"""Python and Firedrake, on each rank."""
GEOMETRY_BYTES = {1: 300, 2: 800, 3: 1500}
"""For each cell of the largest slab, by dimension: its geometry and its data, on the rank that computes on it."""
LEAF_BYTES = 150
"""For each cell of each slab, on every rank: its key, its indicators and the planner's copies of them."""
ITERATED_SHARE = 0.5
"""What matrices take that are not factored, over those that are."""


def loop_bytes(equations: Sequence[WeakForm], grids: Grids) -> float:
    """On all ranks together. Solutions are left out, since they go to a file when memory is short."""
    ranks = grids.grid.forest.comm.size
    space_degree, time_degree = grids.degrees
    problem, *flows = equations
    total = ranks * (PROCESS_BYTES + LEAF_BYTES * sum(grid.cells for grid in grids.parts))
    total += _sweep_bytes(problem, problem.element.with_degree(space_degree), time_degree, grids.grid)
    for flow, grid in zip(flows, grids.parts[1:], strict=True):
        total += _sweep_bytes(flow, flow.element, time_degree, grid)
    return total


def _sweep_bytes(equation: WeakForm, element: Element, time_degree: int, grid: Grid) -> float:
    """u_h and u⁺ are solved in one sweep, and the check in another."""
    leaves = grid.largest
    is_mostly_slivers = grid.forest.is_mostly_slivers(leaves)

    def traits_in(element: Element, time_nodes: int) -> Traits:
        return Traits.foreseen(
            element,
            len(leaves),
            time_nodes,
            equation.has_faces,
            decouples=equation.separable,
            is_mostly_slivers=is_mostly_slivers,
        )

    def of_solver(rise: int) -> float:
        time_nodes = time_degree + rise + 1 if _has_time(equation) else 1
        traits = traits_in(element.with_degree(element.degree + rise), time_nodes)
        lowest = traits_in(equation.element.lowest, time_nodes)
        if traits.degree > lowest.degree and suits_matrix_free(traits, is_correction=rise > 0):
            return traits.bytes_matrix_free + _matrix_bytes(equation, replace(lowest, decouples=True))
        return _matrix_bytes(equation, traits)

    return len(leaves) * GEOMETRY_BYTES[element.cell.dim] + max(of_solver(0) + of_solver(1), of_solver(2))


def _has_time(equation: WeakForm) -> bool:
    if isinstance(equation, Flow):
        return equation.in_time
    assert isinstance(equation, Problem)
    return not equation.steady


def _matrix_bytes(equation: WeakForm, traits: Traits) -> float:
    is_iterated = traits.dofs > DIRECT_LIMIT[traits.dim] and (traits.fields == 1 or isinstance(equation, Flow))
    return traits.usual_bytes_with_matrices * (ITERATED_SHARE if is_iterated else 1)
