"""`minimise`: known optima, controls that have none, checkpoints, and bad input."""

import numpy as np
import pytest
from firedrake import *
from support import slow, unit_mesh

import firedrake_dwr as dwr
from benchmarks.trust import fits
from firedrake_dwr.optimisation.passes import OptimisingPasses


def fitted_within(fit, tolerance, **arguments):
    result = fit.solved(tolerance, adapt_degrees=True, **arguments)
    assert result.converged, result.reason
    assert (fit.errors(result) <= result.control_uncertainty).all()
    assert (result.control_uncertainty <= tolerance * np.array(fit.sizes)).all()
    return result


def test_a_diffusivity_from_exact_readings():
    fit = fits.membrane_diffusivity(1)
    result = fitted_within(fit, 1e-5)
    assert float(fit.controls[0]) == result.controls[0] == pytest.approx(0.7, abs=1e-5)
    assert 0 <= result.value <= result.uncertainty < 1e-8 and result.value == result.history[-1].value
    assert sum(result.budget.values()) == pytest.approx(result.uncertainty)
    assert abs(result.gradient[0]) < 1e-6
    assert result.history[0].dofs == 10 and "D = 0.70000" in repr(result)


@pytest.mark.parametrize(
    "make",
    [fits.breakthrough_curve, fits.reaction_rate, fits.aquifer, fits.spill, slow(fits.wave_speed)],
    ids=lambda make: make.__name__,
)
def test_known_parameters(make):
    fitted_within(make(1), 1e-3)


def test_a_hessian_that_a_coarse_grid_gets_wrong_is_found_out():
    """On the first grid it is six times too large, and the estimate as much too small."""
    fitted_within(fits.reaction_rate(1), 0.1)


def test_a_norm_that_vanishes_at_the_optimum():
    mesh = unit_mesh("interval", 4)
    wave = cos(pi * SpatialCoordinate(mesh)[0])
    k = Constant(0.3)
    problem = heated(mesh, k * wave)
    result = dwr.minimise(problem, dwr.L2Norm(of=problem.u - wave), [k], control_tolerance=1e-4, adapt_degrees=True)
    assert result.converged and abs(float(k) - 1 - np.pi**2) <= result.control_uncertainty[0]


def test_a_thin_barrier_that_the_first_guess_lacks():
    """With u(0) = 0 and a unit flux, u(1) is the whole resistance."""
    mesh = unit_mesh("interval", 4)
    (x,) = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    extra = Constant(0.0)
    k = 1 / (1 + extra + 1e4 * extra * exp(-(((x - 0.37) / 1e-4) ** 2)))
    problem = dwr.Problem(k * u.dx(0) * v.dx(0) * dx - v * ds(2), u, DirichletBC(V, 0, 1))
    result = dwr.minimise(problem, dwr.Misfit([1], None, [2]), [extra], control_tolerance=1e-3)
    assert result.converged and abs(float(extra) - 1 / (1 + np.sqrt(np.pi))) <= result.control_uncertainty[0]


def test_a_control_on_its_bound():
    result = fitted_within(fits.limited_heater(1), 1e-4)
    assert result.controls[1] == 1


def test_a_distributed_control(folder):
    fit = fits.distributed_control(1)
    result = fitted_within(fit, 1e-3, output=dwr.Output(folder, times=()))
    assert result.value == pytest.approx(2.8838158196, abs=1e-5)
    assert errornorm(fit.controls[0], result.controls[0]) < 1e-12
    loaded = dwr.load(folder)
    assert norm(loaded.controls[0]) == pytest.approx(norm(fit.controls[0]))
    assert loaded.control_uncertainty == result.control_uncertainty and loaded.value == result.value


def heated(mesh, source):
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    return dwr.Problem((dot(grad(u), grad(v)) + u * v - source * v) * dx, u)


def bounded_function(folder):
    """With u = q for a constant q, and a target above the bound, the optimum is that bound everywhere."""
    mesh = unit_mesh("triangle", 3)
    x, y = SpatialCoordinate(mesh)
    q = Function(FunctionSpace(mesh, "CG", 1), name="q")
    shift = Constant(0.0, name="shift")
    problem = heated(mesh, q)
    goal = dwr.Goal(((problem.u - 3) ** 2 + 1e-2 * q**2 + (problem.u * exp(x) - shift) ** 2 / 10) * dx)
    arguments = {"control_tolerance": 1e-5, "bounds": [(None, 1), None], "output": dwr.Output(folder, times=())}
    result = dwr.minimise(problem, goal, [q, shift], **arguments)
    assert result.converged and errornorm(Constant(1), q) < 1e-12
    assert result.controls[1] == pytest.approx(np.e - 1, abs=result.control_uncertainty[1])
    assert errornorm(Constant(1), dwr.load(folder).controls[0]) < 1e-12


