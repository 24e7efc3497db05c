"""Problems that read the solutions of others: against manufactured solutions, series, and one mixed system."""

import numpy as np
import pytest
from firedrake import *
from support import slow, solved_and_estimated, solved_within, steps, unit_mesh
from test_gradients import assert_consistent

import firedrake_dwr as dwr
from benchmarks.trust import chains
from benchmarks.trust.case import Case, scalar
from firedrake_dwr import Dt, t


def heat(mesh, degree=1, rate=1.0, name=None):
    """Its solution is exp(−rate·t) cos πx."""
    V, u, v, x, *_ = scalar(mesh, degree)
    if name:
        u.rename(name)
    return dwr.Problem((Dt(u) * v + rate / pi**2 * dot(grad(u), grad(v))) * dx, u, initial=cos(pi * x))


def store(mesh, supply, degree=1):
    V, u, v, *_ = scalar(mesh, degree)
    return dwr.Problem(((Dt(u) - supply) * v + dot(grad(u), grad(v))) * dx(mesh), u, initial=0)


@pytest.mark.parametrize("maker", chains.PLAIN)
def test_runs_converge_and_estimate_their_error(maker):
    solved_and_estimated(maker(1), 1e-2)


@pytest.mark.parametrize("maker", [*chains.HIDDEN, slow(chains.warmed_by_a_string)])
def test_what_a_reader_could_miss(maker):
    solved_within(maker(1), 0.3)


@pytest.mark.parallel(2)
@pytest.mark.timeout(900)
@pytest.mark.parametrize("maker", [chains.solute_in_a_wetting_soil, chains.nested_model, *chains.HIDDEN[2:-1]])
def test_on_two_ranks(maker):
    solved_within(maker(1), 1e-2)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_narrow_law_along_a_moving_level(cell):
    """Each point is passed once by the peak, whose integral over the level is one."""
    V, u, v, x, y = scalar(unit_mesh(cell, 2), 1)
    level = dwr.solution_of(dwr.Transport(V, source=1, initial=-0.2 - 0.2 * x - 0.1 * y))
    peak = exp(-((level / 0.01) ** 2)) / (0.01 * sqrt(pi))
    problem = dwr.Problem((Dt(u) - 1 - peak) * v * dx, u, initial=0)
    solved_within(Case(problem, dwr.Goal(final=u * dx), [0, 1], 2), 0.1)


@pytest.mark.parametrize("place", ["source", "initial"])
def test_a_narrow_spot_at_a_place_that_is_read(place):
    V, u, v, x = scalar(UnitIntervalMesh(2), 1)
    centre = dwr.solution_of(dwr.Problem((u - 0.37) * v * dx, u))
    spot = 1 + exp(-(((x - centre) / 1e-3) ** 2)) / (1e-3 * sqrt(pi))
    problem = dwr.Transport(V, 0, 1, **{place: spot})
    solved_within(Case(problem, dwr.Goal(final=problem.u * dx), [0, 1], 2), 0.1)


def test_a_layer_whose_samples_swing_with_the_degree():
    solved_within(chains.skin_temperature(2), 0.1, False)


def test_laws_with_no_peak_leave_the_grid_alone():
    """Kinks and jumps, also between two fields that are all but equal."""
    V, u, v, x, y = scalar(unit_mesh("triangle", 2), 1)
    level = dwr.solution_of(dwr.Transport(V, source=1, initial=x - y))
    laws = abs(level - 0.3) + conditional(level > 0.4, 1, 0) + max_value(level, x - y + t - 1e-9) + exp(-5 * level)
    result = dwr.solve(dwr.Problem((Dt(u) - laws) * v * dx, u), dwr.Goal(final=u * dx), [0, 1], max_loops=1)
    assert result.history[0].cells == 8


def test_dirichlet_data_follows_a_steady_solution_as_that_is_refined():
    V, w, s, x = scalar(UnitIntervalMesh(1), 1)
    outer = dwr.solution_of(dwr.Problem((w - exp(3 * x)) * s * dx, w))
    problem = dwr.Transport(V, 0, 1, bcs=DirichletBC(V, outer, 2))
    solved_within(Case(problem, dwr.Goal(problem.u * dx), None, np.exp(3)), 1e-3, False)


