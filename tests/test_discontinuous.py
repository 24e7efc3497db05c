"""DG unknowns, and integrals over the faces between cells."""

import irksome
import numpy as np
import pytest
from firedrake import *
from support import CELLS, scrambling, slow, steps, turn_cells, unit_mesh, wave
from test_exactness import TIMES, polynomial, small_mesh

import firedrake_dwr as dwr
from benchmarks.trust import discontinuous
from benchmarks.trust.discontinuous import broken, interior_penalty, upwind, with_inner_wall
from firedrake_dwr import Dt, t
from firedrake_dwr.estimates import penalty as penalties

FEW_CELLS = ["interval", "triangle", "quadrilateral", slow("tetrahedron"), slow("hexahedron")]


def manufactured(mesh, exact, degree, penalty=12, diffusion=0.1):
    u, v, *_ = broken(mesh, degree)
    velocity, diffusion = Constant([1.0, 0.5, 0.25][: mesh.geometric_dimension]), Constant(diffusion)
    source = Dt(exact) + dot(velocity, grad(exact)) - diffusion * div(grad(exact))
    penalty = Constant(penalty) * diffusion * FacetArea(mesh) / CellVolume(mesh)
    F = (Dt(u) - source) * v * dx + upwind(u, v, velocity, exact) + interior_penalty(u, v, diffusion, penalty, exact)
    return dwr.Problem(F, u, initial=exact)


def marking_for(mesh, seed=0):
    return scrambling(seed, 0.1 if mesh.geometric_dimension == 3 else 0.25, not mesh.ufl_cell().is_simplex)


def check_identities(mesh, seed=0):
    """A discrete solution comes back, and the estimate is the change to the enriched solution."""
    exact, runs = polynomial(mesh, 1, 1), []
    result = dwr.solve(
        manufactured(mesh, exact, 1), dwr.L2Error(exact), TIMES, max_loops=4, marking=marking_for(mesh, seed)
    )
    assert result.history[-1].max_cells > result.history[0].max_cells
    assert max(loop.value for loop in result.history) < 1e-10
    for p, penalty in (1, 12), (2, 48):
        problem, x = manufactured(mesh, wave(mesh), p, penalty), SpatialCoordinate(mesh)[0]
        u, n = problem.u, FacetNormal(mesh)
        goal = dwr.Goal(running=x * u * dx + t * jump(u, n)[0] * dS, final=u * dx)
        arguments = {"time_degree": p - 1, "quadrature": (4, 4), "max_loops": 3, "marking": marking_for(mesh, seed)}
        runs.append(dwr.solve(problem, goal, TIMES, **arguments))
    for coarse, enriched in zip(runs[0].history, runs[1].history, strict=True):
        assert abs(coarse.estimate) > 1e-5
        assert coarse.estimate == pytest.approx(enriched.value - coarse.value, abs=1e-10)


@pytest.mark.parametrize("cell", FEW_CELLS)
def test_identities(cell):
    check_identities(small_mesh(cell))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("cell", FEW_CELLS[1:])
def test_identities_on_cells_that_are_turned(monkeypatch, cell, seed):
    factors = np.random.default_rng(seed).random(3) * 1e4
    turn_cells(monkeypatch, lambda centres: (centres.round(6) @ factors[: centres.shape[1]]).astype(int))
    check_identities(small_mesh(cell), seed)


def curved(cell):
    mesh = unit_mesh(cell, 1 if cell == "tetrahedron" else 2)
    x = SpatialCoordinate(mesh)
    bent = as_vector([x[0] + 0.2 * x[1] * (1 - x[1]), x[1] + 0.1 * x[0] ** 2, *list(x)[2:]])
    return Mesh(Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(bent))


@pytest.mark.slow
def test_a_discrete_solution_comes_back_on_curved_cells():
    mesh = curved("quadrilateral")
    exact = polynomial(mesh, 1, 1)
    problem = manufactured(mesh, exact, 2, 40)
    assert dwr.solve(problem, dwr.L2Error(exact), TIMES, max_loops=3, marking=marking_for(mesh)).value < 1e-10


def check_faces_close_the_cells(mesh):
    """The divergence theorem for each side's x and cell size, on a random mesh."""
    V, x, n = FunctionSpace(mesh, "DG", 0), SpatialCoordinate(mesh), FacetNormal(mesh)
    u, v = Function(V), TestFunction(V)
    problem = dwr.Problem((Dt(u) + u) * v * dx, u, initial=x[0] + 1)
    result = dwr.solve(problem, dwr.Goal(final=u * dx), [0, 1], max_loops=4, marking=marking_for(mesh))
    flux = u * dot(x, n) / CellVolume(mesh)
    total = len(x) * result.series(u / CellVolume(mesh) * dx, 1)
    assert result.series(2 * avg(flux) * dS + flux * ds, 1) == pytest.approx(total, rel=1e-11)
    gaps = result.series((jump(x) ** 2 + (n("+") + n("-")) ** 2) * dS(domain=mesh), 1)
    assert gaps < 1e-25


