"""Problems that read the `solution_of` others."""

import numpy as np
from firedrake import *
from ufl import replace

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

from .case import Case, integral, scalar


def at_time(expression: Function, time: float) -> Function:
    return replace(expression, {t: Constant(time)})


def exactly(form: Form) -> float:
    """An integral of smooth data, on a mesh of a few cells."""
    return assemble(form, form_compiler_parameters={"quadrature_degree": 24})


def heated_plate(degree: int) -> Case:
    """Heat on squares drives a stress on triangles, which has no time derivative of its own."""
    Q, T, s, x, y = scalar(UnitSquareMesh(2, 2, quadrilateral=True), degree)
    T.rename("T")
    F = (Dt(T) * s + 0.1 * dot(grad(T), grad(s))) * dx
    heat = dwr.Problem(F, T, DirichletBC(Q, 0, "on_boundary"), initial=sin(pi * x) * sin(pi * y))

    mesh = UnitSquareMesh(3, 3)
    V, (x, y) = VectorFunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
    u, v = Function(V), TestFunction(V)
    # Under a harmonic's heat the displacement is a gradient, and slides along the walls.
    stress = 2 * sym(grad(u)) + (div(u) - 3 * dwr.solution_of(heat)) * Identity(2)
    true = -exp(-0.2 * pi**2 * t) * grad(sin(pi * x) * sin(pi * y)) / (2 * pi**2)
    problem = dwr.Problem(inner(stress, grad(v)) * dx(mesh), u, DirichletBC(V, true, "on_boundary"))
    weight = as_vector([(x - 0.5) * y, 0])
    return Case(problem, dwr.Goal(final=dot(u, weight) * dx), [0, 1], exactly(dot(at_time(true, 1), weight) * dx))


def biot(mesh: MeshGeometry, degree: int, true_u: Function, true_p: Function) -> dwr.Problem:
    """Biot's equations with the loads that give some fields."""
    W = VectorFunctionSpace(mesh, "CG", degree + 1) * FunctionSpace(mesh, "CG", degree)
    w = Function(W, name="soil")
    (u, p), (v, q) = split(w), TestFunctions(W)

    def stress(u: Function, p: Function) -> Function:
        return 2 * sym(grad(u)) + (div(u) - p) * Identity(len(u))

    F = inner(stress(u, p), grad(v)) + dot(div(stress(true_u, true_p)), v)
    F += Dt(0.1 * p + div(u)) * q + dot(grad(p), grad(q)) - (Dt(0.1 * true_p + div(true_u)) - div(grad(true_p))) * q
    walls = [DirichletBC(W.sub(0), true_u, "on_boundary"), DirichletBC(W.sub(1), true_p, "on_boundary")]
    return dwr.Problem(F * dx, w, walls, initial=(true_u, true_p))


def carried(degree: int, mesh: MeshGeometry, given: tuple, true: tuple, decay: float) -> Case:
    """A solute that a water content and a flux carry, with the source that gives it a known course under true ones."""
    V, c, v, *x = scalar(mesh, degree)
    exact = 1 + exp(-t) * sin(3 * sum(x) - 2 * t)
    source = Dt(true[0] * exact) + div(true[1] * exact - 0.1 * grad(exact)) + decay * exact**2
    content, flux = given
    F = (Dt(content * c) + decay * c**2 - source) * v + dot(0.1 * grad(c) - flux * c, grad(v))
    problem = dwr.Problem(F * dx(mesh), c, DirichletBC(V, exact, "on_boundary"), initial=exact)
    return Case(problem, dwr.Goal(final=c * x[0] * dx(mesh)), [0, 1], exactly(at_time(exact, 1) * x[0] * dx))


def tracer_in_a_sponge(degree: int) -> Case:
    """Biot's pores and flux carry a reacting tracer."""

    def fields(mesh: MeshGeometry) -> tuple[Function, Function]:
        x, y = SpatialCoordinate(mesh)
        return 0.1 * sin(2 * t) * as_vector([sin(2 * x) * y, x * cos(y)]), 0.3 * (1 + t**2) * cos(2 * x + y)

    def water(u: Function, p: Function) -> tuple[Function, Function]:
        return 0.5 + 0.1 * p + div(u), -grad(p)

    soil, mesh = UnitSquareMesh(2, 2), UnitSquareMesh(3, 2, quadrilateral=True)
    solution = dwr.solution_of(biot(soil, degree, *fields(soil)))
    return carried(degree, mesh, water(*split(solution)), water(*fields(mesh)), decay=1)


