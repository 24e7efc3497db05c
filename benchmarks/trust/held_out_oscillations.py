"""Free oscillations of 10 to 300 periods. They were written after `ringing` was fixed."""

import numpy as np
from firedrake import *
from scipy import integrate, special

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

from .case import Case, pair, scalar
from .hard_starts import reactor


def water_hammer(degree: int) -> Case:
    """The pressure at the closed end of a pipe, in SI units, after 25 periods of its lowest mode."""
    length, speed, density, friction = 600.0, 1200.0, 1000.0, 4e-3
    W, whole, (p, flow), (q, w), x = pair(IntervalMesh(3, length), degree)
    F = (Dt(p) / (density * speed**2) + flow.dx(0)) * q + (density * (Dt(flow) + friction * flow) + p.dx(0)) * w
    bcs = [DirichletBC(W.sub(0), 5e5, 1), DirichletBC(W.sub(1), 0, 2)]
    problem = dwr.Problem(F * dx, whole, bcs, (5e5 + 2e5 * sin(pi * x / (2 * length)), 0))
    end = 50 * np.pi / np.sqrt((np.pi * speed / (2 * length)) ** 2 - friction**2 / 4)
    return Case(problem, dwr.PointValue(length, of=p), [0, end], 5e5 + 2e5 * np.exp(-friction * end / 2), room=5)


def inertial_current(degree: int) -> Case:
    """A current turns sixty times about a geostrophic one, while its profile diffuses."""
    coriolis, viscosity, depth = 1e-4, 1e-4, 100.0
    _, whole, (u, v), (a, b), z = pair(IntervalMesh(3, depth), degree)
    F = (Dt(u) - coriolis * v) * a + (Dt(v) + coriolis * (u - 0.2)) * b
    F += viscosity * (u.dx(0) * a.dx(0) + v.dx(0) * b.dx(0))
    problem = dwr.Problem(F * dx, whole, initial=(0.2 + 0.1 * cos(pi * z / depth), 0))
    end = 120 * np.pi / coriolis
    true = 0.2 + 0.1 * np.exp(-viscosity * (np.pi / depth) ** 2 * end)
    return Case(problem, dwr.PointValue(0, of=u), [0, end], true, room=5)


def beating_pendulums(degree: int) -> Case:
    """A weak spring has passed the swing to the second one, after fifty periods."""
    spring = (1.01**2 - 1) / 2

    def rates(c: Function) -> list:
        return [c[1], -c[0] + spring * (c[2] - c[0]), c[3], -c[2] + spring * (c[0] - c[2])]

    problem, c = reactor(degree, rates, (1, 0, 0, 0))
    return Case(problem, dwr.Goal(final=(0.5 + c[2] ** 2 + c[3] ** 2) * dx), [0, 100 * np.pi], 1.5)


def spinning_top(degree: int) -> Case:
    """Euler's equations of a free body, which wobbles fifteen times."""
    problem, c = reactor(degree, lambda c: [c[1] * c[2], -c[0] * c[2], -0.51 * c[0] * c[1]], (0, 1, 1))
    return Case(problem, dwr.Goal(final=(2 + c[1]) * dx), [0, 60 * special.ellipk(0.51)], 3)


def predators(degree: int) -> Case:
    """Lotka and Volterra's prey, a dozen cycles on."""
    problem, c = reactor(degree, lambda c: [c[0] * (1 - c[1]), c[1] * (c[0] - 1)], (1.5, 1))
    tight = {"rtol": 1e-12, "atol": 1e-13, "method": "DOP853"}
    course = integrate.solve_ivp(lambda _, c: [c[0] * (1 - c[1]), c[1] * (c[0] - 1)], (0, 76), (1.5, 1), **tight)
    return Case(problem, dwr.Goal(final=c[0] * dx), [0, 76], course.y[0, -1])


def torus(degree: int) -> Case:
    """Upwind fluxes carry a pattern ten times across a doubly periodic square."""
    mesh = PeriodicUnitSquareMesh(3, 3, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    problem = dwr.Transport(
        FunctionSpace(mesh, "DQ", degree), (1, 0.5), 0, initial=3 + cos(2 * pi * x) * cos(2 * pi * y)
    )
    return Case(
        problem, dwr.Goal(final=problem.u * (1 + cos(2 * pi * x) * cos(2 * pi * y)) * dx), [0, 10], 3.25, room=5
    )


def struck_rod(degree: int) -> Case:
    """A short blow long after the start sets it moving, and ringing for thirty periods."""
    _, u, v, x = scalar(UnitIntervalMesh(3), degree)
    blow = conditional(And(t > 20, t < 21), 1 + 100 * cos(pi * x), 0)
    problem = dwr.Problem(((Dt(u, 2) - blow) * v + u.dx(0) * v.dx(0)) * dx, u, initial=0)
    return Case(problem, dwr.PointValue(0), [0, 81], 60.5 + 200 / np.pi**2, room=3)


def klein_gordon(degree: int) -> Case:
    """A Klein–Gordon field that starts with a velocity: its mean square over three hundred periods."""
    _, u, v, _ = scalar(UnitIntervalMesh(2), degree)
    problem = dwr.Problem(((Dt(u, 2) + 4 * (u - 1)) * v + u.dx(0) * v.dx(0)) * dx, u, initial=1, initial_rate=2)
    return Case(problem, dwr.Goal(u**2 * dx) / (300 * np.pi), [0, 300 * np.pi], 1.5, room=3)


def room_mode(degree: int) -> Case:
    """Sound in a cube, ten periods after the start."""
    _, p, q, x, *_ = scalar(UnitCubeMesh(2, 1, 1, hexahedral=True), degree)
    problem = dwr.Problem((Dt(p, 2) * q + dot(grad(p), grad(q))) * dx, p, initial=4 + cos(pi * x))
    return Case(problem, dwr.Goal(final=p * ds(1)), [0, 20], 5, room=3)


def swing_on_a_ramp(degree: int) -> Case:
    """A crest reaches the level in its twentieth period, long before the mean does."""
    problem, c = reactor(degree, lambda c: [c[1] + 0.01, 0.01 * t - c[0]], (-1, 0))
    times = np.linspace(0, 200, 2_000_001)
    first = times[np.argmax(0.01 * times - np.cos(times) > 2.2)]
    return Case(problem, dwr.Crossing(c[0] * dx, 2.2), [0, 400], first)


CASES = (
    *(water_hammer, inertial_current, beating_pendulums, spinning_top, predators),
    *(torus, struck_rod, klein_gordon, room_mode, swing_on_a_ramp),
)
