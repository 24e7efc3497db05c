"""Layers that only stretched cells can resolve. None of them shows in the data."""

from typing import Any

import numpy as np
from firedrake import *

import firedrake_dwr as dwr

from .case import Case, scalar

STEADY = [0, 1e12]


def _eriksson_johnson(
    degree: int, diffusion: float, dim: int, supg: float | str, comm: Any = COMM_WORLD
) -> tuple[dwr.Transport, np.ndarray]:
    """With the rates of u ∝ exp(slow (x − 1)) − exp(fast (x − 1))."""
    mesh = (
        UnitSquareMesh(4, 4, quadrilateral=True, comm=comm)
        if dim == 2
        else UnitCubeMesh(4, 4, 4, hexahedral=True, comm=comm)
    )
    V, _, _, _, *across = scalar(mesh, degree)
    inflow = sin(pi * across[0]) * (sin(pi * across[1]) if dim == 3 else 1)
    bcs = [DirichletBC(V, inflow, 1), DirichletBC(V, 0, tuple(range(2, 2 * dim + 1)))]
    root = np.sqrt(1 + (dim - 1) * (2 * np.pi * diffusion) ** 2)
    rates = np.array([-2 * (dim - 1) * np.pi**2 * diffusion / (1 + root), (1 + root) / (2 * diffusion)])
    return dwr.Transport(V, (1, 0, 0)[:dim], diffusion, supg=supg, bcs=bcs), rates


def layer_dissipation(
    degree: int, diffusion: float = 1e-4, dim: int = 2, supg: float | str = "auto", comm: Any = COMM_WORLD
) -> Case:
    """Eriksson and Johnson's outflow layer, which holds nearly all of ε∫uₓ²."""
    problem, rates = _eriksson_johnson(degree, diffusion, dim, supg, comm)
    slopes, sums = rates * [1, -1] / (np.exp(-rates) @ [1, -1]), rates[:, None] + rates
    true = diffusion * slopes @ (-np.expm1(-sums) / sums) @ slopes / 2 ** (dim - 1)
    return Case(problem, dwr.Goal(final=Constant(diffusion) * problem.u.dx(0) ** 2 * dx), STEADY, true)


def wall_flux(degree: int, diffusion: float = 1e-6) -> Case:
    """What diffuses into the wall behind that layer."""
    problem, rates = _eriksson_johnson(degree, diffusion, 2, "auto")
    true = 2 / np.pi * diffusion * (rates @ [-1, 1]) / (np.exp(-rates) @ [1, -1])
    return Case(problem, dwr.Goal(final=-Constant(diffusion) * problem.u.dx(0) * ds(2)), STEADY, true)


def quenched_square(degree: int) -> Case:
    """The heat that enters a skin of a thousandth of the width, on all four sides."""
    V, _, _, _, _ = scalar(UnitSquareMesh(2, 2, quadrilateral=True), degree)
    problem = dwr.Transport(V, diffusion=1e-6, bcs=DirichletBC(V, 1, "on_boundary"))
    return Case(problem, dwr.Goal(final=problem.u * dx), [0, 1], 1 - (1 - 4e-3 / np.sqrt(np.pi)) ** 2)


def mixing_layer(degree: int) -> Case:
    """Two streams that meet on no line of the mesh, and diffuse only sideways. The profile is an error function."""
    V, _, _, _, y = scalar(UnitSquareMesh(2, 2, quadrilateral=True), degree)
    inlet = DirichletBC(V, conditional(y < 0.4, 1.0, 0.0), 1)
    problem = dwr.Transport(V, (1, 0), Constant(np.diag([0, 1e-5])), supg="auto", bcs=inlet)
    return Case(problem, dwr.Goal(final=problem.u * (1 - problem.u) * ds(2)), STEADY, np.sqrt(2e-5 / np.pi))


CASES = layer_dissipation, wall_flux, quenched_square, mixing_layer
