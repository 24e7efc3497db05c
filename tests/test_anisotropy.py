"""Runs that cut cells in single directions: thin layers, and all that must work on stretched cells."""

import numpy as np
import pytest
from firedrake import *
from support import manufactured, mesh_at, slow, steps, unit_mesh
from test_output import read_series
from vtkmodules.util.numpy_support import vtk_to_numpy

import firedrake_dwr as dwr
from benchmarks.trust import layers
from firedrake_dwr import t
from firedrake_dwr.meshes.grid import Grid
from firedrake_dwr.sweeps.flow import FlowSubproblem


def solved(case, **more):
    return dwr.solve(case.problem, case.goal, case.times, **more)


def aspect_ratios(result, time):
    mesh = mesh_at(result, time)
    ratios = Function(FunctionSpace(mesh, "DQ", 0)).interpolate(MaxCellEdgeLength(mesh) / MinCellEdgeLength(mesh))
    return np.concatenate(mesh.comm.allgather(ratios.dat.data_ro))


def towards_the_wall(indicators):
    """Halves the cells at x = 1 across it."""
    refine = []
    for slab in range(len(indicators.time)):
        centres, widths = indicators.centres(slab)[:, :1], abs(indicators.edges(slab)[..., 0])
        refine.append((centres + widths > 1) & (widths > 1e-12))
    return dwr.Marks(refine=refine)


@pytest.mark.parametrize("supg", [0, "auto"])
@pytest.mark.parametrize(("diffusion", "dim", "most"), [(1e-4, 2, 30_000), (1e-6, 2, 30_000), slow(1e-4, 3, 300_000)])
def test_eriksson_and_johnsons_layer(diffusion, dim, most, supg):
    case = layers.layer_dissipation(2, diffusion, dim, supg)
    result = solved(case, relative_tolerance=1e-4)
    assert result.converged and abs(result.value - case.true) <= result.uncertainty <= 1e-4 * case.true
    assert max(loop.dofs for loop in result.history) <= most


@pytest.mark.parametrize("maker", [layers.layer_dissipation, layers.wall_flux])
def test_a_goal_that_a_smeared_layer_makes_tiny_does_not_converge_there(maker):
    case = maker(2, 1e-6)
    result = solved(case, tolerance=1e-2)
    assert result.history[0].value < 1e-4 and result.history[0].uncertainty > case.true
    assert result.converged and abs(result.value - case.true) <= result.uncertainty


@pytest.mark.parametrize("more", [{"anisotropic": False}, {"marking": dwr.Greedy()}, {"marking": dwr.PaperMarking()}])
def test_other_markings_keep_the_cells_shape(more):
    result = solved(layers.layer_dissipation(2), relative_tolerance=1e-4, max_loops=3, **more)
    assert result.history[-1].max_cells > 16 and aspect_ratios(result, result.times[-1]) == pytest.approx(1)


@pytest.mark.parametrize("axis", [0, 1])
def test_the_estimate_lies_in_the_direction_that_causes_it(axis):
    mesh, seen = unit_mesh("quadrilateral", 4), []
    V, x = FunctionSpace(mesh, "CG", 1), dot(Constant(np.eye(2)[axis]), SpatialCoordinate(mesh))
    problem = dwr.Transport(V, diffusion=1, reaction=1, source=exp(3 * x))

    def marking(indicators):
        seen.append((indicators.by_direction(0), abs(indicators.edges(0)[..., axis]) > 0.1, indicators.space[0]))
        return dwr.Marks()

    dwr.solve(problem, dwr.L2Norm(), steps(1), max_loops=2, marking=marking)
    ((parts, along, whole),) = seen
    assert parts[along] == pytest.approx(whole) and abs(parts[~along]).max() < 1e-9 * abs(whole).max()