@pytest.mark.parametrize("cell", CELLS)
def test_faces_close_the_cells(cell):
    check_faces_close_the_cells(small_mesh(cell))


@pytest.mark.parametrize("cell", ["triangle", slow("quadrilateral"), slow("tetrahedron"), slow("hexahedron")])
def test_faces_close_curved_cells(cell):
    check_faces_close_the_cells(curved(cell))


def test_sizes_and_sides_at_a_hanging_face():
    mesh = with_inner_wall(RectangleMesh(2, 1, 2, 3, quadrilateral=True), 1, 9)
    u, v, n, *_ = broken(mesh, 0)
    left = lambda indicators: dwr.Marks(refine=[indicators.centres(0)[:, 0] < 1])  # noqa: E731
    result = dwr.solve(dwr.Problem((u - 1) * v * dx, u), dwr.Goal(u * dx), max_loops=2, marking=left)
    sizes = [FacetArea(mesh), CellVolume(mesh)("+"), CellVolume(mesh)("-"), CellDiameter(mesh)("-"), n("+")[0]]
    assert [result.series(size * dS(9)) / 3 for size in sizes] == pytest.approx([1.5, 0.75, 3, 10**0.5, 1])
    assert result.series(1 / FacetArea(mesh) * (dS + ds)) == pytest.approx(6 + 9)


def test_narrow_data_on_a_face_is_found():
    mesh = with_inner_wall(unit_mesh("triangle"), 0.5, 9)
    u, v, _, _, y = broken(mesh, 1)
    source = exp(-(((y - 0.31) / 1e-3) ** 2)) * conditional(t < 0.07, 1, 0)
    problem = dwr.Problem(Dt(u) * v * dx - source * avg(v) * dS(9), u, initial=0)
    mass = dwr.forward(problem, dwr.Goal(final=u * dx), times=[0, 1]).value
    assert mass == pytest.approx(0.07e-3 * np.pi**0.5, rel=1e-5)


def check_mass_on_a_torus(degree, folder):
    mesh = PeriodicUnitSquareMesh(3, 3, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    problem = dwr.Transport(FunctionSpace(mesh, "DQ", degree), (1, 0.3), initial=6 * x**2 * y)
    goal, output = dwr.Goal(final=x * problem.u * dx), dwr.Output(folder, times=[1])
    result = dwr.solve(problem, goal, TIMES, max_loops=3, marking=marking_for(mesh), output=output)
    assert np.allclose(result.series(problem.u * dx, result.times[1:]), 1, rtol=0, atol=1e-13)
    stored = dwr.load(folder).at(1)
    assert stored.ufl_element().family() == "DQ" and stored.ufl_element().degree() == degree
    assert assemble(SpatialCoordinate(stored.function_space().mesh())[0] * stored * dx) == pytest.approx(result.value)
    resumed = dwr.solve(problem, goal, TIMES, max_loops=4, marking=dwr.Greedy(), output=output)
    assert resumed.history[:3] == result.history and len(resumed.history) == 4


@pytest.mark.parametrize("degree", [0, slow(2)])
def test_mass_is_conserved_on_a_torus_and_the_run_is_stored(degree, folder):
    check_mass_on_a_torus(degree, folder)


@pytest.mark.parallel(3)
@pytest.mark.timeout(900)
def test_faces_in_parallel(folder):
    for cell in "interval", "quadrilateral":
        check_identities(small_mesh(cell))
    check_faces_close_the_cells(small_mesh("hexahedron"))
    check_mass_on_a_torus(0, folder)
    test_narrow_data_on_a_face_is_found()


@pytest.mark.parametrize(("diffusion", "degree"), [(1e-9, 1), (1e-9, 2), (1, 1), (1, 2)])
def test_rates(diffusion, degree):
    errors = []
    for count in 8, 16:
        mesh = unit_mesh("triangle", count)
        problem = manufactured(mesh, wave(mesh), degree, 12 * degree**2, diffusion)
        errors.append(dwr.forward(problem, dwr.L2Error(wave(mesh)), times=steps(count, 0.5), time_degree=degree).value)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.15)


