"""Records of runs that never took place: given indicators and earlier loops on a real grid, with no solve."""

from functools import cache

import numpy as np
from firedrake import *
from support import steps, unit_mesh

import firedrake_dwr as dwr
from firedrake_dwr.adaptivity.stopping import Limits
from firedrake_dwr.meshes.grid import Grid
from firedrake_dwr.meshes.leaf_mesh import Cells, LeafMesh
from firedrake_dwr.meshes.new_forest import forest_on
from firedrake_dwr.spaces.space import Space
from firedrake_dwr.spaces.time_basis import time_basis
from firedrake_dwr.storage import MemoryBudget, Store
from firedrake_dwr.sweeps.local_errors import LocalErrors
from firedrake_dwr.sweeps.record import Check, Loop, Part, Record, Row
from firedrake_dwr.sweeps.solution import Solution

CELLS, SLABS = 16, 4


@cache
def heat():
    """A problem on the unit interval, and its first grid."""
    problem = dwr.Transport(FunctionSpace(unit_mesh("interval", CELLS), "CG", 1), diffusion=1).snapshot(steady=False)
    forest = forest_on(problem.roots)
    return problem, Grid(forest, steps(SLABS), [forest.root_keys] * SLABS)


def centres(grid, slab):
    return Cells(grid.forest, grid.leaves[slab]).coordinates(grid.forest.cell.centre[None])[:, 0, 0]


def errors(time=0.0, space=0.0):
    """Of one goal. A number is shared out evenly; an array is [slab] or [slab, cell]."""
    time = np.full(SLABS, time / SLABS) if np.isscalar(time) else np.array(time, dtype=float)
    space = np.full((SLABS, CELLS), space / (SLABS * CELLS)) if np.isscalar(space) else space
    return LocalErrors(steps=time[None], cells=list(space[:, None]), comm=COMM_WORLD)


def in_one_cell(size, slab, cell):
    space = np.zeros((SLABS, CELLS))
    space[slab, cell] = size
    return space


def loop(dofs, value, time=0.0, space=0.0, degree=1):
    row = Loop(
        **dict(slabs=SLABS, max_cells=CELLS, cells=SLABS * CELLS, dofs=dofs, flow_cells=0, flow_slabs=0, seconds=0.0),
        **dict(value=value, estimate=time + space, eta_time=time, eta_space=space, eta_flow=0.0, uncertainty=[]),
        **dict(degree=degree, time_degree=degree),
    )
    return Row.of(row.mapped(np.atleast_1d))


def record(indicators, *, value=1.0, earlier=(), check=None, sources=None, degree=1, u=np.sin, **more):
    """The last loop has the first grid, and its solution is u(x) at all times."""
    problem, grid = heat()
    element, time = problem.element.with_degree(degree), time_basis(degree)
    space, values = Space(LeafMesh(grid.forest, grid.leaves[0]), element), Store(MemoryBudget(COMM_WORLD))
    for _ in range(SLABS):
        values.append(space.from_nodes(u(space.mesh.local.coordinates(element.nodes))).repeat(time.size, 1))
    dofs = SLABS * space.size * time.size
    last = loop(dofs, value, indicators.in_time()[0], indicators.in_space()[0], degree)
    return Record(
        **dict(goals=("J",), goal_is_error=(False,), magnitudes=(value,)) | more,
        history=(*earlier, last),
        checks=(check or Check(),),
        earlier_checks=((Check(),),) * len(earlier),
        primal=Solution(grid, element, time, values),
        parts=(Part(grid=grid, steady=False, indicators=indicators, source_errors=sources or {}),),
    )


def limits(tolerance=None, relative=None, loops=50, dofs=1e9):
    absolute, relative = (None if given is None else np.array([given], dtype=float) for given in (tolerance, relative))
    return Limits(absolute, relative, loops, dofs)
