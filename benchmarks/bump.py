"""The moving bump, u₁ of the paper's (5.1) under the heat equation, for this library and for Irksome."""

from time import perf_counter

import irksome
import numpy as np
from cone import bump
from firedrake import *
from irksome.scheme import DiscontinuousGalerkinScheme
from ufl.algorithms import expand_derivatives

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

FROZEN = {"snes_type": "ksponly", "snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
FROZEN |= {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
NARROW = 5000
NARROW_TOLERANCE = 0.01 * np.sqrt(np.pi / NARROW)
"""1% of the bump's L2(L2) norm"""


def bump_problem(
    cells: int, degree: int, sharpness: float = 50, interpolate: bool = False
) -> tuple[dwr.Problem, dwr.L2Error]:
    mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
    V, exact = FunctionSpace(mesh, "CG", degree), bump(mesh, Constant(sharpness))
    u, v = Function(V), TestFunction(V)
    F = (Dt(u) * v + inner(grad(u), grad(v)) - (Dt(exact) - div(grad(exact))) * v) * dx
    initial = Function(V).interpolate(exact) if interpolate else exact
    return dwr.Problem(F, u, DirichletBC(V, exact, "on_boundary"), initial), dwr.L2Error(exact)


def irksome_run(
    cells: int, degrees: tuple[int, int], steps: int, quadrature: tuple[int, int], sharpness: float = 50, taken: int = 0
) -> tuple[float, float]:
    """The seconds from building the stepper to the last step, with the Jacobian frozen, and ∫u there.

    With `taken`, only so many of the steps are made, and the time of the rest is extrapolated from all but the first.
    """
    mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
    V, time = FunctionSpace(mesh, "CG", degrees[0]), Constant(0.0)
    exact = bump(mesh, Constant(sharpness))
    source = replace(expand_derivatives(Dt(exact) - div(grad(exact))), {t: time})
    exact = replace(exact, {t: time})
    u, v = Function(V).interpolate(exact), TestFunction(V)
    F = (irksome.Dt(u) * v + inner(grad(u), grad(v)) - source * v) * dx(degree=2 * quadrature[0] - 1)
    bc, start = DirichletBC(V, exact, "on_boundary"), perf_counter()
    scheme = DiscontinuousGalerkinScheme(degrees[1], quadrature_degree=2 * quadrature[1] - 1)
    stepper = irksome.TimeStepper(F, scheme, time, Constant(1 / steps), u, bcs=bc, solver_parameters=FROZEN)
    clock = []
    for step in range(taken or steps):
        stepper.advance()
        time.assign((step + 1) / steps)
        clock.append(perf_counter() - start)
    return clock[-1] + (steps - len(clock)) * np.diff(clock).mean(), assemble(u * dx)
