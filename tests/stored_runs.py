"""Finished runs whose checkpoints data/format_2 and format_3 keep. `stored_runs.py FOLDER [NAME...]` writes them.

Between them they hold every kind of goal, datum, model and mesh that a fingerprint or a record can have. Each function
returns the arguments of `solve` or of `minimise`. Those up to `papers_estimator` are as 0edc51c wrote them, and the
others of format 2 as 98816f6 did.
"""

import json
import sys
from pathlib import Path

import numpy as np
from firedrake import *
from support import manufactured, steps, unit_mesh, wave

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t


def steady_nonlinear():
    """It has converged, in raised degrees and with its check."""
    V = FunctionSpace(unit_mesh("triangle"), "CG", 1)
    u, v = Function(V), TestFunction(V)
    problem = dwr.Problem(((1 + u**2) * inner(grad(u), grad(v)) - 5 * v) * dx, u, DirichletBC(V, 0, (1, 2)), 0)
    goals = [dwr.PointValue((0.4, 0.3), 0.2), dwr.BoundaryFlux(1)]
    return dict(problem=problem, goal=goals, relative_tolerance=1e-4, adapt_degrees=True)


def tetrahedra():
    """With hanging nodes, and materials in a Function."""
    V = FunctionSpace(mesh := unit_mesh("tetrahedron"), "CG", 2)
    x = SpatialCoordinate(mesh)
    k = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x[0] < 0.5, 10, 1))
    problem = dwr.Transport(V, diffusion=k, source=exp(-4 * dot(x, x)), bcs=DirichletBC(V, 0, 2))
    return dict(problem=problem, goal=dwr.Goal(problem.u * dx), max_loops=3)


def tables():
    """In a source, in Dirichlet data and in a goal, beside a parameter in R and a storage that switches."""
    V = FunctionSpace(mesh := unit_mesh("interval", 4), "CG", 1)
    u, v = Function(V), TestFunction(V)
    rain, level = dwr.Table([0, 0.3, 0.7], [1, 0, 2], steps=True), dwr.Table([0, 0.4, 1], [0, 1, 0.5])
    k = Function(FunctionSpace(mesh, "R", 0)).assign(0.3)
    F = ((Dt(conditional(t < 0.6, 1, 2) * u) - rain) * v + k * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, level, 1), replace(level, {t: Constant(0)}))
    goals = [dwr.Goal(running=level * u * dx, window=(0.2, 0.9)), dwr.BoundaryFlux(1, running=True)]
    return dict(problem=problem, goal=goals, times=steps(2), relative_tolerance=1e-2)


def driven_rod():
    """Of the second order, with Kelvin–Voigt damping and an end that moves."""
    V = FunctionSpace(unit_mesh("interval", 4), "CG", 2)
    u, v = Function(V), TestFunction(V)
    F = (Dt(u, 2) * v + (u + Dt(u) / 2).dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, conditional(t < 0.5, sin(2 * pi * t) ** 2, 0), 1), 0)
    return dict(problem=problem, goal=dwr.Goal(final=u * dx), times=steps(2), relative_tolerance=1e-2)


def stokes_in_a_pipe():
    """SUPG in a steady flow, on curved cells from Gmsh with named labels."""
    mesh = dwr.read_mesh(Path(__file__).parent / "data" / "pipe_triangle6.msh")
    V = FunctionSpace(mesh, "CG", 1)
    flow = dwr.Stokes(mesh, 1, {"Einlaß": -FacetNormal(mesh), "wall": 0})
    problem = dwr.Transport(V, flow, 0.01, supg="auto", bcs=DirichletBC(V, 1, "Einlaß"))
    return dict(problem=problem, goal=dwr.L2Norm(), times=steps(1), max_loops=2)


def upwind_in_mixed_darcy():
    """With several keys, one of them a tuple and one the whole boundary."""
    V = FunctionSpace(mesh := unit_mesh("triangle"), "DG", 1)
    flow = dwr.Darcy(mesh, 1 + SpatialCoordinate(mesh)[1], {1: 2, 2: 1}, 1, flux={(3, 4): 0.1}, mixed=True)
    bcs = [DirichletBC(V, 1, (1, 3)), DirichletBC(V, 0, 4)]
    problem = dwr.Transport(V, flow, 0.1, flux={"on_boundary": 0.2}, bcs=bcs)
    return dict(problem=problem, goal=dwr.Goal(final=problem.u * dx), times=steps(1), max_loops=2)


