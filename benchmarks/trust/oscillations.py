"""Free oscillations of 10 to 1,000 periods, from steps or cells that damp them away. `ringing` was made on these."""

import numpy as np
from firedrake import *
from scipy import special

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

from .case import Case, scalar
from .hard_starts import reactor


def string(degree: int, load: object = 0, damping: float = 0, initial: object = 0) -> tuple[dwr.Problem, Function]:
    """Of length and speed one, with fixed ends. `load` and `initial` may be functions of x."""
    V, u, v, x = scalar(UnitIntervalMesh(4), degree)
    load, initial = (data(x) if callable(data) else data for data in (load, initial))
    F = ((Dt(u, 2) + damping * Dt(u) - load) * v + u.dx(0) * v.dx(0)) * dx
    return dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"), initial), u


def loaded_string(degree: int) -> Case:
    """It swings a hundred times about its new rest."""
    problem, _ = string(degree, lambda x: pi**2 * sin(pi * x))
    return Case(problem, dwr.PointValue(0.5), [0, 201], 2, room=10)


def ring(degree: int, waves: int = 1, turns: int = 20, family: str = "DG", slabs: int = 1) -> Case:
    """A wave goes round, with upwind fluxes or SUPG."""
    mesh = PeriodicUnitIntervalMesh(6)
    (x,) = SpatialCoordinate(mesh)
    supg = {"supg": "auto"} if family == "CG" else {}
    initial = 2 + sin(2 * pi * waves * x)
    problem = dwr.Transport(FunctionSpace(mesh, family, degree), as_vector([1.0]), 0, initial=initial, **supg)
    times = np.linspace(0, turns, slabs + 1)
    return Case(problem, dwr.PointValue(0.27), times, 2 + np.sin(0.54 * np.pi * waves), room=30)


def short_waves_in_a_ring(degree: int) -> Case:
    """The cells would damp them even with exact steps, and the first grid has a slab for each period."""
    return ring(degree, waves=5, turns=4, family="CG", slabs=20)


def circuit(degree: int) -> Case:
    """A capacitor is charged through a coil, and keeps most of its swing for a thousand periods."""
    inductance, capacity, resistance = 1e-3, 1e-9, 0.1
    problem, c = reactor(degree, lambda c: [c[1] / capacity, (5 - c[0] - resistance * c[1]) / inductance], (0, 0))
    decay = resistance / (2 * inductance)
    frequency = np.sqrt(1 / (inductance * capacity) - decay**2)
    end = 2001 * np.pi / frequency
    return Case(problem, dwr.Goal(final=c[0] * dx), [0, end], 5 + 5 * np.exp(-decay * end), room=20)


def damped_drum(degree: int) -> Case:
    """The energy that is left after a dozen periods, above that of its air."""
    V, u, v, x, y = scalar(UnitSquareMesh(2, 2), degree)
    F = ((Dt(u, 2) + 0.02 * Dt(u)) * v + inner(grad(u), grad(v))) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"), sin(pi * x) * sin(pi * y))
    end = 24 * np.pi / np.sqrt(2 * np.pi**2 - 1e-4)
    energy = dwr.Goal(final=(Dt(u) ** 2 + inner(grad(u), grad(u))) / 2 * dx)
    return Case(problem, energy + 5, [0, end], 5 + np.pi**2 / 4 * np.exp(-0.02 * end), room=3)


def late_load(degree: int) -> Case:
    """The string is at rest until it is loaded, and then swings twenty times."""
    problem, _ = string(degree, lambda x: conditional(t > 60, pi**2 * sin(pi * x), 0))
    return Case(problem, dwr.PointValue(0.5), [0, 101], 2, room=3)


def ripple_on_a_swell(degree: int) -> Case:
    """A twentieth of the motion is a free mode, beside one that follows a slow load."""
    slow = 0.05
    problem, _ = string(
        degree,
        lambda x: (pi**2 - slow**2) * sin(pi * x) * cos(slow * t),
        initial=lambda x: sin(pi * x) + 0.05 * sin(3 * pi * x),
    )
    return Case(problem, dwr.PointValue(0.5), [0, 20], np.cos(1) - 0.05, room=10)


def pendulum(degree: int) -> Case:
    """It is let go from two radians, and is back after 25 periods."""
    problem, c = reactor(degree, lambda c: [c[1], -sin(c[0])], (2, 0))
    return Case(problem, dwr.Goal(final=c[0] * dx) + 3, [0, 100 * special.ellipk(np.sin(1) ** 2)], 5, room=10)


def heating_by_a_swing(degree: int) -> Case:
    """A second field gathers the square of a swing, over twenty periods."""
    problem, c = reactor(degree, lambda c: [c[1], -c[0], 0.1 + c[0] ** 2], (1, 0, 0))
    return Case(problem, dwr.Goal(final=c[2] * dx), [0, 40 * np.pi], 24 * np.pi)


def pulse_in_a_ring(degree: int, width: float = 0.03, turns: int = 10) -> Case:
    """It is far narrower than the cells."""
    V, *_, x = scalar(PeriodicUnitIntervalMesh(4), degree)
    problem = dwr.Transport(V, as_vector([1.0]), 0, initial=2 + exp(-(((x - 0.4) / width) ** 2)), supg="auto")
    return Case(problem, dwr.PointValue(0.4), [0, turns], 3, room=10)


def passing_pulse(degree: int) -> Case:
    """It fits the first slab's cells, and is flattened little by little on the later ones."""
    V, u, v, x = scalar(UnitIntervalMesh(2), degree)
    F = ((Dt(u) + u.dx(0)) * v + 1e-6 * u.dx(0) * v.dx(0)) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 1, 1), initial=1 + exp(-(((x - 0.2) / 0.002) ** 2)))
    return Case(problem, dwr.PointValue(0.7), [0, 0.5], 1 + 1 / np.sqrt(1.5), room=20)


CASES = (
    *(loaded_string, ring, short_waves_in_a_ring, circuit, damped_drum, late_load, ripple_on_a_swell, pendulum),
    *(heating_by_a_swing, pulse_in_a_ring, passing_pulse),
)
