"""Terzaghi's consolidation: the quasi-static Biot system as a plain Problem on a mixed space.

A saturated column is loaded at t = 0 and drains at the top. The goal is its settlement, which a series gives.
Try next: --tolerance 1e-6 --time-degree 2.
"""

import common
import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import Dt

SIDES, BOTTOM, TOP = (1, 2), 3, 4
WIDTH, END = 0.5, 0.1
SHEAR, LAME, COUPLING, STORAGE, PERMEABILITY, LOAD = 1.0, 1.0, 0.9, 0.1, 0.5, 1.0
STIFFNESS = LAME + 2 * SHEAR
CAPACITY = STORAGE + COUPLING**2 / STIFFNESS
UNDRAINED_PRESSURE = COUPLING * LOAD / STIFFNESS / CAPACITY


def biot(degree: int = 1) -> tuple[dwr.Problem, dwr.Goal]:
    mesh = RectangleMesh(2, 4, WIDTH, 1, quadrilateral=True)
    W = VectorFunctionSpace(mesh, "CG", degree + 1) * FunctionSpace(mesh, "CG", degree)
    state = Function(W)
    (u, p), (w, q) = split(state), TestFunctions(W)
    stress = 2 * SHEAR * sym(grad(u)) + (LAME * div(u) - COUPLING * p) * Identity(2)
    F = inner(stress, grad(w)) * dx + LOAD * w[1] * ds(TOP)
    F += (Dt(STORAGE * p + COUPLING * div(u)) * q + PERMEABILITY * inner(grad(p), grad(q))) * dx
    bcs = [DirichletBC(W.sub(0).sub(0), 0, SIDES), DirichletBC(W.sub(0), 0, BOTTOM), DirichletBC(W.sub(1), 0, TOP)]
    return dwr.Problem(F, state, bcs, initial=0), dwr.Goal(final=-u[1] / WIDTH * ds(TOP), name="settlement")


def series(height: float) -> tuple[float, float]:
    """Terzaghi's settlement, and the pressure at a height, at the last time."""
    modes = np.pi * (np.arange(50) + 0.5)
    amplitudes = 2 * UNDRAINED_PRESSURE / modes * np.exp(-(modes**2) * PERMEABILITY / CAPACITY * END)
    return (LOAD - COUPLING * amplitudes @ (1 / modes)) / STIFFNESS, amplitudes @ np.sin(modes * (1 - height))


if __name__ == "__main__":
    args = common.parser(__doc__, "terzaghi", tolerance=2e-5).parse_args()
    result = dwr.solve(*biot(args.degree), [0, END / 2, END], **common.settings(args, "Terzaghi's consolidation"))
    PETSc.Sys.Print(f"Settlement {result.value:.6f}; the series gives {series(0)[0]:.6f}")
    common.picture(result, [END / 10, END / 3, END], args, component=2)