def ring_with_a_real_field():
    mesh = PeriodicUnitIntervalMesh(5)
    W, (x,) = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0), SpatialCoordinate(mesh)
    whole = Function(W)
    (u, mean), (v, q) = split(whole), TestFunctions(W)
    F = ((Dt(u) + u.dx(0) + mean) * v + 0.1 * u.dx(0) * v.dx(0) + (mean - u) * q) * dx
    problem = dwr.Problem(F, whole, initial=(1 + sin(2 * pi * x), 1))
    return dict(problem=problem, goal=dwr.PointValue(0.02, 0.1, of=u), times=steps(2), relative_tolerance=0.03)


def papers_estimator():
    mesh = unit_mesh("quadrilateral")
    problem, goal = manufactured(mesh, wave(mesh)), dwr.L2Error(wave(mesh))
    return dict(problem=problem, goal=goal, times=steps(2), estimator=dwr.PaperEstimator(), max_loops=2)


def dead_core():
    """Newton's method alone fails on it. Its law is measured, and its goal is a peak in space."""
    V = FunctionSpace(unit_mesh("interval", 4), "CG", 1)
    c, v = Function(V), TestFunction(V)
    k = dwr.Table([0, 0.5, 1], [1, 1.2, 2], of=c)
    problem = dwr.Problem(((Dt(c) + 50 * sqrt(c)) * v + k * c.dx(0) * v.dx(0)) * dx, c, DirichletBC(V, 1, 2), 1)
    return dict(problem=problem, goal=dwr.Maximum(-c, (0.5, 1)), times=steps(2), max_loops=2)


def layered_aquifer():
    """On an extruded mesh, with a point source, an assembled load and a Function on another mesh."""
    mesh, pixels = ExtrudedMesh(unit_mesh("interval", 4), 2), unit_mesh("quadrilateral", 8)
    k = Function(FunctionSpace(pixels, "DQ", 0)).interpolate(1 + SpatialCoordinate(pixels)[0])
    V = FunctionSpace(mesh, "CG", 1)
    u, v = Function(V), TestFunction(V)
    F = (k * dot(grad(u), grad(v)) + dwr.delta((0.3, 0.6)) * v) * dx(domain=mesh) - assemble(v * dx)
    return dict(problem=dwr.Problem(F, u, DirichletBC(V, 0, "top")), goal=dwr.Goal(u * ds_b), max_loops=2)


def well_in_darcy():
    V = FunctionSpace(mesh := unit_mesh("triangle"), "CG", 1)
    flow = dwr.Darcy(mesh, 1, {1: 1}, source=-dwr.delta((0.7, 0.6)))
    problem = dwr.Transport(V, flow, 0.1, porosity=0.3, supg="auto", bcs=DirichletBC(V, 1, 1), initial=0)
    return dict(problem=problem, goal=dwr.Crossing(problem.u * dx, 0.3), times=steps(2), max_loops=2)


def flow_with_inertia():
    V = FunctionSpace(mesh := unit_mesh("quadrilateral"), "CG", 1)
    y = SpatialCoordinate(mesh)[1]
    flow = dwr.NavierStokes(mesh, 0.1, {1: (4 * t * y * (1 - y), 0), (3, 4): 0}, initial=0)
    problem = dwr.Transport(V, flow, 0.1, bcs=DirichletBC(V, 1, 1), initial=0)
    return dict(problem=problem, goal=dwr.Goal(final=problem.u * dx), times=steps(2), relative_tolerance=0.03)


def cavity_as_a_problem():
    """A saddle point with a null space."""
    mesh = unit_mesh("triangle")
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    whole, (x, _) = Function(W), SpatialCoordinate(mesh)
    (u, p), (v, q) = split(whole), TestFunctions(W)
    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - x * v[1]) * dx
    constants = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    problem = dwr.Problem(F, whole, DirichletBC(W.sub(0), 0, "on_boundary"), nullspace=constants)
    return dict(problem=problem, goal=dwr.Goal(x * u[1] * dx), relative_tolerance=0.03)


def leaking_rod():
    """A problem, and its controls: a Constant and a Function."""
    V = FunctionSpace(mesh := unit_mesh("interval", 4), "CG", 1)
    k, q = Constant(0.5, name="k"), Function(FunctionSpace(mesh, "DG", 0), name="q").assign(1)
    return dwr.Transport(V, diffusion=k, source=q * sin(3 * t), bcs=DirichletBC(V, 0, 1), initial=0), [k, q]