@pytest.mark.parametrize("options", [None, {"pc_type": "lu"}], ids=["default", "PETSc"])
def test_burgers_is_irksomes(options):
    mesh = unit_mesh("triangle", 3)
    u, v, n, x, y = broken(mesh, 1)
    rule, size = {"degree": 5}, CellDiameter(mesh)
    flux = avg(u**2) / 2 * (n("+")[0] + n("+")[1]) + jump(u) + 0.1 / avg(size) * jump(u)
    rest = -(u**2) / 2 * (v.dx(0) + v.dx(1)) * dx(**rule) + flux * jump(v) * dS(**rule) + u * v * ds
    problem = dwr.Problem(Dt(u) * v * dx + rest, u, initial=x * (1 - y) ** 2)
    result = dwr.forward(problem, dwr.Goal(final=x * u**2 * dx), times=[0, 0.1, 0.2], solver_parameters=options)
    u.project(x * (1 - y) ** 2)
    scheme = irksome.DiscontinuousGalerkinScheme(1, quadrature_degree=5)
    settings = {"pc_type": "lu", "snes_rtol": 1e-13}
    stepper = irksome.TimeStepper(
        irksome.Dt(u) * v * dx + rest, scheme, Constant(0), Constant(0.1), u, solver_parameters=settings
    )
    stepper.advance(), stepper.advance()
    assert result.value == pytest.approx(assemble(x * u**2 * dx), rel=1e-7)


@pytest.mark.parametrize("maker", [discontinuous.pulse_through_a_gate, discontinuous.penalised_layers])
def test_fluxes_meet_their_tolerance(maker):
    case = maker(1)
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=1e-3)
    assert result.converged and abs(result.value - case.true) <= result.uncertainty


def test_a_layer_that_upwinding_steps_over_is_found_in_stretched_cells():
    case = discontinuous.weak_outflow_layer(2)
    result = dwr.solve(case.problem, case.goal, relative_tolerance=1e-2)
    assert result.converged and abs(result.value - case.true) <= result.uncertainty
    assert result.history[-1].cells < 500


def poisson(penalty):
    u, v, _, x = broken(mesh := unit_mesh("interval", 4), 1)
    F = interior_penalty(u, v, 1, penalty(CellDiameter(mesh)), 0) - sin(9 * x) * v * dx
    return dwr.Problem(F, u), dwr.Goal(u * dx), (1 - np.cos(9)) / 9**3 - np.sin(9) / 162


def test_a_penalty_for_degree_one_serves_all_degrees():
    problem, goal, true = poisson(lambda size: Constant(1.5) / size)
    result = dwr.solve(problem, goal, tolerance=1e-13, adapt_degrees=True, dual_degrees=(4, 1))
    assert result.converged and abs(result.value - true) < 1e-13


@pytest.mark.parametrize(
    ("penalty", "message"),
    [(lambda size: Constant(0.7) / size, "loop 1.*degree 1"), (lambda size: Constant(6), "loop 1.*degree 2"),
     (lambda size: Constant(60), "loop [23]")],
)  # fmt: skip
@pytest.mark.parametrize("entries", [penalties.PATCH_ENTRIES, 1000], ids=["whole", "in patches"])
def test_a_penalty_that_is_too_small_is_named(penalty, message, entries, monkeypatch):
    monkeypatch.setattr(penalties, "PATCH_ENTRIES", entries)
    with pytest.raises(dwr.SolveError, match=f"{message}.*FacetArea"):
        dwr.solve(*poisson(penalty)[:2], tolerance=1e-9)


@pytest.mark.slow
def test_waves_with_a_penalty():
    def solved(penalty):
        u, v, _, x = broken(mesh := unit_mesh("interval", 4), 1)
        F = Dt(u, 2) * v * dx + interior_penalty(u, v, 1, Constant(penalty) / CellDiameter(mesh), 0)
        return dwr.solve(dwr.Problem(F, u, initial=sin(pi * x)), dwr.Goal(final=u * dx), steps(2, 0.8), tolerance=1e-3)

    assert solved(3).value == pytest.approx(2 / np.pi * np.cos(0.8 * np.pi), abs=1e-3)
    with pytest.raises(dwr.SolveError, match="penalty is too small"):
        solved(0.7)


def test_finite_volumes_run_but_have_no_estimate():
    u, v, _, x = broken(mesh := unit_mesh("interval", 50), 0)
    problem = dwr.Problem(Dt(u) * v * dx + jump(u) * jump(v) / avg(CellDiameter(mesh)) * dS, u, initial=cos(pi * x))
    goal = dwr.Goal(final=2 * cos(pi * x) * u * dx)
    assert dwr.forward(problem, goal, times=steps(4, 0.1)).value == pytest.approx(np.exp(-0.1 * np.pi**2), rel=1e-3)
    with pytest.raises(dwr.UnsupportedError, match="In degree 0"):
        dwr.solve(problem, goal, [0, 0.1])


def test_transport_reads_its_weak_conditions_when_solved():
    V = FunctionSpace(unit_mesh("quadrilateral"), "DQ", 1)
    inlet = DirichletBC(V, 0, 1)
    problem = dwr.Transport(V, diffusion=2, bcs=[DirichletBC(V, 7, (1, 2)), inlet], flux={1: 5})
    inlet.set_value(3)
    assert dwr.forward(problem, [dwr.Goal(problem.u * dx), dwr.BoundaryFlux(1)]).value == pytest.approx((5, 8))
