"""Problems with bounds: obstacles, on which the solution rests, and fronts that would undershoot."""

import numpy as np
from firedrake import *
from scipy import special

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

from .case import Case, pair, scalar


def radial_obstacle(degree: int) -> Case:
    """A membrane over a hemisphere, on which it lies for r < 0.698."""
    V, u, v, x, y = scalar(RectangleMesh(4, 4, 2, 2, -2, -2), degree)
    squared = x**2 + y**2
    rim = DirichletBC(V, -0.6802594119 * ln(sqrt(squared) / 2), "on_boundary")
    problem = dwr.Problem(
        dot(grad(u), grad(v)) * dx, u, rim, bounds=(conditional(squared < 1, sqrt(1 - squared), -1), None)
    )
    return Case(problem, dwr.PointValue((1, 0)), None, 0.4715198934)


def american_put(degree: int) -> Case:
    """Strike and price are 100, the rate 0.05 and the volatility 0.2. The value is from its integral equation."""
    V, u, v, S = scalar(IntervalMesh(10, 0, 400), degree)
    payoff = max_value(100 - S, 0)
    F = (Dt(u) * v + 0.02 * S**2 * u.dx(0) * v.dx(0) - 0.01 * S * u.dx(0) * v + 0.05 * u * v) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, payoff, "on_boundary"), initial=payoff, bounds=(payoff, None))
    return Case(problem, dwr.PointValue([100.0]), [0, 1], 6.09037059)


def dead_core(degree: int) -> Case:
    """A reaction of order zero uses all up at x = 0.507, right beside a vertex. The form has the unusual sign."""
    V, u, v, _ = scalar(UnitIntervalMesh(4), degree)
    depth = 0.507
    problem = dwr.Problem(-(u.dx(0) * v.dx(0) + 2 / depth**2 * v) * dx, u, DirichletBC(V, 1, 1), bounds=(0, None))
    return Case(problem, dwr.Goal(final=u * dx), None, depth / 3)


def string_over_a_peg(degree: int) -> Case:
    """The peg is far thinner than the cells, and touches at one point."""
    V, u, v, x = scalar(UnitIntervalMesh(4), degree)
    peg = 0.3 - 100 * abs(x - 0.41)
    problem = dwr.Problem(u.dx(0) * v.dx(0) * dx, u, DirichletBC(V, 0, "on_boundary"), bounds=(peg, None))
    return Case(problem, dwr.Goal(final=u * dx), None, 0.15)


def receding_oxygen(degree: int) -> Case:
    """u = (s − x)² up to an edge s that moves back and forth. Beyond it the bound takes up a sink."""
    V, u, v, x = scalar(UnitIntervalMesh(4), degree)
    edge = 0.5 + 0.3 * sin(4 * t)
    exact = max_value(edge - x, 0) ** 2
    F = ((Dt(u) - 2.4 * cos(4 * t) * max_value(edge - x, 0) + 2) * v + u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, edge**2, 1), initial=exact, bounds=(0, None))
    times = np.linspace(0, 1, 50)
    return Case(problem, dwr.Curve(u * dx, times), [0, 1], (0.5 + 0.3 * np.sin(4 * times)) ** 3 / 3)


def reservoir(degree: int) -> Case:
    """It fills, spills, runs dry, and starts to fill again only just before the end."""
    _, u, v, _ = scalar(UnitIntervalMesh(1), degree)
    problem = dwr.Problem((Dt(u) - 8 * cos(2 * pi * t)) * v * dx, u, initial=0.5, bounds=(0, 1))
    return Case(problem, dwr.Goal(final=u * dx), [0, 0.79], 4 / np.pi * (1 + np.sin(1.58 * np.pi)))


def dead_core_in_a_gel(degree: int) -> Case:
    """The diffusion is 1 + u. Kirchhoff's transform of u is the parabola 1.5 (1 − x/0.6)², whose slope is the flux."""
    V, u, v, x, _ = scalar(UnitSquareMesh(3, 3), degree)
    F = ((1 + u) * dot(grad(u), grad(v)) + 3 / 0.36 * v) * dx
    return Case(dwr.Problem(F, u, DirichletBC(V, 1, 1), bounds=(0, 1)), dwr.BoundaryFlux(1), None, -5)


def mass_of_a_slug(degree: int) -> Case:
    """Without bounds every grid has that mass."""
    V, _, _, x = scalar(IntervalMesh(10, 0, 2), degree)
    slug = conditional(abs(x - 0.43) < 0.2, 1, 0)
    problem = dwr.Transport(V, as_vector([1]), 1e-4, supg="auto", bcs=DirichletBC(V, 0, 1), initial=slug, bounds=(0, 1))
    return Case(problem, dwr.Goal(final=problem.u * dx), [0, 1], 0.4)


def front_in_dg(degree: int) -> Case:
    """What has passed x = 1 of a step in the inflow, which is Ogata and Banks's solution."""
    V = FunctionSpace(IntervalMesh(6, 0, 2), "DG", degree)
    problem = dwr.Transport(V, as_vector([1]), 1e-3, bcs=DirichletBC(V, 1, 1), bounds=(0, 1))
    times = np.linspace(0.02, 1.5, 75)
    ahead, mirrored = ((1 + sign * times) / np.sqrt(4e-3 * times) for sign in (-1, 1))
    true = (special.erfc(ahead) + np.exp(-(ahead**2)) * special.erfcx(mirrored)) / 2
    return Case(problem, dwr.Curve(dwr.PointValue([1.0]), times), [0, 1.5], true, room=10)


def parent_and_daughter(degree: int) -> Case:
    """A slug decays into a second species as both are carried. Only that one's total is asked for."""
    W, whole, (a, b), (v, w), x = pair(IntervalMesh(10, 0, 2), degree)
    F = sum((Dt(c) + c.dx(0)) * test + 1e-3 * c.dx(0) * test.dx(0) for c, test in [(a, v), (b, w)]) + 2 * a * (v - w)
    inlets = [DirichletBC(W.sub(field), 0, 1) for field in range(2)]
    slug = conditional(abs(x - 0.43) < 0.2, 1, 0)
    problem = dwr.Problem(F * dx, whole, inlets, initial=(slug, 0), bounds=[(0, 1), (0, None)])
    return Case(problem, dwr.Goal(final=b * dx), [0, 1], 0.4 * (1 - np.exp(-2)))


def load_from_a_dead_core(degree: int) -> Case:
    """The problem upstream has the bound, and its root is read."""
    V, u, v, _ = scalar(UnitIntervalMesh(3), degree)
    core = dwr.Problem((u.dx(0) * v.dx(0) + 2 / 0.36 * v) * dx, u, DirichletBC(V, 1, 1), bounds=(0, None))
    _, store, w, _ = scalar(UnitIntervalMesh(4), degree)
    F = (store.dx(0) * w.dx(0) + (store - dwr.solution_of(core) ** 2) * w) * dx(store.function_space().mesh())
    return Case(dwr.Problem(F, store), dwr.Goal(final=store * dx), None, 0.6 / 5)


CASES = [
    radial_obstacle,
    american_put,
    dead_core,
    string_over_a_peg,
    receding_oxygen,
    reservoir,
    dead_core_in_a_gel,
    mass_of_a_slug,
    front_in_dg,
    parent_and_daughter,
    load_from_a_dead_core,
]
