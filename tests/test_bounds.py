"""Solutions that stay within bounds, and that rest on them."""

import numpy as np
import pytest
from firedrake import *
from scipy.optimize import lsq_linear
from support import CELLS, rod, scrambling, unit_mesh, wanting

import firedrake_dwr as dwr
from benchmarks.trust import bounds
from benchmarks.trust.case import pair, scalar
from firedrake_dwr import Dt, t
from firedrake_dwr.algebra.complementarity import Complementarity
from firedrake_dwr.algebra.plan import Candidate


def solved(case, tolerance, **options):
    return dwr.solve(case.problem, case.goal, case.times, relative_tolerance=tolerance, **options)


def front(mesh, degree, family="CG", limits=(0, 1), speed=1.0):
    """A ball of tracer, which every degree carries with wiggles."""
    x = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, family, degree)
    ball = conditional(dot(x, x) < 0.2, 1, 0)
    return dwr.Transport(V, speed * Constant([1.0, 0.5, 0.25][: len(x)]), 1e-3, initial=ball, bounds=limits)


def everywhere(result, dim, count=2000):
    """[time, point] and the points, at random and at the slabs' starts."""
    random = np.random.default_rng(0)
    points = random.random((count, dim))
    times = np.concatenate([result.times, result.times[:-1] + 1e-12, result.times[-1] * random.random(5)])
    return result.probe(points, times), points, times


@pytest.mark.parametrize("make", bounds.CASES[1:])
def test_the_uncertainty_covers_the_error(make):
    case = make(1)
    result = solved(case, 2e-2, adapt_degrees=True)
    assert result.converged and np.abs(result.value - case.true).max() <= result.uncertainty


@pytest.mark.slow
@pytest.mark.parametrize(("make", "tolerance"), [(bounds.radial_obstacle, 1e-5), (bounds.american_put, 1e-4)])
def test_published_obstacles(make, tolerance):
    case = make(1)
    result = dwr.solve(case.problem, case.goal, case.times, tolerance=tolerance, adapt_degrees=True)
    assert result.converged and abs(result.value - case.true) <= result.uncertainty


@pytest.mark.parametrize(
    ("cell", "degree", "family"),
    [(cell, 2, "CG") for cell in CELLS]
    + [("triangle", 1, "CG"), ("triangle", 7, "CG"), ("quadrilateral", 6, "CG"), ("tetrahedron", 4, "CG")]
    + [("triangle", 2, "DG"), ("interval", 0, "DG")],
)
def test_within_bounds_at_every_point_and_time(cell, degree, family):
    """Beside hanging nodes. The goal is that of the bounded solution."""
    mesh = unit_mesh(cell, 2 if cell in CELLS[:3] else 1)
    problem = (
        front(mesh, degree, family)
        if degree
        else dwr.Transport(
            FunctionSpace(mesh, "DG", 0),
            as_vector([1]),
            bcs=DirichletBC(FunctionSpace(mesh, "DG", 0), 1, 1),
            bounds=(0, 1),
        )
    )
    marking = scrambling(by_direction=cell in ("quadrilateral", "hexahedron"))
    options = {"time_degree": min(degree + 1, 3), "marking": marking, "max_loops": 3 if degree < 4 else 2}
    result = dwr.solve(problem, dwr.Goal(final=problem.u * dx), [0, 0.3], **options)
    values, *_ = everywhere(result, mesh.geometric_dimension)
    assert values.min() > -1e-12 and 0.5 < values.max() < 1 + 1e-12
    assert assemble(result.at() * dx) == pytest.approx(result.value, rel=1e-9)


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral"])
def test_a_curved_and_moving_obstacle_is_kept_between_the_nodes(cell):
    V, u, v, *x = scalar(unit_mesh(cell, 3), 2)
    obstacle = t * sin(5 * x[0] + t) - x[-1] ** 2
    problem = dwr.Problem((Dt(u) * v + dot(grad(u), grad(v))) * dx, u, initial=0, bounds=(obstacle, None))
    result = dwr.solve(problem, dwr.Goal(final=u * dx), [0, 0.5, 1], marking=scrambling(), max_loops=3)
    values, points, times = everywhere(result, len(x))
    gaps = values - times[:, None] * np.sin(5 * points[:, 0] + times[:, None]) + points[:, -1] ** 2
    assert -1e-12 < gaps.min() < 0.05


@pytest.mark.parametrize("limits", [(0, 1), "curved"])
def test_the_estimate_is_what_one_more_degree_changes(limits):
    """With contact, and an undershoot. The goal's course has that change, and the dual must find the same."""
    V, u, v, x, y = scalar(UnitSquareMesh(3, 3), 1)
    F = ((Dt(u) + u.dx(0) + 8 * sin(6 * x + 4 * t)) * v + 0.02 * dot(grad(u), grad(v))) * dx
    limits = (-(x**2), 1 + t * y) if limits == "curved" else limits
    problem = dwr.Problem(F, u, DirichletBC(V, y, 1), initial=conditional(x < 0.4, 1, 0), bounds=limits)
    goals = [dwr.Goal(final=x * u * dx), dwr.Curve(x * u * dx, [0.5])]
    result = dwr.solve(problem, goals, [0, 0.2, 0.5], marking=scrambling(), max_loops=3)
    assert result.estimate[0] == pytest.approx(result.estimate[1][0], rel=1e-7)