@pytest.mark.parametrize("coarse", ["upstream", "time", "space"])
def test_each_part_estimates_its_own_error(coarse):
    """One part is coarse, and the others are far better. The reader is a decay under a source with a closed form."""
    upstream = heat(UnitIntervalMesh(5), 1 if coarse == "upstream" else 6, 1e-3 if coarse == "time" else 1.0)
    V, u, v, x = scalar(UnitIntervalMesh(4), 1 if coarse == "space" else 6)
    F = ((Dt(u) - dwr.solution_of(upstream)) * v + 2 / pi**2 * u.dx(0) * v.dx(0)) * dx(V.mesh())
    rate = 1e-3 if coarse == "time" else 1.0
    true = (np.exp(-rate) - np.exp(-2)) / (2 - rate) / 2
    result = dwr.solve(dwr.Problem(F, u), dwr.Goal(final=u * cos(pi * x) * dx), steps(2 if coarse == "time" else 30))
    last = result.history[-1]
    part = {"upstream": last.eta_flow, "time": last.eta_time, "space": last.eta_space}[coarse]
    assert part == pytest.approx(true - result.value, rel=0.2)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", slow("tetrahedron"), slow("prism")])
def test_what_is_stored_upstream_is_conserved(cell):
    """Under Dt(θu), on other meshes and steps than θ's. Its jumps in time are a part of that."""
    content = 2 + dwr.solution_of(heat(unit_mesh(cell, 2), rate=5))
    V, u, v, x, *_ = scalar(unit_mesh(cell, 2), 1)
    problem = dwr.Problem((Dt(content * u) * v + dot(grad(u), grad(v))) * dx(V.mesh()), u, initial=x)
    marking = dwr.Uniform(space=False)
    result = dwr.solve(problem, dwr.Goal(final=content * u * dx(V.mesh())), [0, 0.3, 1], marking=marking, max_loops=2)
    assert result.value == pytest.approx(1 - 2 / np.pi**2, abs=2e-5)


def test_a_chain_is_the_one_mixed_system_on_equal_grids():
    mesh = unit_mesh("triangle", 3)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
    both = Function(V * V)
    (a, b), (v, w) = split(both), TestFunctions(both.function_space())
    F = (Dt(a) * v + dot(grad(a), grad(v)) / pi**2 + (Dt(b) - a**2 - a.dx(0) + Dt(a)) * w + dot(grad(b), grad(w))) * dx
    mixed = dwr.forward(dwr.Problem(F, both, initial=(cos(pi * x), 0)), dwr.Goal(final=b * x * dx), times=steps(3))
    read = dwr.solution_of(heat(mesh))
    reader = store(mesh, read**2 + read.dx(0) - Dt(read))
    chained = dwr.forward(reader, dwr.Goal(final=reader.u * x * dx), times=steps(3))
    assert chained.value == pytest.approx(mixed.value, rel=1e-6)


def consolidating(mesh, load, walls, weight=1, hoop=lambda u: 0):
    """Biot's equations with incompressible constituents, ν = 1/4 and a consolidation coefficient of one."""
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    w = Function(W, name="soil")
    (u, p), (v, q) = split(w), TestFunctions(W)
    volume, test_volume = div(u) + 2 * hoop(u), div(v) + 2 * hoop(v)
    stress = 2 * inner(sym(grad(u)), grad(v)) + 4 * hoop(u) * hoop(v) + (volume - p) * test_volume
    F = (stress + Dt(volume) * q + dot(grad(p), grad(q)) / 3) * weight * dx + load(v)
    return dwr.Problem(F, w, walls(W), initial=0)


def test_cryers_peak_as_a_goal_in_the_solution_upstream():
    mesh = UnitIntervalMesh(4)
    (r,) = SpatialCoordinate(mesh)

    def walls(W):
        return [DirichletBC(W.sub(0), Constant([0]), 1), DirichletBC(W.sub(1), 0, 2)]

    ball = consolidating(mesh, lambda v: v[0] * ds(2), walls, r**2, lambda u: u[0] / r)
    pressure = dwr.solution_of(ball).sub(1)
    peak = dwr.Maximum(dwr.Goal(final=pressure * ds(1)), window=(0.01, 0.2))
    result = solved_within(Case(store(mesh, pressure), peak, [0, 0.2], 1.30754105), 1e-2)
    assert result.argmax[0] == pytest.approx(0.0493945, rel=0.1)


