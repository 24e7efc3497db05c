"""Forms with Dt(u, 2)."""

import irksome
import numpy as np
import pytest
from firedrake import *
from support import scrambling, slow, steps, unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust import waves
from firedrake_dwr import Dt, t


@pytest.mark.parametrize("maker", [waves.struck_membrane, waves.damped_string, slow(waves.seismic_waves)])
def test_waves_meet_their_tolerance(maker):
    case = maker(2)
    result = dwr.solve(case.problem, case.goal, case.times, relative_tolerance=1e-3)
    assert result.converged and abs(result.value - case.true) <= result.uncertainty
    parts = abs(result.history[-1].eta_time) + abs(result.history[-1].eta_space)
    assert result.estimate == pytest.approx(case.true - result.value, abs=0.05 * parts)


def test_it_is_the_system_that_one_would_write():
    case = waves.damped_string(2)
    V = case.problem.u.function_space()
    whole, x = Function(V * V), SpatialCoordinate(V.mesh())[0]
    (u, w), (a, b) = split(whole), TestFunctions(V * V)
    F = ((Dt(u) - w) * a + (Dt(w) + w) * b + u.dx(0) * b.dx(0)) * dx
    bcs = [DirichletBC(whole.function_space().sub(n), 0, "on_boundary") for n in (0, 1)]
    by_hand = dwr.forward(dwr.Problem(F, whole, bcs, (sin(pi * x), 0)), times=steps(3))
    assert dwr.forward(case.problem, times=steps(3)).probe(0.3) == pytest.approx(by_hand.probe(0.3)[:, 0], abs=1e-12)


def test_waves_are_irksomes():
    case = waves.damped_string(2)
    V = case.problem.u.function_space()
    u, v, x = Function(V), TestFunction(V), SpatialCoordinate(V.mesh())[0]
    wall = DirichletBC(V, 0, "on_boundary")
    u.project(sin(pi * x), bcs=wall, form_compiler_parameters={"quadrature_degree": 12})
    F = ((irksome.Dt(u, 2) + irksome.Dt(u)) * v + u.dx(0) * v.dx(0)) * dx
    # At the ends of the steps, this method is dG(1).
    stepper = irksome.StageDerivativeNystromTimeStepper(
        F, irksome.RadauIIA(2), Constant(0), Constant(0.25), u, Function(V), bcs=wall
    )
    for _ in range(4):
        stepper.advance()
    ours = dwr.forward(case.problem, dwr.Goal(final=case.problem.u * dx), times=steps(4))
    assert ours.value == pytest.approx(assemble(u * dx), rel=1e-8)


def check_a_system_comes_back(folder):
    """A vector with nonlinear damping and inertia that changes, beside a scalar that has only a first derivative."""
    mesh = unit_mesh("interval", 3)
    W, (x,) = VectorFunctionSpace(mesh, "CG", 2, dim=2) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    whole, exact = Function(W), as_vector([x**2 * t**2, 1 + x * t, x - t])
    v, q = TestFunctions(W)

    def strong(u, p):
        return Dt((1 + t) * Dt(u)) + Dt(u[0]) * Dt(u) + p * u, Dt(p + u[1])

    (u, p), exact_u = split(whole), as_vector([exact[0], exact[1]])
    (momentum, heat), (force, source) = strong(u, p), strong(exact_u, exact[2])
    F = (inner(momentum - force, v) + inner(grad(u - exact_u), grad(v)) + (heat - source) * q) * dx
    problem = dwr.Problem(F, whole, DirichletBC(W.sub(0).sub(1), exact[1], 2), exact, initial_rate=Dt(exact))
    goals = [dwr.L2Error(exact), dwr.Goal(final=Dt(u[0]) * dx)]
    result = dwr.solve(problem, goals, steps(2), time_degree=2, max_loops=3, marking=scrambling(), output=folder)
    assert result.value == pytest.approx((0, 2 / 3), abs=1e-9)
    for source in result, dwr.load(folder):
        assert [part.ufl_shape for part in source.at(1).subfunctions] == [(2,), ()]
        assert source.probe(0.5, 1) == pytest.approx([0.25, 1.5, -0.5])
        assert source.series(source.u[1] * dx, 1) == pytest.approx(1.5)


def test_a_discrete_solution_comes_back_in_the_users_space(folder):
    check_a_system_comes_back(folder)


@pytest.mark.parallel(2)
@pytest.mark.timeout(600)
def test_second_derivatives_in_parallel(folder):
    check_a_system_comes_back(folder)


def test_an_end_that_a_table_moves_sends_a_wave():
    V = FunctionSpace(unit_mesh("interval", 40), "CG", 2)
    u, v = Function(V), TestFunction(V)
    end = DirichletBC(V, dwr.Table([0, 0.5, 1], [0, 1, 1]), 1)
    problem = dwr.Problem((Dt(u, 2) * v + u.dx(0) * v.dx(0)) * dx, u, end)
    result = dwr.forward(problem, times=steps(40, 0.8), time_degree=2)
    assert result.probe([0.1, 0.55, 0.95], 0.8) == pytest.approx([1, 0.5, 0], abs=2e-3)
    assert result.at().ufl_element() == V.ufl_element() and np.ndim(result.probe(0.5)) == 1


