"""Meshes of the size that users bring, beside "the study": what a careful Firedrake user would do by hand.

Each measurement runs in a process of its own, so that its peak memory is its own.
"""

import numpy as np
from firedrake import *

import firedrake_dwr as dwr

TOLERANCE = 0.01
PUFF_VARIANCE = 0.01
SMALL = 4
"""Cells a side of the mesh on which kernels are compiled before the clock starts."""


def box(dim: int, cells: int) -> MeshGeometry:
    return UnitSquareMesh(cells, cells) if dim == 2 else UnitCubeMesh(cells, cells, cells)


def data(mesh: MeshGeometry) -> tuple:
    """The conductivity, which jumps at x = ½, and the source."""
    x = SpatialCoordinate(mesh)
    return Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x[0] < 0.5, 10, 1)), exp(-20 * dot(x, x))


def study(mesh: MeshGeometry) -> float:
    """P1 by CG and GAMG, then P2 and P3, each from the last, matrix-free with P1 as the coarse level."""
    k, source = data(mesh)
    multigrid = {"ksp_type": "cg", "ksp_rtol": 1e-6, "pc_type": "gamg"}
    two_levels = multigrid | {
        "mat_type": "matfree",
        "pc_type": "python",
        "pc_python_type": "firedrake.P1PC",
        "pmg_mg_levels": {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi"},
        "pmg_mg_coarse": {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "gamg"},
    }
    last = Constant(0)
    for degree in 1, 2, 3:
        V = FunctionSpace(mesh, "CG", degree)
        u = Function(V).interpolate(last)
        v = TestFunction(V)
        F = k * inner(grad(u), grad(v)) * dx - source * v * dx
        parameters = {"snes_type": "ksponly"} | (multigrid if degree == 1 else two_levels)
        solve(F == 0, u, bcs=DirichletBC(V, 0, 2), solver_parameters=parameters)
        last = u
    return assemble(last * dx)


def problem_on(mesh: MeshGeometry, kind: str, in_time: bool) -> dwr.Problem:
    """The study's problem; or with SUPG at a Péclet number of 1e4; or with a conductivity that doubles with u."""
    k, source = data(mesh)
    V = FunctionSpace(mesh, "CG", 1)
    if kind == "supg":
        velocity = (1, 0.5, 0.25)[: mesh.geometric_dimension]
        inflow = DirichletBC(V, 0, (1, 3, 5)[: mesh.geometric_dimension])
        return dwr.Transport(V, velocity, 1e-4, source=source, supg="auto", bcs=inflow)
    u = Function(V)
    v = TestFunction(V)
    if kind == "nonlinear":
        k = k * (1 + (u / (0.02 if mesh.geometric_dimension == 2 else 0.004)) ** 2)
    F = k * inner(grad(u), grad(v)) * dx - source * v * dx
    if in_time:
        F += dwr.Dt(u) * v * dx
    return dwr.Problem(F, u, DirichletBC(V, 0, 2))


def ours(mesh: MeshGeometry, kind: str, in_time: bool) -> dwr.Result:
    problem = problem_on(mesh, kind, in_time)
    goal = dwr.Goal(final=problem.u * dx)
    times = np.linspace(0, 0.5, 5) if in_time else None
    return dwr.solve(problem, goal, times, relative_tolerance=TOLERANCE, adapt_degrees=True)


def puff(cells: int, degree: int = 1) -> tuple[dwr.Problem, dwr.Goal, float]:
    """A Gaussian that is carried through a box, and what a Gaussian window sees of it at t = 1; with the true value."""
    mesh = BoxMesh(2 * cells, cells, cells, 2, 1, 1)
    x = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", degree)
    diffusion = 1e-3

    def gaussian(centre: tuple, variance: object) -> object:
        return exp(-sum((x[axis] - centre[axis]) ** 2 for axis in range(3)) / (2 * variance))

    variance = PUFF_VARIANCE + 2 * diffusion * dwr.t
    exact = (PUFF_VARIANCE / variance) ** 1.5 * gaussian((0.5 + dwr.t, 0.5, 0.5), variance)
    problem = dwr.Transport(V, (1, 0, 0), diffusion, supg="auto", bcs=DirichletBC(V, 0, 1), initial=exact)
    goal = dwr.Goal(final=gaussian((1.5, 0.5, 0.5), PUFF_VARIANCE) * problem.u * dx)
    return problem, goal, (np.pi * PUFF_VARIANCE**2 / (PUFF_VARIANCE + diffusion)) ** 1.5
