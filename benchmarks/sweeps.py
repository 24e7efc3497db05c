"""Ten nearby values of a parameter, each started from the last result, against ten fresh runs."""

from collections.abc import Callable

import numpy as np
from firedrake import *

import firedrake_dwr as dwr

from .clock import measured, show
from .trust.case import Case, scalar
from .trust.hard_starts import heated_cavity


def bratu(factor: float) -> Case:
    V, u, v, *_ = scalar(UnitSquareMesh(4, 4), 1)
    F = (dot(grad(u), grad(v)) - Constant(6 * factor) * exp(u) * v) * dx
    return Case(dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary")), dwr.Goal(u * dx), None, np.nan)


def hill(factor: float) -> Case:
    """A linear problem in time."""
    V, _, _, x, y = scalar(UnitSquareMesh(4, 4, quadrilateral=True), 1)
    start = exp(-50 * ((x - 0.3) ** 2 + (y - 0.5) ** 2))
    problem = dwr.Transport(V, (1, 0), Constant(1e-3 * factor), supg="auto", bcs=DirichletBC(V, 0, 1), initial=start)
    return Case(problem, dwr.Goal(final=problem.u**2 * dx), [0, 0.4], np.nan)


def compare(name: str, maker: Callable[[float], Case], tolerance: float) -> None:
    def runs(chained: bool, count: int = 10) -> None:
        result = None
        for factor in np.linspace(1, 1.09, 10)[:count]:
            case = maker(factor)
            start = result if chained else None
            result = dwr.solve(
                case.problem, case.goal, case.times, relative_tolerance=tolerance, adapt_degrees=True, start=start
            )
            assert result.converged

    runs(True, 2)  # So that the kernels are cached.
    fresh, _ = measured(lambda: runs(False), 1)
    show(f"A sweep, {name}", measured(lambda: runs(True), 1)[0], fresh, "ten fresh runs", "0.5")


def sweeps() -> None:
    compare("Bratu's problem", bratu, 1e-5)
    compare("a drifting hill", hill, 1e-3)
    compare("the heated cavity", lambda factor: heated_cavity(1, Constant(1e5 * factor)), 1e-2)