def rod(form, bcs=lambda V: (), degree=1, **start):
    V = FunctionSpace(unit_mesh("interval", 8), "CG", degree)
    u, v = Function(V), TestFunction(V)
    return dwr.Problem(form(u, v), u, bcs(V), **start), dwr.Goal(final=u * dx)


def assert_holds(true, problem, goal, times, tolerance):
    result = dwr.solve(problem, goal, times, relative_tolerance=tolerance)
    assert result.converged and abs(result.value - true) <= max(result.uncertainty, 1e-12), result


SWITCH = conditional(t > 0.5, 1, 0)


@pytest.mark.parametrize(
    ("inertia", "true"),
    [
        (lambda u: Dt(u, 2) + Dt(SWITCH * u), np.exp(-0.5)),
        (lambda u: Dt(u, 2) + Dt(dwr.Table([0, 0.5], [0, 1], steps=True) * u), np.exp(-0.5)),
        (lambda u: Dt((1 + SWITCH) * u, 2), 1 / 2),
        (lambda u: Dt((1 + SWITCH) * u, 2) + Dt(u, 2), 2 / 3),
        (lambda u: Dt(dwr.Table([0, 0.5, 1], [1, 1, 2]) * u, 2), 1 / 2),
    ],
    ids=["damping", "steps", "mass", "two masses", "kink"],
)
def test_a_coefficient_that_jumps_gives_its_impulse(inertia, true):
    problem = rod(lambda u, v: (inertia(u) * v + u.dx(0) * v.dx(0)) * dx, initial=1)
    assert_holds(true, *problem, [0, 1], 1e-4)


def test_a_mass_at_the_end_of_a_light_rod_that_jumps():
    problem = rod(lambda u, v: Dt((1 + SWITCH) * u, 2) * v * ds(2) + u.dx(0) * v.dx(0) * dx, initial=1)
    assert_holds(1 / 2, *problem, [0, 1], 1e-4)


def ends(step):
    return lambda V: [DirichletBC(V, step, 1), DirichletBC(V, 0, 2)]


def mean_after_a_step(mass, damping, time):
    """Of a rod with u_tt − mass·u_ttxx − damping·u_txx − u_xx = 0 whose left end steps to one, by its modes."""
    waves = np.pi * np.arange(1, 20_000, 2)
    inertia = 1 + mass * waves**2
    fast, slow = (
        -damping * waves**2 + np.outer([-1, 1], waves * np.sqrt(damping**2 * waves**2 - 4 * inertia + 0j))
    ) / (2 * inertia)
    # The deviation from the straight line has the transform −(2/k)·s / (inertia·s² + damping·k²s + k²).
    modes = -2 / waves / inertia * (fast * np.exp(fast * time) - slow * np.exp(slow * time)) / (fast - slow)
    return 0.5 + (2 / waves * modes).real.sum()


@pytest.mark.parametrize(("mass", "start"), [(0, 0.1), (0, 0), (0.1, 0.1)])
def test_a_step_at_the_end_of_a_damped_rod(mass, start):
    def form(u, v):
        return (Dt(u, 2) * v + (u + Dt(u) / 2 + mass * Dt(u, 2)).dx(0) * v.dx(0)) * dx

    step = conditional(t > start, 1, 0) if start else 1
    problem = rod(form, ends(step), degree=2, initial=0)
    assert_holds(mean_after_a_step(mass, 0.5, 0.5 - start), *problem, [0, 0.3, 0.5], 4e-3)


@pytest.mark.parametrize(("step", "cause"), [(SWITCH, "jumps at t = 0.5"), (1, "differs from the initial value")])
def test_a_step_beside_nonlinear_damping_is_refused(step, cause):
    def form(u, v):
        return (Dt(u, 2) * v + (u.dx(0) + Dt(u).dx(0) ** 3) * v.dx(0)) * dx

    with pytest.raises(dwr.UnsupportedError, match=cause):
        dwr.forward(*rod(form, ends(step), initial=0), times=[0, 1])


@pytest.mark.parametrize("kind", ["scalar", "vector", "mixed"])
def test_the_force_may_be_the_derivative_of_an_energy(kind):
    mesh = unit_mesh("interval")
    V = FunctionSpace(mesh, "CG", 1)
    V = {"scalar": V, "vector": VectorFunctionSpace(mesh, "CG", 1, dim=2), "mixed": V * V}[kind]
    u, v = Function(V), TestFunction(V)
    F = inner(Dt(u, 2), v) * dx + derivative((inner(grad(u), grad(u)) + inner(u, u)) / 2 * dx, u, v)
    result = dwr.forward(dwr.Problem(F, u, initial=(1, 1) if u.ufl_shape else 1), times=steps(10), time_degree=2)
    assert result.probe(0.3, 1) == pytest.approx(np.cos(1), rel=1e-6)