def test_mandels_peak():
    """The plates are rigid, so the strain between them is one number. The first pressure is half of the load."""
    mesh = UnitIntervalMesh(4)
    W = FunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0)
    state = Function(W)
    (u, p, strain), (v, q, test) = split(state), TestFunctions(W)
    volume = u.dx(0) + strain
    F = (2 * u.dx(0) + volume - p) * v.dx(0) + (2 * strain + volume - p + 1) * test
    F += Dt(volume) * q + p.dx(0) * q.dx(0) / 3
    slab = dwr.Problem(F * dx, state, [DirichletBC(W.sub(0), 0, 1), DirichletBC(W.sub(1), 0, 2)], initial=0)
    pressure = dwr.solution_of(slab).sub(1)
    peak = dwr.Maximum(dwr.Goal(final=2 * pressure * ds(1)), window=(0.01, 0.2))
    result = solved_within(Case(store(mesh, pressure), peak, [0, 0.2], 1.09225093), 3e-3)
    assert result.argmax[0] == pytest.approx(0.0680207, rel=0.1)


def test_a_steady_chain_of_transports():
    V, _, _, x = scalar(UnitIntervalMesh(3), 1)
    walls = DirichletBC(V, 0, "on_boundary")
    parent = dwr.Transport(V, 0, 1, source=pi**2 * sin(pi * x), bcs=walls)
    daughter = dwr.Transport(V, 0, 1, source=pi**2 * dwr.solution_of(parent), bcs=walls)
    solved_within(Case(daughter, dwr.Goal(daughter.u * dwr.solution_of(parent) * dx), None, 0.5), 1e-4)


def test_only_what_causes_the_error_is_refined():
    mesh = UnitIntervalMesh(4)
    rough, smooth = heat(mesh, name="rough"), heat(mesh, 6, 1e-6, name="smooth")
    x = SpatialCoordinate(mesh)[0]
    reader = store(mesh, (dwr.solution_of(rough) + dwr.solution_of(smooth)) * cos(pi * x), 4)
    result = solved_within(
        Case(reader, dwr.Goal(final=reader.u * dx), [0, 1], 1 - np.exp(-1) / 2 - 2.5e-7), 1e-4, False
    )
    assert result.of(rough).history[-1].max_cells > 10 * result.of("upstream smooth").history[-1].max_cells
    assert result.budget["upstream rough"] > 10 * result.budget.get("upstream smooth", 0)
    assert result.of(rough).probe(0.0, 1) == pytest.approx(np.exp(-1), rel=1e-2)
    assert result.of(rough).series(rough.u**2 * dx, 1) == pytest.approx(np.exp(-2) / 2, rel=1e-3)
    assert result.series(dwr.solution_of(rough) ** 2 * dx, 1) == pytest.approx(np.exp(-2) / 2, rel=1e-2)


def test_gradients_through_a_chain():
    """A steady problem, one in time and a flow; read in forms, under Dt, in data and by goals."""
    k, rate, head = Constant(1.2), Constant(0.7), Constant(0.9)
    Q, a, s, x = scalar(UnitIntervalMesh(3), 1)
    steady = dwr.solution_of(dwr.Problem((k * a.dx(0) * s.dx(0) + (a - x) * s) * dx, a))
    b = Function(Q)
    moving = dwr.solution_of(dwr.Problem(((Dt(b) + rate * b**2) * s + b.dx(0) * s.dx(0)) * dx, b, initial=k * steady))
    flow = dwr.Darcy(Q.mesh(), exp(moving), {1: head + steady, 2: 0})
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    wall = DirichletBC(V, moving * (1 + t), 1)
    problem = dwr.Transport(V, flow, 0.3, porosity=1 + moving**2, bcs=wall, initial=steady)
    goals = [dwr.Goal(final=problem.u * moving * dx(V.mesh())), dwr.BoundaryFlux(1, weight=1 + moving, running=True)]
    assert_consistent(problem, goals, [k, rate, head], steps(2))


def test_a_fit_of_a_rate_upstream():
    rate = Constant(2.0)
    mesh = UnitIntervalMesh(4)
    reader = store(mesh, dwr.solution_of(heat(mesh, 2, rate)) * cos(pi * SpatialCoordinate(mesh)[0]))
    goal = (dwr.Goal(final=reader.u * dx) - (1 - np.exp(-1)) / 2) ** 2
    result = dwr.minimise(reader, goal, [rate], [0, 1], control_tolerance=1e-3, adapt_degrees=True)
    assert result.converged and abs(result.controls[0] - 1) <= result.control_uncertainty[0]