@pytest.mark.parametrize("way", ["active set", "interior points", "PETSc"])
def test_the_nodes_solve_the_quadratic_programme(way, monkeypatch):
    """For linear elements and constant bounds nothing else is changed. SciPy minimises the same energy."""
    if way == "interior points":
        monkeypatch.setattr(Complementarity, "trial_steps", 2)
        monkeypatch.setattr(Complementarity, "progress", 0)
    V, u, v, x = scalar(UnitIntervalMesh(40), 1)
    load = 200 * (x - 0.4) * (x - 0.9)
    problem = dwr.Problem((u.dx(0) * v.dx(0) + (u - load) * v) * dx, u, bounds=(-0.05, 0.1))
    solvers = wanting(matrix=(Candidate.WHOLE,)) if way == "PETSc" else None
    result = dwr.forward(problem, solver_parameters=solvers)
    trial = TrialFunction(V)
    root = np.linalg.cholesky(assemble((trial.dx(0) * v.dx(0) + trial * v) * dx).M.values)
    best = lsq_linear(
        root.T, np.linalg.solve(root, assemble(load * v * dx).dat.data_ro), (-0.05, 0.1), "bvls", tol=1e-14
    )
    assert {-1, 0, 1} == set(best.active_mask)
    assert result.probe(Function(V).interpolate(x).dat.data_ro) == pytest.approx(best.x, abs=1e-10)


def test_a_bound_that_cannot_push_needs_no_contact(monkeypatch):
    """Beside a sharp source with SUPG, and on a DG space. A force there would add mass in every slab."""
    monkeypatch.setattr(Complementarity, "solve", lambda *_: pytest.fail("It has sought a contact."))
    x, y = SpatialCoordinate(mesh := UnitSquareMesh(4, 4))
    source = exp(-200 * ((x - 0.3) ** 2 + (y - 0.4) ** 2))
    V = FunctionSpace(mesh, "CG", 2)
    for problem in dwr.Transport(V, (1, 0), 1e-4, source=source, supg="auto", bounds=(0, None)), front(mesh, 1, "DG"):
        assert everywhere(dwr.solve(problem, dwr.L2Norm(), [0, 0.2, 0.4]), 2)[0].min() > -1e-14


def test_a_body_that_rests_only_on_its_bound():
    """One component of a vector. Without the bound the problem has no solution."""
    V = VectorFunctionSpace(UnitIntervalMesh(4), "CG", 1, dim=2)
    u, v, (x,) = Function(V), TestFunction(V), SpatialCoordinate(V.mesh())
    F = (inner(grad(u), grad(v)) + (u[0] + 1) * v[0] + v[1]) * dx
    problem = dwr.Problem(F, u, bounds=((None, -abs(x - 0.5)), None))
    result = dwr.solve(problem, [dwr.Goal(final=u[n] * dx) for n in range(2)], tolerance=1e-3)
    assert result.converged and result.value == pytest.approx((-1, -1 / 12), abs=1e-3)


def test_readers_get_the_bounded_solution():
    tracer = front(UnitIntervalMesh(6), 2)
    _, u, v, _ = scalar(UnitIntervalMesh(5), 1)
    own = dx(u.function_space().mesh())
    problem = dwr.Problem((Dt(u) - min_value(dwr.solution_of(tracer), 0)) * v * own, u)
    result = dwr.solve(problem, dwr.Goal(final=u * dx), [0, 0.3])
    assert abs(result.value) < 1e-12 and everywhere(result.of(tracer), 1)[0].min() > -1e-12


@pytest.mark.parametrize("kind", ["undershoot", "contact"])
def test_the_gradient_is_that_of_the_value(kind):
    """On a fixed grid with hanging nodes, by central differences."""
    control = Constant(1.0)
    problem = front(UnitSquareMesh(2, 2), 2, speed=control)
    if kind == "contact":
        V, u, v, x, y = scalar(UnitSquareMesh(2, 2), 2)
        F = ((Dt(u) + 5 * control * (1 + y)) * v + dot(grad(u), grad(v))) * dx
        problem = dwr.Problem(F, u, DirichletBC(V, control, 1), initial=(1 - x) ** 2, bounds=(0, None))
    goal = dwr.Goal(problem.u**2 * dx, problem.u * dx)
    grid = dwr.solve(problem, goal, [0, 0.3], marking=scrambling(), max_loops=3)
    (gradient,) = dwr.solve(problem, goal, [0, 0.3], start=grid, controls=[control]).gradient
    values = []
    for step in 1e-7, -1e-7:
        control.assign(1 + step)
        values.append(dwr.solve(problem, goal, [0, 0.3], start=grid).value)
    assert gradient == pytest.approx(np.subtract(*values) / 2e-7, rel=1e-5)


