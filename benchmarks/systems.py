"""Nonlinear systems in 2D, in the interface that every release has. `systems.py NAME CELLS RUNS` times one loop."""

import sys
from logging import ERROR, getLogger
from time import perf_counter

import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t


def gray_scott(cells: int) -> tuple:
    mesh = SquareMesh(cells, cells, 2.5, quadrilateral=True)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    (a, b), (p, q) = split(whole := Function(V * V)), TestFunctions(V * V)
    F = ((Dt(a) + a * b**2 - 0.024 * (1 - a)) * p + 8e-5 * dot(grad(a), grad(p))) * dx
    F += ((Dt(b) - a * b**2 + 0.084 * b) * q + 4e-5 * dot(grad(b), grad(q))) * dx
    seed = conditional(
        And(abs(x - 1.25) <= 0.25, abs(y - 1.25) <= 0.25), (sin(4 * pi * x) * sin(4 * pi * y)) ** 2 / 4, 0
    )
    return dwr.Problem(F, whole, initial=(1 - 2 * seed, seed)), dwr.Goal(final=a * b**2 * dx), np.linspace(0, 50, 6)


def taylor_green(cells: int) -> tuple:
    mesh = UnitSquareMesh(cells, cells)
    W, (x, y) = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    (u, p), (v, q) = split(whole := Function(W)), TestFunctions(W)
    exact = exp(-0.02 * pi**2 * t) * as_vector([-cos(pi * x) * sin(pi * y), sin(pi * x) * cos(pi * y)])
    F = (inner(Dt(u) + dot(grad(u), u), v) + 0.01 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    constants = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    problem = dwr.Problem(F, whole, DirichletBC(W.sub(0), exact, "on_boundary"), (exact, 0), nullspace=constants)
    return problem, dwr.Goal(final=inner(u, u) * dx), np.linspace(0, 1, 5)


if __name__ == "__main__":
    getLogger("firedrake_dwr").setLevel(ERROR)
    PETSc.Options()["options_left"] = False
    maker, cells, runs = globals()[sys.argv[1]], int(sys.argv[2]), int(sys.argv[3])
    for size in [4] * (runs - 1) + [cells]:
        start = perf_counter()
        result = dwr.solve(*maker(size))
    print(perf_counter() - start, result.history[0].dofs)