@pytest.mark.parallel([1, 2])
@pytest.mark.timeout(900)
def test_output_and_restart(folder):
    def solved(rate=1.0, swap=False, **more):
        mesh = unit_mesh("triangle", 2)
        first, second = (dwr.solution_of(heat(mesh, 1, own, name)) for own, name in ((rate, "<b>&$"), (2.0, "T")))
        flow = dwr.Darcy(mesh, 2 + first, {1: 1, 2: 0})
        problem = dwr.Transport(FunctionSpace(mesh, "CG", 1), flow, 1, source=(first if swap else second) ** 2 + second)
        return dwr.solve(problem, dwr.Goal(final=problem.u * dx), [0, 1], tolerance=1e-4, adapt_degrees=True, **more)

    whole = solved(max_loops=3)
    solved(max_loops=2, output=folder)
    resumed = solved(max_loops=3, output=folder)
    assert resumed.value == pytest.approx(whole.value, rel=1e-9) and resumed.history[-1].dofs == whole.history[-1].dofs
    loaded = dwr.load(folder)
    assert loaded.budget == pytest.approx(resumed.budget) and {"flow", "upstream T"} <= set(loaded.budget)
    assert loaded.of("upstream T").probe((0, 0.3), 1) == pytest.approx(np.exp(-2), rel=0.05)
    assert assemble(loaded.velocity[0] * dx) == pytest.approx(assemble(whole.velocity[0] * dx))
    assert {path.name for path in folder.glob("*.pvd")} >= {"solution.pvd", "flow.pvd", "upstream_3.pvd"}
    assert "<b>&$" not in (folder / "report.html").read_text()
    for changed in {"rate": 1.1}, {"swap": True}:
        with pytest.raises(dwr.CheckpointError, match="another problem"):
            solved(output=folder, **changed)
    assert solved(start=whole, max_loops=1).value == pytest.approx(whole.value, rel=1e-9)


def test_refusals():
    mesh = UnitIntervalMesh(3)
    upstream = heat(mesh, name="T")
    read = dwr.solution_of(upstream)
    longer = store(IntervalMesh(3, 1.5), read)
    with pytest.raises(ValueError, match="upstream whose unknown is 'T' does not cover"):
        dwr.forward(longer, times=[0, 1])
    V, u, v, _ = scalar(mesh, 1)
    wall = DirichletBC(V, 0, 1)
    first = dwr.Problem((Dt(u) + u) * v * dx, u, wall)
    second = store(mesh, dwr.solution_of(first))
    wall.function_arg = 2 * dwr.solution_of(second)
    with pytest.raises(dwr.UnsupportedError, match="one system"):
        dwr.forward(second, times=[0, 1])
    with pytest.raises(ValueError, match="steady"):
        dwr.forward(dwr.Problem((u - read) * v * dx, u))
    with pytest.raises(dwr.UnsupportedError, match="Dt of"):
        dwr.forward(store(mesh, 1), dwr.Goal(Dt(read) * dx), times=[0, 1])
    with pytest.raises(dwr.UnsupportedError, match="second time derivative"):
        dwr.Problem((Dt(u, 2) - Dt(read)) * v * dx, u)
    with pytest.raises(TypeError, match="velocity"):
        dwr.solution_of(dwr.Darcy(mesh, 1, {1: 0}))
    with pytest.raises(ValueError, match="has not read"):
        dwr.forward(store(mesh, 1), times=[0, 1]).of(upstream)


def test_a_value_at_a_point_source_upstream_is_refused():
    V, u, v, *_ = scalar(unit_mesh("triangle", 2), 1)
    well = dwr.Problem((dot(grad(u), grad(v)) - dwr.delta((0.3, 0.4)) * v) * dx, u, DirichletBC(V, 0, "on_boundary"))
    reader = dwr.Transport(V, 0, 1, reaction=1, source=dwr.solution_of(well))
    with pytest.raises(ValueError, match="point source .* infinite there"):
        dwr.solve(reader, dwr.PointValue((0.3, 0.4), of=dwr.solution_of(well)))