def test_files_and_restart(tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    case = bounds.mass_of_a_slug(2)
    whole = solved(case, 1e-2)
    solved(case, 1e-2, output=tmp_path, max_loops=2)
    assert solved(case, 1e-2, output=tmp_path).value == pytest.approx(whole.value)
    assert everywhere(dwr.load(tmp_path), 1)[0].min() > -1e-12
    assert (files := list(tmp_path.glob("paraview/*.vtu")))
    for file in files:
        reader = vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(file))
        reader.Update()
        assert abs(vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("u")) - 0.5).max() < 0.5 + 1e-12
    dwr.forward(front(UnitIntervalMesh(4), 1), times=[0, 1], output=tmp_path / "other")
    for limits in None, (0, 2):
        with pytest.raises(dwr.CheckpointError, match="the bounds"):
            dwr.forward(front(UnitIntervalMesh(4), 1, limits=limits), times=[0, 1], output=tmp_path / "other")


def test_refusals():
    V, u, v, x = scalar(UnitIntervalMesh(4), 1)
    W, whole, (a, b), (q, r), _ = pair(V.mesh(), 1)
    DG = FunctionSpace(V.mesh(), "DG", 1)
    heat = (Dt(u) * v + u.dx(0) * v.dx(0)) * dx
    level = Constant(-1.0)

    def run(problem, **options):
        return dwr.solve(problem, dwr.L2Norm(), [0, 1], **options)

    for attempt, words in [
        (lambda: dwr.Problem(heat, u, bounds=0), "must be a pair"),
        (lambda: dwr.Problem(heat, u, bounds=(np.nan, 1)), "must be finite"),
        (lambda: dwr.Problem(heat, u, bounds=(u, None)), "holds the unknown"),
        (lambda: dwr.Problem(heat + Dt(u, 2) * v * dx, u, bounds=(0, 1)), "second time derivative"),
        (lambda: dwr.Problem((Dt(a) * q + (b - a) * r) * dx, whole, bounds=(0, 1)), "each of the 2 fields"),
        (lambda: dwr.Problem(((a + b) * q + a * r) * dx, whole, bounds=[None, (0, 1)]), "its own equation"),
        (
            lambda: run(dwr.Problem(heat, u, initial=x - 0.5, bounds=(0, 1))),
            r"x = \(0\).*initial value is below the lower bound, by 0.5",
        ),
        (
            lambda: run(dwr.Problem(heat, u, DirichletBC(V, 2 * t, 2), bounds=(0, 1))),
            "t = 1, the Dirichlet data is above",
        ),
        (
            lambda: run(dwr.Transport(DG, diffusion=1, bcs=DirichletBC(DG, -1, 1), bounds=(0, 1))),
            "Dirichlet data is below",
        ),
        (lambda: run(dwr.Problem(heat, u, initial=0.5, bounds=(0.5, 1 - t))), "the lower bound is above the upper"),
        (lambda: run(dwr.Problem(heat, u, bounds=(-sqrt(0.5 - x), None))), "NaN"),
        (lambda: run(dwr.Problem(heat, u, bounds=(level, None)), controls=[level]), "stands in a bound"),
        (lambda: run(dwr.Problem(heat, u, bounds=(0, None)), estimator=dwr.PaperEstimator()), "bounds"),
    ]:
        with pytest.raises(ValueError, match=words):
            attempt()


def test_a_constant_is_read_when_the_run_starts():
    floor = Constant(0.5)
    plain, u, _ = rod(lambda u: u)
    problem = dwr.Problem(plain.F, u, initial=1, bounds=(floor, np.inf))
    floor.assign(0.7)
    assert dwr.forward(problem, dwr.Goal(final=u * dx), times=[0, 0.5, 1]).value == pytest.approx(0.7)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("make", [bounds.american_put, bounds.dead_core_in_a_gel, bounds.parent_and_daughter])
def test_on_two_ranks(make):
    case = make(1)
    result = solved(case, 3e-2)
    assert result.converged and abs(result.value - case.true) <= result.uncertainty


@pytest.mark.parallel(2)
def test_two_ranks_limit_as_one_does():
    values = []
    for comm in COMM_WORLD, COMM_SELF:
        problem = front(unit_mesh("triangle", 3, comm), 3)
        values.append(dwr.solve(problem, dwr.L2Norm(), [0, 0.3], marking=scrambling(), max_loops=3).value)
    assert values[0] == pytest.approx(values[1], rel=1e-9)
    with pytest.raises(ValueError, match="initial value is above"):
        dwr.forward(front(unit_mesh("triangle", 3), 1, limits=(0, 0.5)), times=[0, 1])
