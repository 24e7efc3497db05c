"""Each rank has the indicators of its own cells, and plans for its own roots. The run is still that of one rank."""

import numpy as np
import pytest
from firedrake import *
from support import steps, unit_mesh

import firedrake_dwr as dwr
from firedrake_dwr import t
from firedrake_dwr.interop.reading import read_roots
from firedrake_dwr.meshes.leaf_mesh import Cells
from firedrake_dwr.meshes.new_forest import forest_on
from firedrake_dwr.spaces.vertices import Vertices

pytestmark = pytest.mark.parallel(3)


def moving_source(cell, cells, comm):
    mesh = unit_mesh(cell, cells, comm)
    V = FunctionSpace(mesh, "CG", 1)
    x, y = SpatialCoordinate(mesh)
    source = exp(-60 * ((x - 0.23 - 0.5 * t) ** 2 + (y - 0.37) ** 2))
    return dwr.Transport(V, diffusion=0.01, source=source, bcs=DirichletBC(V, 0, 1))


@pytest.mark.parametrize("cell, cells", [("triangle", 1), ("triangle", 3), ("quadrilateral", 1), ("quadrilateral", 3)])
def test_the_grids_do_not_depend_on_the_ranks(cell, cells):
    """With one cell a side, some rank has no root to plan for."""
    spread, alone = (
        dwr.solve(moving_source(cell, cells, comm), dwr.L2Norm(), steps(3), relative_tolerance=2e-3, max_loops=3)
        for comm in (COMM_WORLD, COMM_SELF)
    )
    grid = spread._record.primal.grid
    assert len(spread.history) > 1 and grid.equals(alone._record.primal.grid)
    assert spread.reason == alone.reason
    if COMM_WORLD.rank == 1:  # One rank alone may ask.
        assert spread.budget == pytest.approx(alone.budget, rel=1e-6, abs=1e-12)
    indicators, whole = spread._record.indicators[0], alone._record.indicators[0]
    for leaves, local, of_all in zip(grid.leaves, indicators.cells, whole.cells, strict=True):
        assert local.shape[1] <= len(leaves) / 3 + 1
        assert local[0] == pytest.approx(grid.own(of_all[0]), abs=1e-8 * abs(of_all).max())


def test_patches_reach_across_ranks():
    """On a lattice of squares an inner vertex has four cells, and twelve around those."""
    forest = forest_on(read_roots(unit_mesh("quadrilateral", 6)))
    keys = np.array_split(forest.root_keys, COMM_WORLD.size)[COMM_WORLD.rank]
    vertices = Vertices(COMM_WORLD, forest.vertex_names(keys))
    corners = Cells(forest, forest.root_keys).coordinates(forest.cell.vertices)
    centres = np.unique(forest.vertex_names(forest.root_keys)[(abs(corners - 0.5) < 0.2).all(2)])
    counts = [COMM_WORLD.allreduce(patch @ np.ones(len(keys))) for patch in vertices.patches(centres)]
    assert np.array_equal(counts, [[4] * 9, [12] * 9])
    sharing = vertices.sums(np.ones(len(keys)))
    assert (sharing[np.isin(vertices.names, centres)] == 4).all() and (vertices.largest_nearby(sharing) == 4).all()
