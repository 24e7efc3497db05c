"""More such problems, written once the methods after Newton's were fixed."""

import numpy as np
from firedrake import *
from scipy.integrate import solve_bvp, solve_ivp

import firedrake_dwr as dwr

from .case import Case, integral, pair, scalar
from .hard_starts import pellet, reactor


def hot_pellet(degree: int) -> Case:
    """Weisz and Hicks's exothermic reaction, from the default guess."""

    def heating(c: object) -> object:
        return 8 * (1 - c) / (1.4 - 0.4 * c)

    return pellet(degree, lambda c: 4 * c * exp(heating(c)), integral(lambda c: 4 * c * np.exp(heating(c)), 0, 1))


def enzyme(degree: int) -> Case:
    """Substrate, complex and product. The binding is a billion times faster than the turnover."""

    def rates(c: object) -> list:
        binding = 1e9 * (c[0] * (0.5 - c[1]) - 0.2 * c[1])
        return [-binding, binding - c[1], c[1]]

    def bound(total: float) -> float:
        return (0.7 + total - np.sqrt((0.7 + total) ** 2 - 2 * total)) / 2

    problem, c = reactor(degree, rates, (1, 0, 0))
    left = solve_ivp(lambda _, total: -bound(total), (0, 3), [1.0], rtol=1e-11, atol=1e-13).y[0, -1]
    return Case(problem, dwr.Goal(final=c[2] * dx), [0, 3], 1 - left)


def loam_under_rain(degree: int) -> Case:
    """Van Genuchten and Mualem's soil, in metres, from the hydrostatic state."""

    def conductivity(head: object) -> object:
        emptied = abs(3.6 * head) ** 1.56 / (1 + abs(3.6 * head) ** 1.56)
        return (1 - emptied) ** 0.18 * (1 - emptied**0.36) ** 2

    V, head, v, z = scalar(IntervalMesh(6, 3), degree)
    F = conductivity(head) * (head.dx(0) + 1) * v.dx(0) * dx - 0.02 * v * ds(2)
    profile = solve_ivp(lambda _, y: [0.02 / conductivity(y[0]) - 1, y[0]], (0, 3), [0, 0], rtol=1e-10, atol=1e-12)
    return Case(dwr.Problem(F, head, DirichletBC(V, 0, 1), initial=-z), dwr.Goal(head * dx), None, profile.y[1, -1])


def mound_between_drains(degree: int) -> Case:
    """Dupuit's water table between two empty drains, from the default guess, at which nothing flows."""
    V, depth, v, _ = scalar(IntervalMesh(4, 100), degree)
    problem = dwr.Problem((5 * depth * depth.dx(0) * v.dx(0) - 0.002 * v) * dx, depth, DirichletBC(V, 0, (1, 2)))
    return Case(problem, dwr.Goal(depth * dx), None, np.sqrt(0.002 / 5) * np.pi * 100**2 / 8)


def plume_along_a_wall(degree: int) -> Case:
    """Cheng and Minkowycz's free convection in a porous medium: f' = θ and θ'' + fθ'/2 = 0, from the default guess."""
    W, state, (f, theta), (g, s), _ = pair(IntervalMesh(4, 20), degree)
    F = ((f.dx(0) - theta) * g.dx(0) + theta.dx(0) * s.dx(0) - f * theta.dx(0) * s / 2) * dx
    bcs = [DirichletBC(W.sub(0), 0, 1), DirichletBC(W.sub(1), 1, 1), DirichletBC(W.sub(1), 0, 2)]
    x = np.linspace(0, 20, 200)
    profile = solve_bvp(
        lambda _, y: [y[1], y[2], -y[0] * y[2] / 2],
        lambda wall, far: [wall[0], wall[1] - 1, far[1]],
        x,
        [1 - np.exp(-x), np.exp(-x), -np.exp(-x)],
        tol=1e-8,
    )
    return Case(dwr.Problem(F, state, bcs), dwr.Goal(theta * dx), None, profile.y[0, -1])


def bent_block(degree: int) -> Case:
    """A neo-Hookean block, whose sides are moved onto a sector of two radians. The default guess inverts cells."""
    mesh = UnitSquareMesh(4, 4, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    V = VectorFunctionSpace(mesh, "CG", degree)
    u = Function(V)

    def stress(displacement: object) -> object:
        F = Identity(2) + grad(displacement)
        return F + (2 * ln(det(F)) - 1) * inv(F).T

    exact = sqrt(0.2 + x) * as_vector([cos(2 * y), sin(2 * y)]) - as_vector([x, y])
    v = TestFunction(V)
    F = (inner(stress(u), grad(v)) + dot(div(stress(exact)), v)) * dx
    true = (1.2**1.5 - 0.2**1.5) * np.sin(2) / 3 - 0.5
    return Case(dwr.Problem(F, u, DirichletBC(V, exact, "on_boundary")), dwr.Goal(u[0] * dx), None, true)


CASES = hot_pellet, enzyme, loam_under_rain, mound_between_drains, plume_along_a_wall, bent_block
