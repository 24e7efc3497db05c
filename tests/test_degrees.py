"""Every degree that a run can reach works, beside hanging nodes too."""

import numpy as np
import pytest
from firedrake import *
from scipy import integrate
from support import CELLS, random_leaves, slow, unit_mesh

import firedrake_dwr as dwr
from firedrake_dwr import Dt
from firedrake_dwr.adaptivity.planner.options import PlannerOptions
from firedrake_dwr.interop.reading import read_roots
from firedrake_dwr.meshes.lagrange import lagrange
from firedrake_dwr.meshes.leaf_mesh import LeafMesh
from firedrake_dwr.meshes.new_forest import forest_on
from firedrake_dwr.runs import sizes
from firedrake_dwr.spaces.element import Block, element
from firedrake_dwr.spaces.families import FAMILIES
from firedrake_dwr.spaces.space import Space

KINDS = [(cell, kind) for cell in CELLS for kind in ("nodal", "broken")]
KINDS += [(cell, "RT") for cell in CELLS[1:]] + [("triangle", "BDM"), ("tetrahedron", "BDM")]


@pytest.mark.parametrize(("cell", "kind"), KINDS)
def test_spaces_with_hanging_nodes_hold_their_polynomials(cell, kind):
    """Up to the check of the highest degree that `adapt_degrees` chooses, and one more."""
    forest = forest_on(read_roots(unit_mesh(cell, 1 if cell == "tetrahedron" else 2)))
    mesh, dim = LeafMesh(forest, random_leaves(forest, 0, rounds=2)), forest.cell.dim
    for degree in range(1, PlannerOptions().highest_degrees[dim - 1] + 4):
        shape = (dim,) if kind in ("RT", "BDM") else ()
        own = element(Block(lagrange(forest.cell, 0, False), shape, FAMILIES[kind]).in_degree(degree))
        points = mesh.local.coordinates(own.nodes).reshape(-1, dim)
        values = (
            0.3 + points @ np.array([[0.5, 0.1, 0.3], [-0.3, 0.6, 0.2], [0.4, -0.2, 0.1]])[:dim, : dim if shape else 1]
        )
        values = values ** (degree - (kind == "RT"))
        if shape:
            inverses = np.linalg.inv(mesh.local.piola(own.nodes)).reshape(-1, dim, dim)
            values = own.mapped_at_points(inverses.copy, values)
        space = Space(mesh, own)
        expected = values.reshape(len(mesh.local), own.size, -1)[:, np.arange(own.size), own.component_of_dof]
        assert abs(space.to_cells(space.from_nodes(values))[..., 0] - expected).max() < 1e-9, degree


@pytest.mark.slow
def test_degree_six_on_triangles_is_checked_in_degree_eight():
    mesh = unit_mesh("triangle", 4)
    V, (x, y) = FunctionSpace(mesh, "CG", 6), SpatialCoordinate(mesh)
    u, v = Function(V), TestFunction(V)
    exact = x * (1 - x) * y * (1 - y) * exp(12 * x * y)
    problem = dwr.Problem((dot(grad(u), grad(v)) + div(grad(exact)) * v) * dx, u, DirichletBC(V, 0, "on_boundary"))
    true = integrate.dblquad(
        lambda x, y: (x * (1 - x) * y * (1 - y) * np.exp(12 * x * y)) ** 2, 0, 1, 0, 1, epsrel=1e-12
    )
    result = dwr.solve(problem, dwr.Goal(u * u * dx), relative_tolerance=1e-8)
    assert result.converged and abs(result.value - true[0]) <= result.uncertainty


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["interval", "quadrilateral", "hexahedron"])
def test_the_highest_dual_degree_in_space(cell):
    """Its estimate is then the whole error."""
    mesh = unit_mesh(cell, 1)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v = Function(V), TestFunction(V)
    problem = dwr.Problem((dot(grad(u), grad(v)) + u * v) * dx, u, DirichletBC(V, 1, 1))
    result = dwr.solve(problem, dwr.Goal(u * dx), dual_degrees=(sizes.HIGHEST_DEGREE[len(x)], 1))
    assert result.value + result.estimate == pytest.approx(np.tanh(1), abs=1e-9)


@pytest.mark.parametrize("degree", [PlannerOptions().highest_time_degree + 2, slow(sizes.HIGHEST_TIME_DEGREE)])
def test_high_degrees_in_time(degree):
    V = FunctionSpace(unit_mesh("interval"), "CG", 1)
    u, v = Function(V), TestFunction(V)
    problem = dwr.Problem(((Dt(u) + u) * v + u.dx(0) * v.dx(0)) * dx, u, initial=1)
    result = dwr.solve(problem, dwr.Goal(final=u * dx), [0, 1], dual_degrees=(2, degree))
    assert result.value + result.estimate == pytest.approx(np.exp(-1), abs=1e-10)
