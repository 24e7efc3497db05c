"""Fields that live on a part of the mesh: on some cells, or on facets."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import *
from scipy import optimize, special

import firedrake_dwr as dwr
from firedrake_dwr import Dt

from .case import Case

LEFT, RIGHT, INTERFACE = 11, 12, 13


def labelled(mesh: MeshGeometry, cells: dict = {}, facets: dict = {}) -> MeshGeometry:  # noqa: B006
    """The mesh with labels on the cells and facets at whose centres some conditions hold."""
    on_facets = {"interval": ("CG", 1), "hexahedron": ("Q", 2)}.get(mesh.ufl_cell().cellname, ("HDiv Trace", 0))
    marks = [
        Function(FunctionSpace(mesh, *element)).interpolate(conditional(condition, 1, 0))
        for element, conditions in [(("DG", 0), cells), (on_facets, facets)]
        for condition in conditions.values()
    ]
    return RelabeledMesh(mesh, marks, [*cells, *facets])


def halved(mesh: MeshGeometry, axis: int = 0, at: float = 0.5) -> MeshGeometry:
    """With the regions LEFT and RIGHT of a plane, and the INTERFACE between them."""
    x = SpatialCoordinate(mesh)[axis] - at
    return labelled(mesh, {LEFT: x < 0, RIGHT: x > 0}, {INTERFACE: abs(x) < 1e-9})


def halves(mesh: MeshGeometry) -> tuple[MeshGeometry, MeshGeometry, Measure]:
    """The Submeshes of a `halved` mesh, and the measure of their interface."""
    left, right = (Submesh(mesh, mesh.topological_dimension, label) for label in (LEFT, RIGHT))
    return left, right, Measure("ds", left, intersect_measures=[Measure("ds", right)])(INTERFACE)


def inverse_laplace(transform: Callable, time: float, points: int = 24) -> float:
    """By the fixed Talbot method of J. Abate and P. P. Valkó (2004)."""
    angles = np.pi * np.arange(1, points) / points
    radius = 2 * points / (5 * time)
    s = radius * np.append(1, angles * (1 / np.tan(angles) + 1j))
    weights = np.append(0.5, 1 + 1j * (angles + (angles / np.tan(angles) - 1) / np.tan(angles)))
    return float(radius / points * (weights * np.exp(s * time) * transform(s)).real.sum())


def contact_resistance(degree: int, mesh: MeshGeometry | None = None) -> Case:
    """Two plates touch poorly, and the outer wall of one is heated unevenly."""
    mesh = halved(mesh or UnitSquareMesh(2, 2))
    left, right, contact = halves(mesh)
    Z = FunctionSpace(left, "CG", degree) * FunctionSpace(right, "CG", degree)
    z, (v, w), y = Function(Z), TestFunctions(Z), SpatialCoordinate(left)[1]
    a, b = split(z)
    F = dot(grad(a), grad(v)) * dx(left) + 10 * dot(grad(b), grad(w)) * dx(right) + 3 * (a - b) * (v - w) * contact
    problem = dwr.Problem(F, z, [DirichletBC(Z.sub(0), cos(pi * y), 1), DirichletBC(Z.sub(1), 0, 2)])
    c, s = np.cosh(np.pi / 2), np.sinh(np.pi / 2)
    flux = 1 / (s / np.pi + c / 3 + s / (10 * np.pi))
    return Case(problem, dwr.Goal(b * cos(pi * y) * dx(right)), None, flux * (c - 1) / (20 * np.pi**2 * c), smooth=True)


def two_rods(degree: int, mesh: MeshGeometry | None = None) -> Case:
    """An ordinary mixed space. A hot rod touches a cold one, and their jump fades."""
    mesh = halved(mesh or UnitIntervalMesh(2))
    V = FunctionSpace(mesh, "CG", degree)
    z = Function(V * V)
    (a, b), (v, w) = split(z), TestFunctions(V * V)
    F = (Dt(a) * v + dot(grad(a), grad(v))) * dx(LEFT) + (4 * Dt(b) * w + dot(grad(b), grad(w))) * dx(RIGHT)
    problem = dwr.Problem(F + 5 * (a - b) * (v - w) * dS(INTERFACE), z, initial=(1, 0))

    def heat(s: np.ndarray) -> np.ndarray:
        root = np.sqrt(s)
        return 1 / s**2 / (1 / 5 + 1 / (root * np.tanh(root / 2)) + 0.5 / (root * np.tanh(root)))

    return Case(problem, dwr.Goal(final=4 * b * dx(RIGHT)), [0, 0.2], inverse_laplace(heat, 0.2))


def conjugate_heat(degree: int) -> Case:
    """A flow, solved on the channel's Submesh alone, cools a plate with a source. Nitsche's method joins the two.

    The temperature is fully developed, and the goal is the hottest spot of the plate.
    """
    mesh = halved(RectangleMesh(4, 2, 2, 1), axis=1)
    plate, channel, wall = halves(mesh)
    x, y = SpatialCoordinate(mesh)
    s = 2 * SpatialCoordinate(channel)[1] - 1
    flow = dwr.Stokes(channel, 1, {1: (6 * s * (1 - s), 0), (4, INTERFACE): (0, 0)})
    Z = FunctionSpace(plate, "CG", degree) * FunctionSpace(channel, "CG", degree)
    z, (v, w), n = Function(Z), TestFunctions(Z), FacetNormal(plate)
    a, b = split(z)
    F = (5 * dot(grad(a), grad(v)) - v) * dx(plate)
    F += (dot(grad(b), grad(w)) + 10 * dot(flow.velocity, grad(b)) * w) * dx(channel)
    penalty = 20 * degree**2 / CellDiameter(channel)
    F += (penalty * (a - b) * (v - w) - dot(grad(b), n) * (v - w) - dot(grad(w), n) * (a - b)) * wall
    F += 0.5 * v * ds(plate)(1) - 0.5 * v * ds(plate)(2) - 0.1 * w * ds(channel)(2)
    inflow = (s**3 - s**4 / 2 - s) / 4
    problem = dwr.Problem(F, z, DirichletBC(Z.sub(1), inflow, 1))
    return Case(problem, dwr.Maximum(a), None, 0.2 + 0.025)


def beavers_joseph(degree: int, slips_on_darcy: bool = True) -> Case:
    """A channel over a porous bed. Without Darcy's velocity in the slip, the condition is Saffman's."""
    mesh = halved(RectangleMesh(2, 4, 1, 1, originY=-1), axis=1, at=0)
    bed, channel, surface = halves(mesh)
    Z = VectorFunctionSpace(channel, "CG", degree + 1) * FunctionSpace(channel, "CG", degree)
    Z *= FunctionSpace(bed, "CG", degree)
    z, (v, q, r), k = Function(Z), TestFunctions(Z), 0.01
    u, p, head = split(z)
    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx(channel) - v[0] * ds(channel)(1)
    F += k * dot(grad(head), grad(r)) * dx(bed)
    F += (u[1] * r - head * v[1] + (u[0] + slips_on_darcy * k * head.dx(0)) * v[0] / sqrt(k)) * surface
    bcs = [DirichletBC(Z.sub(0), 0, 4), DirichletBC(Z.sub(0).sub(1), 0, (1, 2))]
    bcs += [DirichletBC(Z.sub(2), 1, 1), DirichletBC(Z.sub(2), 0, 2)]
    return Case(dwr.Problem(F, z, bcs), dwr.Goal(u[0] * ds(channel)(2)), None, 73 / 660 if slips_on_darcy else 7 / 66)


def fracture_network(degree: int) -> Case:
    """Case 1a of B. Flemisch et al. (Adv. Water Resour. 111, 2018): the mean pressure at the inlet."""
    mesh = UnitSquareMesh(8, 8)
    x, y = SpatialCoordinate(mesh)
    distance = 1
    for place, low, high in (0.5, 0, 1), (0.75, 0.5, 1), (0.625, 0.5, 0.75):
        for along, across in (x, y), (y, x):
            distance *= abs(across - place) + max_value(low - along, 0) + max_value(along - high, 0)
    mesh = labelled(mesh, facets={INTERFACE: distance < 1e-14})
    fractures = Submesh(mesh, 1, INTERFACE)
    Z = FunctionSpace(mesh, "CG", degree) * FunctionSpace(fractures, "CG", degree)
    z, (v, w), aperture, conductivity = Function(Z), TestFunctions(Z), 1e-4, 1e4
    p, f = split(z)
    walls = Measure("dx", fractures, intersect_measures=[Measure("dS", mesh)])
    F = dot(grad(p), grad(v)) * dx(mesh) - v * ds(mesh)(1)
    F += aperture * (conductivity * dot(grad(f), grad(w))) * dx(fractures) - aperture * w * ds(fractures)(1)
    F += 4 * conductivity / aperture * (avg(p) - f) * (avg(v) - w) * walls
    problem = dwr.Problem(F, z, [DirichletBC(Z.sub(field), 1, 2) for field in (0, 1)])
    return Case(problem, dwr.Goal(p * ds(mesh)(1)), None, 1.49935)


def matrix_diffusion(degree: int) -> Case:
    """D. H. Tang, E. O. Frind and E. A. Sudicky (1981): a decaying solute in a fracture, which its walls take up.

    A multiplier on the fracture joins the two concentrations.
    """
    mesh = RectangleMesh(4, 2, 4, 1, quadrilateral=True)
    fracture = Submesh(mesh, 1, 3)
    along = FunctionSpace(fracture, "CG", degree)
    Z = along * FunctionSpace(mesh, "CG", degree) * along
    z, (w, v, mu) = Function(Z), TestFunctions(Z)
    c, m, flux = split(z)
    dispersion, diffusion, decay, uptake = 0.05, 0.01, 0.3, 5
    F = ((Dt(c) + c.dx(0) + decay * c) * w + dispersion * c.dx(0) * w.dx(0)) * dx(fracture)
    F += uptake * ((Dt(m) + decay * m) * v + diffusion * m.dx(1) * v.dx(1)) * dx(mesh)
    F += (flux * (w - v) + mu * (c - m)) * Measure("dx", fracture, intersect_measures=[Measure("ds", mesh)])
    problem = dwr.Problem(F, z, DirichletBC(Z.sub(0), 1, 1), initial=0)

    def downstream(s: np.ndarray) -> np.ndarray:
        sink = s + decay + uptake * np.sqrt(diffusion * (s + decay))
        return np.exp(0.7 * (1 - np.sqrt(1 + 4 * dispersion * sink)) / (2 * dispersion)) / s

    return Case(problem, dwr.PointValue((0.7, 0), of=c), [0, 1], inverse_laplace(downstream, 1.0))


def cell_membrane(degree: int) -> Case:
    """A species diffuses in a disc and along its rim, and passes between the two. One mode of that fades."""
    disc = UnitDiskMesh(1)
    x, y = SpatialCoordinate(disc)
    mesh = dwr.curved(disc, {1: x**2 + y**2 - 1})
    rim = Submesh(mesh, 1, 1)
    Z = FunctionSpace(mesh, "CG", degree) * FunctionSpace(rim, "CG", degree)
    z, (v, w), (x, y) = Function(Z), TestFunctions(Z), SpatialCoordinate(mesh)
    inner_, outer_ = split(z)
    F = (Dt(inner_) * v + dot(grad(inner_), grad(v))) * dx(mesh)
    F += (Dt(outer_) * w + dot(grad(outer_), grad(w))) * dx(rim)
    F += (inner_ - outer_) * (v - w) * Measure("dx", rim, intersect_measures=[Measure("ds", mesh)])
    k = optimize.brentq(lambda k: k * special.jvp(1, k) * (2 - k**2) + (1 - k**2) * special.jv(1, k), 0.5, 1.4)
    on_rim = special.jv(1, k) / (2 - k**2)
    mode = x * sum((-(k**2) * (x**2 + y**2) / 4) ** n * k / 2 / special.factorial([n, n + 1]).prod() for n in range(7))
    problem = dwr.Problem(F, z, initial=(mode, on_rim * SpatialCoordinate(rim)[0]))
    return Case(problem, dwr.Goal(final=outer_ * x * dx(rim)), [0, 1], np.pi * on_rim * np.exp(-(k**2)))


def stirred_tank(degree: int) -> Case:
    """An ordinary field whose terms all lie on one wall: a tank that fills through a membrane."""
    V = FunctionSpace(UnitIntervalMesh(2), "CG", degree)
    z = Function(V * V)
    (u, tank), (v, w) = split(z), TestFunctions(V * V)
    F = (Dt(u) * v + u.dx(0) * v.dx(0)) * dx + (2 * Dt(tank) * w + 3 * (u - tank) * (v - w)) * ds(2)
    problem = dwr.Problem(F, z, DirichletBC(z.function_space().sub(0), 1, 1), initial=0)

    def level(s: np.ndarray) -> np.ndarray:
        return 1 / s / (np.cosh(np.sqrt(s)) * (1 + 2 * s / 3) + 2 * np.sqrt(s) * np.sinh(np.sqrt(s)))

    half = optimize.brentq(lambda time: inverse_laplace(level, time) - 0.5, 0.1, 5)
    return Case(problem, dwr.Crossing(tank * ds(2), 0.5), [0, 5], half)


def fault_plane(degree: int, mesh: MeshGeometry | None = None) -> Case:
    """Water enters a conductive fault along one edge, and leaks into the rock on both sides."""
    mesh = halved(mesh or UnitCubeMesh(2, 2, 2))
    fault = Submesh(mesh, 2, INTERFACE)
    Z = FunctionSpace(mesh, "CG", degree) * FunctionSpace(fault, "CG", degree)
    z, (v, w) = Function(Z), TestFunctions(Z)
    p, f = split(z)
    F = p.dx(0) * v.dx(0) * dx(mesh) + dot(grad(f), grad(w)) * dx(fault) - w * ds(fault)(3)
    F += 4 * (avg(p) - f) * (avg(v) - w) * Measure("dx", fault, intersect_measures=[Measure("dS", mesh)])
    problem = dwr.Problem(F, z, DirichletBC(Z.sub(0), 0, (1, 2)))
    return Case(problem, dwr.Maximum(f), None, 1 / (np.sqrt(2) * np.tanh(np.sqrt(2))))


def glued_strings(degree: int) -> Case:
    """Two strings, joined by a spring, swing against each other."""
    mesh = halved(UnitIntervalMesh(2))
    left, right, joint = halves(mesh)
    Z = FunctionSpace(left, "CG", degree) * FunctionSpace(right, "CG", degree)
    z, (v, w), (x,) = Function(Z), TestFunctions(Z), SpatialCoordinate(mesh)
    a, b = split(z)
    F = (Dt(a, 2) * v + a.dx(0) * v.dx(0)) * dx(left) + (Dt(b, 2) * w + b.dx(0) * w.dx(0)) * dx(right)
    k = optimize.brentq(lambda k: k * np.tan(k / 2) - 20, 0.1, 3.1)
    problem = dwr.Problem(F + 10 * (a - b) * (v - w) * joint, z, initial=(cos(k * x), -cos(k * (1 - x))))
    return Case(problem, dwr.Goal(final=a * dx(left)), [0, 2], np.sin(k / 2) / k * np.cos(2 * k), smooth=True)


def thin_film(degree: int) -> Case:
    """A solute passes a membrane into a liquid that consumes it within a thousandth of its depth."""
    mesh = halved(UnitSquareMesh(2, 2, quadrilateral=True))
    gas, liquid, membrane = halves(mesh)
    Z = FunctionSpace(gas, "CG", degree) * FunctionSpace(liquid, "CG", degree)
    z, (v, w) = Function(Z), TestFunctions(Z)
    a, b = split(z)
    F = dot(grad(a), grad(v)) * dx(gas) + (1e-3 * dot(grad(b), grad(w)) + 1e3 * b * w) * dx(liquid)
    problem = dwr.Problem(F + 4 * (a - 2 * b) * (v - w) * membrane, z, DirichletBC(Z.sub(0), 1, 1))
    return Case(problem, dwr.BoundaryFlux(1, (-1, 0)), None, 1 / (0.5 + 0.25 + 2))


def _on_a_wall(degree: int) -> tuple[Any, ...]:
    """A field g on the wall y = 0, with its space, test function, measure and x; and the form of a bulk beside it."""
    mesh = UnitSquareMesh(2, 2)
    wall = Submesh(mesh, 1, 3)
    Z = FunctionSpace(mesh, "CG", degree) * FunctionSpace(wall, "CG", degree)
    z, (v, w) = Function(Z), TestFunctions(Z)
    c, g = split(z)
    both = Measure("dx", wall, intersect_measures=[Measure("ds", mesh)])
    F = (dot(grad(c), grad(v)) + c * v) * dx(mesh) - g * v * both
    return z, g, Z.sub(1), w, dx(wall), SpatialCoordinate(wall)[0], F


def plugged_fracture(degree: int) -> Case:
    """A thousandth of its length holds nine tenths of its resistance."""
    z, g, G, w, along, x, F = _on_a_wall(degree)
    F += conditional(abs(x - 0.3) < 5e-4, 1e-4, 1) * dot(grad(g), grad(w)) * along
    problem = dwr.Problem(F, z, [DirichletBC(G, 1, 1), DirichletBC(G, 0, 2)])
    return Case(problem, dwr.BoundaryFlux(2, (0, 1)), None, 1 / 10.999)


def spike_on_a_film(degree: int) -> Case:
    """A point source makes a peak that is a thousandth wide."""
    z, g, _, w, along, x, F = _on_a_wall(degree)
    F += (1e-6 * dot(grad(g), grad(w)) + (g - 1 - x - 2e-3 * dwr.delta((0.3, 0))) * w) * along
    return Case(dwr.Problem(F, z), dwr.Maximum(g), None, 2.3)


def ripples_on_a_film(degree: int) -> Case:
    """A faint short wave grows e¹⁰ times."""
    z, g, _, w, along, x, F = _on_a_wall(degree)
    F += (1e-3 * dot(grad(g), grad(w)) + (Dt(g) - (10 + 0.576 * pi**2) * g) * w) * along
    problem = dwr.Problem(F, z, initial=(0, 1e-4 * cos(24 * pi * x)))
    return Case(problem, dwr.Goal(final=(1 + g**2) * along), [0, 1], 1 + 0.5e-8 * np.exp(20), room=3)


def slug_in_a_fracture(degree: int) -> Case:
    """A unit mass is released at a point, and carried on."""
    z, g, G, w, along, x, F = _on_a_wall(degree)
    F += ((Dt(g) + g.dx(0)) * w + 0.01 * dot(grad(g), grad(w))) * along
    problem = dwr.Problem(F, z, DirichletBC(G, 0, 1), initial=(0, dwr.delta((0.3, 0))))
    return Case(problem, dwr.PointValue((0.6, 0), of=g), [0, 0.3], 1 / np.sqrt(0.012 * np.pi))


def pulse_on_a_film(degree: int) -> Case:
    """A pulse of a five hundredth is carried past a point, while the bulk stores nothing.

    No grid within the study's limits holds it, so only the tests run it.
    """
    z, g, G, w, along, x, F = _on_a_wall(degree)
    F += ((Dt(g) + g.dx(0)) * w + 1e-6 * dot(grad(g), grad(w))) * along
    problem = dwr.Problem(F, z, DirichletBC(G, 1, 1), initial=(0, 1 + exp(-(((x - 0.2) / 0.002) ** 2))))
    return Case(problem, dwr.PointValue((0.7, 0), of=g), [0, 0.5], 1 + 1 / np.sqrt(1.5))


PLAIN = (
    contact_resistance,
    two_rods,
    conjugate_heat,
    beavers_joseph,
    fracture_network,
    matrix_diffusion,
    cell_membrane,
    stirred_tank,
    fault_plane,
    glued_strings,
    thin_film,
)
HIDDEN = plugged_fracture, spike_on_a_film, ripples_on_a_film, slug_in_a_fracture
CASES = *PLAIN, *HIDDEN