def solute_in_a_wetting_soil(degree: int) -> Case:
    """Richards's equation in Gardner's soil carries a solute."""
    Q, h, q, z = scalar(UnitIntervalMesh(3), degree)
    h.rename("head")
    true = -1 + 0.8 * sin(2 * z + t) * t

    def water(h: Function) -> tuple[Function, Function]:
        return 0.1 + 0.4 * exp(h), -exp(h) * (grad(h) + as_vector([1]))

    (content, flux), (true_content, true_flux) = water(h), water(true)
    F = ((Dt(content) - Dt(true_content) - div(true_flux)) * q - dot(flux, grad(q))) * dx
    soil = dwr.Problem(F, h, DirichletBC(Q, true, "on_boundary"), initial=-1)
    return carried(degree, Q.mesh(), water(dwr.solution_of(soil)), water(true), decay=0)


def decay_chain(degree: int) -> Case:
    """Bateman's chain of three, each on its own mesh. The last also reads the first."""
    rates = 5, 2, 0.5
    problems: list[dwr.Problem] = []
    for cells, rate in zip((3, 4, 5), rates, strict=True):
        V = FunctionSpace(UnitIntervalMesh(cells), "CG", degree)
        source = sum(dwr.solution_of(parent) * own for parent, own in zip(problems, rates, strict=False))
        initial = 0 if problems else sin(pi * SpatialCoordinate(V.mesh())[0])
        walls = DirichletBC(V, 0, "on_boundary")
        problems.append(dwr.Transport(V, 0, 0.1, reaction=rate, source=source, bcs=walls, initial=initial))

    def third(time: float) -> float:
        second = 5 / 3 * (np.exp(-2 * time) - np.exp(-5 * time))
        return np.exp(-0.5 * (1 - time)) * (5 * np.exp(-5 * time) + 2 * second)

    true = 2 / np.pi * np.exp(-0.1 * np.pi**2) * integral(third, 0, 1)
    return Case(problems[-1], dwr.Goal(final=problems[-1].u * dx), [0, 1], true)


def spun_up(degree: int) -> Case:
    """A steady state is the initial value of a run without its source."""
    Q, w, s, x, y = scalar(UnitSquareMesh(2, 2), degree)
    F = (dot(grad(w), grad(s)) - 2 * pi**2 * sin(pi * x) * sin(pi * y) * s) * dx
    steady = dwr.Problem(F, w, DirichletBC(Q, 0, "on_boundary"))
    problem = dwr.Transport(Q, 0, 0.05, bcs=DirichletBC(Q, 0, "on_boundary"), initial=dwr.solution_of(steady))
    return Case(problem, dwr.PointValue((0.5, 0.5)), [0, 1], np.exp(-0.1 * np.pi**2))


def nested_model(degree: int) -> Case:
    """A regional model gives a local one its Dirichlet data."""
    Q, _, _, x, y = scalar(UnitSquareMesh(2, 2), degree)
    regional = dwr.Transport(Q, 0, 0.1, initial=cos(pi * x) * cos(pi * y))
    V = FunctionSpace(RectangleMesh(2, 2, 0.4, 0.3, 0.1, 0.1, quadrilateral=True), "CG", degree)
    outer = dwr.solution_of(regional)
    local = dwr.Transport(V, 0, 0.1, bcs=DirichletBC(V, 1 * outer + Constant(0), "on_boundary"), initial=outer)
    true = np.exp(-0.2 * np.pi**2) * np.cos(0.2 * np.pi) ** 2
    return Case(local, dwr.PointValue((0.2, 0.2)), [0, 1], true)