def gradients():
    problem, controls = leaking_rod()
    point, u = dwr.PointValue(0.7), problem.u
    goals = [dwr.Maximum(point), dwr.Crossing(point, 0.2), dwr.Goal(final=u**2 * dx) / dwr.Goal(final=u * dx)]
    return dict(problem=problem, goal=goals, times=steps(2), relative_tolerance=1e-2, controls=controls)


def fit():
    problem, (k, q) = leaking_rod()
    misfit = dwr.Misfit([0.3, 0.9], [0.5, 1], [[0.1, 0.25], [0.15, 0.4]], sigma=0.1)
    goal = misfit + dwr.Goal(final=(q - 1) ** 2 * dx)
    arguments = dict(controls=[k, q], bounds=[(0.1, 3), None], control_tolerance=1e-2)
    return dict(problem=problem, goal=goal, times=steps(2), **arguments)


def chain():
    """A steady problem is read by one in time, and that by a flow and by the transport which the flow carries."""
    V = FunctionSpace(unit_mesh("quadrilateral"), "CG", 1)
    a, b, v, x = Function(V, name="a"), Function(V, name="b"), TestFunction(V), SpatialCoordinate(V.mesh())
    steady = dwr.solution_of(dwr.Problem((dot(grad(a), grad(v)) + (a - x[0]) * v) * dx, a))
    moving = dwr.solution_of(dwr.Problem(((Dt(b) + b**2) * v + dot(grad(b), grad(v))) * dx, b, initial=steady))
    flow = dwr.Darcy(unit_mesh("triangle"), 1 + moving, {1: 1, 2: 0})
    problem = dwr.Transport(FunctionSpace(unit_mesh("triangle"), "CG", 1), flow, 1, source=moving, initial=0)
    goal = dwr.Goal(final=problem.u * dx)
    return dict(problem=problem, goal=goal, times=[0, 1], relative_tolerance=1e-3, adapt_degrees=True)


def long_table():
    """Its knots are far more than the steps."""
    V = FunctionSpace(unit_mesh("interval", 4), "CG", 1)
    u, v, knots = Function(V), TestFunction(V), np.linspace(0, 1, 2001)
    supply = dwr.Table(knots, 1 + 0.1 * np.sin(np.arange(2001) ** 2))
    problem = dwr.Problem(((Dt(u) - supply) * v + u.dx(0) * v.dx(0)) * dx, u, DirichletBC(V, 0, 1), initial=0)
    return dict(problem=problem, goal=dwr.Goal(u * dx), times=[0, 1], relative_tolerance=0.01)


RUNS = {
    run.__name__: run
    for run in (
        *(steady_nonlinear, tetrahedra, tables, driven_rod),
        *(stokes_in_a_pipe, upwind_in_mixed_darcy, ring_with_a_real_field, papers_estimator),
        *(dead_core, layered_aquifer, well_in_darcy, flow_with_inertia, cavity_as_a_problem),
        *(gradients, fit, chain, long_table),
    )
}


def run(name, folder, further=False):
    """With `further`, for one more loop, or to half of the worst goal's uncertainty: another's may be only rounding."""
    arguments = RUNS[name]()
    is_fit = "control_tolerance" in arguments
    if further and "max_loops" in arguments:
        arguments["max_loops"] += 1
    elif further and is_fit:
        arguments["control_tolerance"] = max(dwr.load(folder).control_uncertainty) / 2
    elif further:
        stored = dwr.load(folder)
        arguments["relative_tolerance"] = np.max(np.divide(stored.uncertainty, np.abs(stored.value))) / 2
    return (dwr.minimise if is_fit else dwr.solve)(**arguments, output=dwr.Output(folder, times=()))


def samples(result):
    """Of the solution, the flow, the gradients and the optimal controls."""
    u, x = result.u, SpatialCoordinate(result.u.function_space().mesh().unique())
    moments = result.series(inner(u, u) * (1 + x[0]) * dx, result.times[-1] * np.array([0.3, 1]))
    found = [*moments, *([] if result.velocity is None else [norm(result.velocity)])]
    if result.controls is not None:
        found += [result.controls[0], norm(result.controls[1]), *result.control_uncertainty]
    elif result.gradient is not None:
        found += [number for in_k, in_q in result.gradient for number in (in_k, norm(in_q.riesz_representation()))]
    return found


if __name__ == "__main__":
    for name in sys.argv[2:] or RUNS:
        folder = Path(sys.argv[1]) / name
        numbers = samples(run(name, folder))
        if COMM_WORLD.rank == 0:
            (folder / "samples.json").write_text(json.dumps(numbers))
