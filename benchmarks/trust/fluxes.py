"""Goals that are fluxes through Dirichlet boundaries."""

import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import t

from . import pitfalls
from .case import Case, scalar


def one_of_four_walls(degree: int, cells: int = 2) -> Case:
    """Heat passes through the neighbouring walls too, also at the corners."""
    V, _, _, x, y = scalar(UnitSquareMesh(cells, cells), degree)
    exact = exp(x + y / 2 + 1.25 * t)
    problem = dwr.Transport(V, diffusion=1, bcs=DirichletBC(V, exact, "on_boundary"), initial=exact)
    return Case(problem, dwr.BoundaryFlux(1), [0, 0.5], 2 * np.expm1(0.5) * np.exp(0.625), smooth=True)


def heat_in_a_window(degree: int) -> Case:
    """What a cold rod takes up from a hot inlet, for a time that ends inside a slab."""
    rod = pitfalls.rod(degree, 1, 0, inlet=1)
    true = -pitfalls.heat_from_inlet(np.array(0.3))
    return Case(rod.problem, dwr.BoundaryFlux(1, window=(0, 0.3)), rod.times, true)


def convection_roll(degree: int) -> Case:
    """The Nusselt number of Blankenbach et al.'s case 1a, as ASPECT's benchmark files give it."""
    mesh = UnitSquareMesh(4, 4, quadrilateral=True)
    linear, (x, y) = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)
    W = VectorFunctionSpace(mesh, "CG", degree + 1) * linear * FunctionSpace(mesh, "CG", degree + 1)
    whole = Function(W)
    (v, p, T), (w, q, S) = split(whole), TestFunctions(W)
    F = (inner(2 * sym(grad(v)), grad(w)) - p * div(w) - q * div(v) - 1e4 * T * w[1]) * dx
    F += (dot(v, grad(T)) * S + dot(grad(T), grad(S))) * dx
    bcs = [DirichletBC(W.sub(0).sub(0), 0, (1, 2)), DirichletBC(W.sub(0).sub(1), 0, (3, 4))]
    bcs += [DirichletBC(W.sub(2), 1, 3), DirichletBC(W.sub(2), 0, 4)]
    roll = 60 * as_vector([-sin(pi * x) * cos(pi * y), cos(pi * x) * sin(pi * y)])
    guess = roll, 0, 0.5 + (0.5 - y) ** 3 * 4 + 0.25 * cos(pi * x) * sin(pi * y)
    constants = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm), W.sub(2)])
    problem = dwr.Problem(F, whole, bcs, guess, nullspace=constants)
    return Case(problem, dwr.BoundaryFlux(4, ((0, 0), 0, 1)), None, 4.884409, smooth=True)


CASES = one_of_four_walls, heat_in_a_window, convection_roll