def warm_spring(degree: int) -> Case:
    """A steady temperature sets a permeability, and Darcy's flow through that ages its water."""
    Q, T, s, x = scalar(UnitIntervalMesh(2), degree)
    heat = dwr.Problem((T.dx(0) * s.dx(0) - pi**2 * sin(pi * x) * s) * dx, T, DirichletBC(Q, 0, "on_boundary"))
    flow = dwr.Darcy(UnitIntervalMesh(3), exp(2 * dwr.solution_of(heat)), {1: 1, 2: 0})
    age = dwr.Transport(Q, flow, source=1, bcs=DirichletBC(Q, 0, 1), supg="auto")
    return Case(age, dwr.PointValue((1.0,)), None, integral(lambda x: np.exp(-2 * np.sin(np.pi * x)), 0, 1))


def heat_of_a_thin_layer(degree: int) -> Case:
    """A potential falls within 1e-4 of a wall, and its dissipation heats a reader that has no such layer."""
    Q, w, s, _ = scalar(UnitIntervalMesh(4), degree)
    potential = dwr.Problem((1e-8 * w.dx(0) * s.dx(0) + w * s) * dx, w, DirichletBC(Q, 1, 1))
    V, u, v, _ = scalar(UnitIntervalMesh(3), degree)
    F = (u.dx(0) * v.dx(0) - (1 + 1e-4 * dwr.solution_of(potential).dx(0) ** 2) * v) * dx(V.mesh())
    return Case(dwr.Problem(F, u, DirichletBC(V, 0, 2)), dwr.Goal(u * dx), None, 1 / 3 + 1 / 4)


def heat_of_a_fast_reaction(degree: int) -> Case:
    """What a reaction uses up in a millionth of the run is released as heat."""
    V, u, v, x = scalar(UnitIntervalMesh(2), degree)
    fuel = dwr.Transport(V, reaction=1e6, source=1e5 * t, initial=1 + x)
    problem = dwr.Problem(((Dt(u) + u + Dt(dwr.solution_of(fuel))) * v + u.dx(0) * v.dx(0)) * dx, u)
    return Case(problem, dwr.Goal(final=u * dx), [0, 1], 1.5 / np.e - 0.1 * (1 - 1 / np.e))


def hot_spot(degree: int) -> Case:
    """A narrow spot in a temperature lies between the reader's nodes, and sets off a reaction there."""
    Q, T, s, x = scalar(UnitIntervalMesh(3), degree)
    heat = dwr.Problem((T - 9 * exp(-(((x - 0.37) / 0.002) ** 2))) * s * dx, T)
    V, u, v, _ = scalar(UnitIntervalMesh(2), degree)
    problem = dwr.Problem((u.dx(0) * v.dx(0) + (u - exp(dwr.solution_of(heat))) * v) * dx(V.mesh()), u)
    true = 1 + 0.002 * integral(lambda y: np.expm1(9 * np.exp(-(y**2))), -8, 0, 8)
    return Case(problem, dwr.Goal(u * dx), None, true)


def warmed_by_a_string(degree: int) -> Case:
    """A string swings for a hundred periods, and the square of its swing is a source."""
    Q, w, s, x = scalar(UnitIntervalMesh(4), degree)
    F = (Dt(w, 2) * s + 200**2 * w.dx(0) * s.dx(0)) * dx
    string = dwr.Problem(F, w, DirichletBC(Q, 0, "on_boundary"), initial=sin(pi * x))
    problem = dwr.Transport(Q, 0, 1, source=1 + 4 * dwr.solution_of(string) ** 2)
    return Case(problem, dwr.Goal(final=problem.u * dx), [0, 1], 2, room=3)


def window_of_heat(degree: int) -> Case:
    """A reaction runs only while a temperature passes through a window."""
    V, u, v, _ = scalar(UnitIntervalMesh(2), degree)
    T = dwr.solution_of(dwr.Transport(V, reaction=2, source=2))
    problem = dwr.Problem((Dt(u) - 1 - conditional(And(T > 0.5, T < 0.52), 50, 0)) * v * dx, u, initial=0)
    return Case(problem, dwr.Goal(final=u * dx), [0, 1], 1 + 25 * np.log(0.5 / 0.48))


