"""Triangles in layers: against closed forms, and against the same runs on hexahedra."""

import numpy as np
import pytest
from firedrake import *
from support import manufactured, measures, scrambling, steps, unit_mesh

import firedrake_dwr as dwr
from firedrake_dwr import t


def under_terrain(layers=2):
    """The unit square, between z = 0.2 x and z = 1 + 0.3 y."""
    mesh = ExtrudedMesh(UnitSquareMesh(2, 2), layers)
    x, y, z = SpatialCoordinate(mesh)
    mesh.coordinates.interpolate(as_vector([x, y, 0.2 * x + z * (1 + 0.3 * y - 0.2 * x)]))
    return mesh


@pytest.mark.parallel([1, 2])
@pytest.mark.timeout(900)
@pytest.mark.parametrize("family", ["CG", "DG"])
def test_layers_follow_a_terrain(family):
    """The cells hold every linear function, however they are cut."""
    mesh = under_terrain()
    V, (x, y, z) = FunctionSpace(mesh, family, 1), SpatialCoordinate(mesh)
    exact = (1 + t) * (x + 2 * y - 3 * z)
    bcs = [DirichletBC(V, exact, label) for label in ("on_boundary", "top", "bottom")]
    problem = dwr.Transport(V, (1, 0, 1), 0.5, source=x + 2 * y - 3 * z - 2 * (1 + t), bcs=bcs, initial=exact)
    result = dwr.solve(problem, dwr.L2Error(exact), steps(2), max_loops=3, marking=scrambling(by_direction=True))
    assert result.value < 1e-9
    back = result.at(1)
    X, Y, Z = SpatialCoordinate(back.function_space().mesh())
    assert assemble((back - 2 * (X + 2 * Y - 3 * Z)) ** 2 * dx) < 1e-16
    assert assemble(back**0 * ds(3, domain=back.function_space().mesh())) == pytest.approx(0.9)


def test_an_aquitard_costs_dofs_like_the_logarithm_of_its_thinness():
    """The resistance of a column is 1 + 1, whatever the thickness."""
    dofs = []
    for thickness in 1e-2, 1e-3, 1e-4, 1e-5:
        mesh = unit_mesh("prism")
        V, z = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[2]
        conductivity = conditional(abs(z - 0.4) < thickness / 2, thickness / (1 + thickness), 1)
        bcs = [DirichletBC(V, 0, "bottom"), DirichletBC(V, 1, "top")]
        result = dwr.solve(dwr.Transport(V, 0, conductivity, bcs=bcs), dwr.BoundaryFlux("top"), relative_tolerance=1e-2)
        assert result.converged and abs(abs(result.value) - 0.5) <= result.uncertainty
        dofs.append(result.history[-1].dofs)
    assert max(dofs) < 2 * dofs[0] < 1000


@pytest.mark.parametrize("axis", [0, 2])
def test_prisms_are_cut_only_where_the_solution_varies(axis):
    mesh = unit_mesh("prism")
    exact = exp(6 * SpatialCoordinate(mesh)[axis])
    V = FunctionSpace(mesh, "CG", 1)
    problem = dwr.Transport(
        V, 0, 1, reaction=1, source=-35 * exact, flux={(1, 2, "top", "bottom"): dot(grad(exact), FacetNormal(mesh))}
    )
    result = dwr.solve(problem, dwr.Goal(problem.u**2 * dx), relative_tolerance=1e-2)
    assert result.converged and abs(result.value - np.expm1(12) / 12) <= result.uncertainty
    grid = result._record.primal.grid
    across, between = grid.forest.axis_levels(grid.leaves[0]).max(0)
    assert (across > between + 1) if axis == 0 else (between > across + 1)


def test_darcy_in_both_methods():
    """Two layers in series."""
    mesh = unit_mesh("prism")
    permeability = conditional(SpatialCoordinate(mesh)[2] < 0.5, 1, 3)
    for mixed in False, True:
        flow = dwr.Darcy(mesh, permeability, {"bottom": 1, "top": 0}, degree=1, mixed=mixed)
        problem = dwr.Transport(
            FunctionSpace(mesh, "DG", 1), flow, source=1, bcs=DirichletBC(FunctionSpace(mesh, "DG", 1), 0, "bottom")
        )
        result = dwr.solve(problem, dwr.Goal(problem.u * dx), max_loops=2, marking=scrambling(by_direction=True))
        assert result.value == pytest.approx(1 / 3, rel=1e-8)


def test_a_flux_in_firedrakes_own_element():
    mesh = unit_mesh("prism")

    def product(horizontal, vertical):
        return HDiv(TensorProductElement(FiniteElement(*horizontal), FiniteElement(*vertical)))

    fluxes = product(("DG", triangle, 0), ("CG", interval, 1)) + product(("RT", triangle, 1), ("DG", interval, 0))
    w = Function(FunctionSpace(mesh, fluxes) * FunctionSpace(mesh, "DG", 0))
    (v, p), (tau, q), (x, y, z) = split(w), TestFunctions(w.function_space()), SpatialCoordinate(mesh)
    F = (dot(v, tau) - p * div(tau) + (div(v) - x - y * z) * q) * dx
    result = dwr.forward(dwr.Problem(F, w), dwr.Goal(p * dx))
    solve(F == 0, w, solver_parameters={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"})
    assert result.value == pytest.approx(assemble(p * dx), rel=1e-9)


def test_a_cylinder_of_prisms_knows_its_shape():
    mesh = ExtrudedMesh(UnitDiskMesh(1), 2)
    x, y, _ = SpatialCoordinate(mesh)
    assert measures(dwr.curved(mesh, {"on_boundary": x**2 + y**2 - 1}), dx, ds_v) == pytest.approx(
        [np.pi, 2 * np.pi], 1e-6
    )


def test_a_run_on_prisms_is_stored_and_goes_on(folder):
    mesh = under_terrain()
    x, y, z = SpatialCoordinate(mesh)
    problem = manufactured(mesh, sin(2 * t + x + 2 * y + 3 * z))
    goal = dwr.Goal(final=problem.u * dx)
    whole = dwr.solve(problem, goal, steps(2), max_loops=3)
    dwr.solve(problem, goal, steps(2), max_loops=2, output=folder)
    assert dwr.solve(problem, goal, steps(2), max_loops=3, output=folder).value == pytest.approx(whole.value, rel=1e-9)
    loaded = dwr.load(folder)
    assert loaded.series(loaded.u * dx, [1]) == pytest.approx(whole.value) == assemble(loaded.at(1) * dx)