def test_a_function_with_bounds(folder):
    bounded_function(folder)


@pytest.mark.parallel(2)
def test_two_ranks(folder):
    bounded_function(folder)
    fitted_within(fits.limited_heater(1), 1e-3)


def test_parameters_that_cannot_be_told_apart_are_named():
    mesh = unit_mesh("interval", 4)
    (x,) = SpatialCoordinate(mesh)
    a, b, c = Constant(1.0, name="area"), Constant(2.0, name="flux"), Constant(0.0, name="tilt")
    problem = heated(mesh, a * b + c * x)
    goal = dwr.Misfit([0.1, 0.5, 0.9], None, [3.0, 3.1, 3.15])
    result = dwr.minimise(problem, goal, [a, c, b], control_tolerance=1e-2)
    assert not result.converged and "cannot tell area and flux apart" in result.reason
    assert np.isinf(result.control_uncertainty).tolist() == [True, False, True]
    assert len(result.history) <= 4


def test_a_function_that_few_readings_leave_open():
    mesh = unit_mesh("interval", 20)
    q = Function(FunctionSpace(mesh, "CG", 1), name="q")
    result = dwr.minimise(heated(mesh, q), dwr.Misfit([0.2, 0.7], None, [1.0, 1.1]), [q], control_tolerance=1e-2)
    assert not result.converged and "cannot tell the entries of q apart" in result.reason


def test_a_run_that_is_stopped_resumes(folder, monkeypatch):
    def run(fit, tolerance=1e-4):
        return fit.solved(tolerance, adapt_degrees=True, output=dwr.Output(folder, times=()))

    whole = fits.membrane_diffusivity(1).solved(1e-4, adapt_degrees=True)
    record_on = OptimisingPasses.record_on

    def interrupted(self, grids, past, guess):
        record = record_on(self, grids, past, guess)
        if len(past.loops) == 2:
            raise KeyboardInterrupt
        return record

    fit = fits.membrane_diffusivity(1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(OptimisingPasses, "record_on", interrupted)
        run(fit)
    assert caught.value.result.controls == dwr.load(folder).controls
    assert float(fit.controls[0]) == pytest.approx(caught.value.result.controls[0], rel=1e-14)
    resumed = run(fits.membrane_diffusivity(1))
    assert [loop.dofs for loop in resumed.history] == [loop.dofs for loop in whole.history]
    assert resumed.converged and resumed.controls == pytest.approx(whole.controls, abs=1e-9)
    assert len(run(fit, 1e-3).history) == len(whole.history)
    with pytest.raises(dwr.CheckpointError, match="the bounds"):
        dwr.minimise(fit.problem, fit.goal, fit.controls, fit.times, control_tolerance=1e-4, output=folder)


def test_bad_input_leaves_the_controls_alone():
    k = Constant(2.0, name="k")
    problem = heated(unit_mesh("interval"), k)
    goal = dwr.Goal((problem.u - 1) ** 2 * dx)
    for changes, error, message in [
        ({"control_tolerance": 0}, ValueError, "must be a positive number"),
        ({"control_tolerance": [1, 1]}, ValueError, "has 2 entries for 1"),
        ({"bounds": (0, 3)}, ValueError, "a pair .* for each of the 1"),
        ({"bounds": [(3, 0)]}, ValueError, "lower bound of k"),
        ({"bounds": [(0, 1)]}, ValueError, "k starts outside its bounds"),
        ({"bounds": [([0, 0], 3)]}, ValueError, r"has the shape \(2,\)"),
        ({"controls": []}, ValueError, "at least one control"),
        ({"goal": [goal]}, TypeError, "one goal"),
        ({"goal": dwr.L2Error(1)}, dwr.UnsupportedError, "L2Norm"),
        ({"tolerence": 1}, TypeError, "unexpected keyword argument 'tolerence'"),
    ]:
        with pytest.raises(error, match=message):
            dwr.minimise(problem, **{"goal": goal, "controls": [k], "control_tolerance": 1e-3} | changes)
        assert float(k) == 2


@pytest.mark.parametrize("guess", [48, 73.7, 73.8])
def test_a_dent_of_the_first_grid_is_no_minimum(guess):
    """On two cells the solution passes through zero, where its power has a kink, and the misfit is full of dents."""
    fit = fits.reaction_rate(1)
    fit.controls[0].assign(guess)
    result = fit.solved(1e-2)
    assert result.converged and fit.errors(result) <= result.control_uncertainty