def frozen_seam(degree: int) -> Case:
    """A conductivity drops where a temperature is near one level, which it has at a node."""
    V, u, v, _ = scalar(UnitIntervalMesh(2), degree)
    T = dwr.solution_of(dwr.Transport(V, 0, 1, bcs=[DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)]))
    resistance = 1 + 1e3 * exp(-(((T - 0.5) / 1e-3) ** 2))
    problem = dwr.Problem(u.dx(0) * v.dx(0) / resistance * dx - v * ds(2), u, DirichletBC(V, 0, 1))
    return Case(problem, dwr.PointValue((1.0,)), None, 1 + np.sqrt(np.pi))


def skin_temperature(degree: int) -> Case:
    """A flux warms a layer of 1e-4, whose wall's value is another's Dirichlet data."""
    Q, T, s, _ = scalar(UnitIntervalMesh(2), degree)
    skin = dwr.Problem((1e-8 * T.dx(0) * s.dx(0) + T * s) * dx - 1e-4 * s * ds(2), T)
    V, u, v, _ = scalar(UnitIntervalMesh(3), degree)
    problem = dwr.Problem(u.dx(0) * v.dx(0) * dx, u, DirichletBC(V, 1 + dwr.solution_of(skin), 2))
    return Case(problem, dwr.PointValue((0.3,)), None, 2)


def over_a_kink(degree: int) -> Case:
    """Only the very tip of a point source's peak passes a threshold."""
    V, u, v, _ = scalar(UnitIntervalMesh(2), degree)
    peak = dwr.Problem((u.dx(0) * v.dx(0) - dwr.delta((0.37,)) * v) * dx, u, DirichletBC(V, 0, "on_boundary"))
    reader = dwr.Transport(V, 0, 1, reaction=1, source=1 + 1e4 * max_value(dwr.solution_of(peak) / 0.2331 - 0.99, 0))
    return Case(reader, dwr.Goal(reader.u * dx), None, 1.5)


def window_of_speed(degree: int) -> Case:
    """A rate is large only at one speed of a flow, which a channel's profile has on two lines."""
    mesh = UnitSquareMesh(2, 2, quadrilateral=True)
    _, u, v, _, y = scalar(mesh, degree)
    flow = dwr.Stokes(mesh, 1, {1: (4 * y * (1 - y), 0), (3, 4): (0, 0)})
    rate = 1 + 100 * exp(-(((flow.velocity[0] - 0.7) / 3e-3) ** 2))
    true = 1 + 200 * integral(lambda y: np.exp(-(((4 * y * (1 - y) - 0.7) / 3e-3) ** 2)), 0.2, 0.226, 0.25)
    return Case(dwr.Problem((u - rate) * v * dx, u), dwr.Goal(u * dx), None, true)


def seeded_growth(degree: int) -> Case:
    """A linear equation grows from a seed of 1e-6, at a rate from upstream."""
    V, u, v, _ = scalar(UnitIntervalMesh(2), degree)
    rate = dwr.solution_of(dwr.Problem((u - 60) * v * dx, u))
    problem = dwr.Transport(V, 0, 1, reaction=-rate, source=-rate, initial=1 + 1e-6)
    return Case(problem, dwr.Goal(final=problem.u * dx), [0, 0.25], 1 + 1e-6 * np.exp(15))


def in_sympathy(degree: int) -> Case:
    """A faint swing of twenty periods drives another at its own frequency."""
    k = 40 * np.pi
    V, w, v, _ = scalar(UnitIntervalMesh(1), degree)
    swing, u = dwr.solution_of(dwr.Problem((Dt(w, 2) + k**2 * w) * v * dx, w, initial=0.03)), Function(V)
    problem = dwr.Problem((Dt(u, 2) + k**2 * (u - 1 - swing)) * v * dx, u, initial=1)
    return Case(problem, dwr.Goal(running=u**2 * dx), [0, 1], 0.97 + 0.015**2 * (k**2 / 6 - 1 / 4))


MANUFACTURED = heated_plate, tracer_in_a_sponge, solute_in_a_wetting_soil
PLAIN = *MANUFACTURED, decay_chain, spun_up, nested_model, warm_spring
HIDDEN_UPSTREAM = heat_of_a_thin_layer, heat_of_a_fast_reaction, hot_spot, skin_temperature, over_a_kink
HIDDEN = *HIDDEN_UPSTREAM, window_of_heat, window_of_speed, frozen_seam, seeded_growth, in_sympathy
CASES = *PLAIN, *HIDDEN, warmed_by_a_string
