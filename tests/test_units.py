"""Results do not depend on the units of length, time, a field or an equation."""

from collections import namedtuple

import numpy as np
import pytest
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

Units = namedtuple("Units", "length time first second equation other_equation")
"""What a quantity that is one in the plain problem measures."""
PLAIN = Units(*[1.0] * 6)
random = np.random.default_rng(0)
UNITS = [Units(*10 ** random.uniform(-20, 20, 6)) for _ in range(3)]
UNITS += [Units(*10.0 ** random.choice([-20, 20], 6)) for _ in range(3)]


def numbers(problem, goal, units, unit_of_goal, **more):
    """Of an adaptive run that converges, in plain units."""
    result = dwr.solve(problem, goal, np.array([0, 0.5, 1]) * units.time, **more)
    assert result.converged and len(result.history) > 1
    rows = [(loop.value, loop.estimate, loop.uncertainty) for loop in result.history]
    return np.array(rows) / unit_of_goal, [(loop.dofs, loop.flow_cells) for loop in result.history]


def assert_invariant(run):
    plain, grids = run(PLAIN)
    for units in UNITS:
        scaled, other_grids = run(units)
        assert other_grids == grids, units
        assert np.allclose(scaled, plain, rtol=0, atol=1e-8 * abs(plain).max()), units


@pytest.mark.parametrize("kind", ["Stokes", "NavierStokes", "Darcy", "enclosed Stokes"])
def test_flows(kind):
    def run(units):
        length, speed, mass = units.length, units.length / units.time, Constant(units.first)
        mesh = SquareMesh(4, 4, length, quadrilateral=True)
        x, y = SpatialCoordinate(mesh) / Constant(length)
        inflow = as_vector([Constant(speed) * sin(pi * y) ** 2, 0])
        if kind == "Darcy":
            permeability = Constant(units.equation * length * speed / units.second) * (1 + 3 * x * y)
            flow = dwr.Darcy(mesh, permeability, {1: units.second, 2: 0}, viscosity=units.equation)
        elif kind == "NavierStokes":
            flow = dwr.NavierStokes(mesh, 0.05 * length * speed, {1: inflow, (3, 4): (0, 0)})
        else:
            flow = dwr.Stokes(mesh, units.equation, {(1, 2) if "enclosed" in kind else 1: inflow, (3, 4): (0, 0)})
        V = FunctionSpace(mesh, "CG", 1)
        problem = dwr.Transport(
            V, flow, 0.1 * length * speed, supg="auto", bcs=DirichletBC(V, mass, 1), initial=mass * y
        )
        return numbers(problem, dwr.Goal(final=problem.u * dx), units, units.first * length**2, relative_tolerance=3e-3)

    assert_invariant(run)


FIELDSPLIT = {"ksp_type": "gmres", "pc_type": "fieldsplit", "fieldsplit_0_pc_type": "lu", "fieldsplit_1_pc_type": "lu"}


@pytest.mark.parametrize("parameters", [None, FIELDSPLIT, {"pc_type": "bjacobi"}], ids=["LU", "fieldsplit", "ILU"])
@pytest.mark.parametrize("power", [1, 3], ids=["linear", "nonlinear"])
def test_systems(power, parameters):
    def run(units):
        length, time, first, second, equation, other_equation = map(Constant, units)
        mesh = IntervalMesh(4, units.length)
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0] / length
        w = Function(V * V)
        (a, b), (p, q) = (
            (part / unit for part, unit in zip(split(w), (first, second), strict=True)),
            TestFunctions(V * V),
        )
        F = equation * ((time * Dt(a) + a**power - b) * p + length**2 * a.dx(0) * p.dx(0)) * dx
        F += other_equation * ((time * Dt(b) + b**power - a) * q + length**2 / 10 * b.dx(0) * q.dx(0)) * dx
        problem = dwr.Problem(
            F, w, DirichletBC(w.function_space().sub(0), first * (1 + t / time), 1), (first * cos(x), 0)
        )
        goal = dwr.Goal(final=x * w[1] * dx)
        unit = units.second * units.length
        return numbers(problem, goal, units, unit, relative_tolerance=3e-3, solver_parameters=parameters)

    assert_invariant(run)


@pytest.mark.parametrize("tight_side", [1, -1])
def test_darcy_with_a_high_contrast_under_a_high_pressure(tight_side):
    mesh = RectangleMesh(8, 4, 100, 50, quadrilateral=True)
    x = SpatialCoordinate(mesh)[0]
    permeability = conditional(Constant(tight_side) * (abs(x - 50) - 25) > 0, 1e-20, 1e-10)
    flow = dwr.Darcy(mesh, permeability, {1: 1e7 + 1, 2: 1e7}, viscosity=1e-3)
    outflow = 50 / (1e-3 * (50 / 1e-20 + 50 / 1e-10))
    assert assemble(flow.velocity[0] * ds(2)) == pytest.approx(outflow, rel=1e-3, abs=0)
    assert assemble((flow.pressure - 1e7) * dx) == pytest.approx(0.5 * 5000, rel=1e-3)