def check_a_ratio_of_a_million(folder, curved):
    mesh = unit_mesh("quadrilateral")
    if curved:
        x, y = SpatialCoordinate(mesh)
        mesh = Mesh(Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(as_vector([x, y + x * (1 - x)])))
    x, y = SpatialCoordinate(mesh)
    exact, output = (x + 2 * y) * (1 + t), dwr.Output(folder, times=[1])
    problem = manufactured(mesh, exact, 2, supg="auto")
    result = dwr.solve(problem, dwr.L2Error(exact), steps(1), max_loops=21, marking=towards_the_wall, output=output)
    volumes = assemble(TestFunction(FunctionSpace(mesh_at(result, 1), "DQ", 0)) * dx).dat.data_ro
    assert min(COMM_WORLD.allgather(volumes.min(initial=1))) == pytest.approx(0.25 * 2**-20)
    assert result.history[-1].cells == 44 and result.value < 1e-8
    points = np.array([[1 - 3e-7, 0.3], [1 - 1e-3, 0.6], [1, 0.5]])
    for source in result, dwr.load(folder):
        assert source.probe(points, 1) == pytest.approx(points @ [2, 4], abs=1e-8)
        u = source.at(1)
        X, Y = SpatialCoordinate(u.function_space().mesh())
        assert assemble((u - 2 * X - 4 * Y) ** 2 * ds(2)) < 1e-16 and assemble(u.dx(0) * ds(2)) == pytest.approx(
            2, 1e-4
        )
    return result


@pytest.mark.parametrize("curved", [False, True])
def test_cells_a_million_times_as_long_as_wide(folder, curved):
    check_a_ratio_of_a_million(folder, curved)
    grid = read_series(folder / "solution.pvd")[1]
    levels, u = vtk_to_numpy(grid.GetCellData().GetArray("levels")), vtk_to_numpy(grid.GetPointData().GetArray("u"))
    assert sorted(levels.max(0)) == [0, 20] and (0.5 ** levels.sum(1)).sum() == 4
    assert u == pytest.approx(vtk_to_numpy(grid.GetPoints().GetData()) @ [2, 4, 0], abs=1e-8)


def test_a_run_into_a_layer_resumes_the_same_way(folder):
    case, output = layers.layer_dissipation(2), dwr.Output(folder, times=())
    whole = solved(case, relative_tolerance=1e-3)
    solved(case, relative_tolerance=1e-3, max_loops=2, output=output)
    resumed = solved(case, relative_tolerance=1e-3, output=output)
    assert [loop.dofs for loop in resumed.history] == [loop.dofs for loop in whole.history]
    assert resumed.converged and resumed.value == pytest.approx(whole.value, rel=1e-10)


@pytest.mark.parallel(3)
@pytest.mark.timeout(900)
def test_layers_in_parallel(folder):
    check_a_ratio_of_a_million(folder, curved=False)
    results = [
        solved(layers.layer_dissipation(2, comm=comm), relative_tolerance=1e-3) for comm in (COMM_WORLD, COMM_SELF)
    ]
    assert len({tuple(loop.dofs for loop in result.history) for result in results}) == 1
    assert results[0].converged and results[0].value == pytest.approx(results[1].value, rel=1e-8)


def test_stokes_iterations_do_not_grow_with_the_aspect_ratio():
    mesh = unit_mesh("quadrilateral", 4)
    y = SpatialCoordinate(mesh)[1]
    solver = FlowSubproblem(dwr.Stokes(mesh, 1, {1: (sin(pi * y) ** 2, 0), (3, 4): (0, 0)}))
    forest, leaves, iterations = solver.forest, solver.forest.root_keys, []
    for _ in range(4):
        iterations.append(solver.solve(Grid(forest, np.array([0, 1]), [leaves])).iterations)
        for _ in range(6):
            at_wall = np.isin(forest.root_facets(leaves), forest.roots.facets(3)).reshape(-1, 2, 2).any(2)
            leaves = forest.adapted(leaves, at_wall, np.zeros_like(at_wall))
    assert max(iterations) <= 2 * iterations[0]


def test_marks_for_directions_are_refused_where_they_cannot_work():
    case = layers.layer_dissipation(1)
    with pytest.raises(dwr.UnsupportedError, match="single directions"):
        solved(case, max_loops=2, marking=lambda found: dwr.Marks(refine=towards_the_wall(found).refine, smooth=True))
    problem = dwr.Transport(FunctionSpace(unit_mesh("triangle"), "CG", 1), initial=1)
    with pytest.raises(ValueError, match="needs 8 booleans, but"):
        dwr.solve(problem, dwr.Goal(final=problem.u * dx), steps(1), max_loops=2, marking=towards_the_wall)
