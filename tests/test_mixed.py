"""Unknowns in H(div), and `Darcy(mixed=True)`."""

import irksome
import numpy as np
import pytest
from firedrake import *
from support import slow, steps, turn_cells, unit_mesh, wave
from test_discontinuous import curved, marking_for
from test_exactness import TIMES, polynomial, small_mesh

import firedrake_dwr as dwr
from benchmarks.trust import mixed
from benchmarks.trust.mixed import flux_and_pressure
from firedrake_dwr import Dt

SPACES = [
    ("triangle", "RT"),
    ("quadrilateral", "RTCF"),
    slow("triangle", "BDM"),
    slow("tetrahedron", "RT"),
    slow("tetrahedron", "BDM"),
]


def heat(mesh, family, degree, exact):
    """The flux is given on two sides, and the temperature on the others."""
    W, whole, (q, u), (w, v), n, *_ = flux_and_pressure(mesh, family, degree)
    source = Dt(exact) - div(grad(exact))
    F = (dot(q, w) - u * div(w) + (Dt(u) + div(q) - source) * v) * dx + exact * dot(w, n) * ds
    return dwr.Problem(F, whole, DirichletBC(W.sub(0), -grad(exact), (1, 4)), (-grad(exact), exact))


def check_identities(mesh, family, folder, seed=0):
    exact, runs = polynomial(mesh, 1, 1), []
    problem, output = heat(mesh, family, 2, exact), dwr.Output(folder, times=[1], overwrite=True)
    goal = dwr.L2Error((-grad(exact), exact))
    result = dwr.solve(problem, goal, TIMES, max_loops=3, marking=marking_for(mesh, seed), output=output)
    assert result.history[-1].max_cells > result.history[0].max_cells and result.value < 1e-10
    flux = -2 * np.array([0.5, -0.3, 0.4][: mesh.geometric_dimension])
    for source in result, dwr.load(folder):
        assert source.probe(np.full(len(flux), 0.3), 1)[:-1] == pytest.approx(flux)
        q, _ = source.at(1).subfunctions
        assert q.ufl_element().family() == problem.u.sub(0).ufl_element().family() and norm(q - Constant(flux)) < 1e-10
    for degree in 1, 2:
        problem, x = heat(mesh, family, degree, wave(mesh)), SpatialCoordinate(mesh)
        goal = dwr.Goal(running=x[1] * problem.u[0] * dx, final=problem.u[len(x)] * dx)
        arguments = {"time_degree": degree - 1, "quadrature": (4, 4), "max_loops": 3}
        runs.append(dwr.solve(problem, goal, TIMES, marking=marking_for(mesh, seed), **arguments))
    for coarse, enriched in zip(runs[0].history, runs[1].history, strict=True):
        assert abs(coarse.estimate) > 1e-5
        assert coarse.estimate == pytest.approx(enriched.value - coarse.value, abs=1e-10)


@pytest.mark.parametrize(("cell", "family"), SPACES)
def test_identities_on_cells_that_are_turned(monkeypatch, cell, family, folder):
    turn_cells(monkeypatch, lambda centres: (centres.round(6) @ [7e3, 3e3, 1e3][: centres.shape[1]]).astype(int))
    check_identities(small_mesh(cell), family, folder)


@pytest.mark.parallel(2)
@pytest.mark.timeout(900)
def test_fluxes_in_parallel(folder):
    check_identities(small_mesh("quadrilateral"), "RTCF", folder)
    test_darcys_velocity_balances_each_cell("triangle")


@pytest.mark.parametrize(
    ("cell", "family"), [("triangle", "BDM"), slow("quadrilateral", "RTCF"), slow("tetrahedron", "RT")]
)
def test_waves_on_curved_cells_are_irksomes(cell, family):
    W, whole, (q, p), (w, v), _, x, y, *_ = flux_and_pressure(curved(cell), family, 2)
    wall, start, rule = DirichletBC(W.sub(0), 0, (1, 3)), x * y**2, dx(degree=15)

    def form(rate):
        return (dot(rate(q), w) - p * div(w) + (rate(p) + div(q)) * v) * rule

    problem = dwr.Problem(form(Dt), whole, wall, [0] * len(q) + [start])
    result = dwr.forward(problem, dwr.Goal(final=(q[0] + x * p) * rule), times=[0, 0.3, 0.6])
    whole.sub(1).project(start, solver_parameters={"pc_type": "lu"}, form_compiler_parameters={"quadrature_degree": 15})
    scheme = irksome.RadauIIA(2)  # At the ends of the steps it is dG(1).
    stepper = irksome.TimeStepper(form(irksome.Dt), scheme, Constant(0), Constant(0.3), whole, bcs=wall)
    stepper.advance(), stepper.advance()
    assert result.value == pytest.approx(assemble((q[0] + x * p) * rule), rel=1e-7)
    assert assemble(result.at().sub(0) ** 2 * rule) == pytest.approx(assemble(q**2 * rule), rel=1e-7)


@pytest.mark.parametrize(
    "maker", [mixed.mixed_heat, mixed.mixed_waves, slow(mixed.hidden_fracture), slow(mixed.narrow_inlet)]
)
def test_mixed_methods_meet_their_tolerance(maker):
    case = maker(1)
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=1e-2)
    assert result.converged and abs(result.value - case.true) <= result.uncertainty


@pytest.mark.parametrize(
    "cell", ["triangle", "quadrilateral", slow("interval"), slow("tetrahedron"), slow("hexahedron")]
)
def test_darcys_velocity_balances_each_cell(cell):
    """As given, and on a mesh with hanging faces. The pressure is high, and differs little."""
    mesh = unit_mesh(cell)
    x = SpatialCoordinate(mesh)
    flow = dwr.Darcy(mesh, 1 + 9 * x[0] ** 2, {1: 1e9}, 1, flux={2: 0.25}, source=x[0], mixed=True)
    problem = dwr.Transport(FunctionSpace(mesh, "DG", 0), flow, initial=x[0])
    marking = lambda indicators: dwr.Marks(refine_flow=np.arange(len(indicators.flow)) % 3 == 0)  # noqa: E731
    result = dwr.solve(problem, dwr.Goal(final=problem.u * dx), steps(1), max_loops=3, marking=marking)
    for velocity in flow.velocity, result.velocity:
        own = velocity.function_space().mesh()
        cells, n = TestFunction(FunctionSpace(own, "DG", 0)), FacetNormal(own)
        assert abs(assemble((div(velocity) - SpatialCoordinate(own)[0]) * cells * dx).dat.data_ro).max() < 1e-13
        assert [assemble(dot(velocity, n) * ds(side)) for side in (1, 2)] == pytest.approx([0.25, 0.25], abs=1e-12)
    assert 0 < assemble((flow.pressure - 1e9) * dx) < 0.1
