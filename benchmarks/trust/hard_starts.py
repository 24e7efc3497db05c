"""Nonlinear problems from the start that a newcomer would give. The methods after Newton's were made on these."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import Dt

from .case import Case, integral, scalar


def pellet(degree: int, rate: Callable[[Any], Any], area: float, **more: Any) -> Case:
    """c'' = rate(c), with c = 1 at the surface and none left at the centre. `area` is ∫ rate dc from 0 to 1."""
    V, c, v, _ = scalar(UnitIntervalMesh(4), degree)
    problem = dwr.Problem((c.dx(0) * v.dx(0) + rate(c) * v) * dx, c, DirichletBC(V, 1, 2), **more)
    return Case(problem, dwr.Goal(rate(c) * dx), None, np.sqrt(2 * area))


def reactor(degree: int, rates: Callable[[Any], Sequence], initial: tuple) -> tuple[dwr.Problem, Any]:
    """A well-mixed one, and its concentrations."""
    V = VectorFunctionSpace(UnitIntervalMesh(2), "CG", degree, dim=len(initial))
    c = Function(V)
    return dwr.Problem(dot(Dt(c) - as_vector(rates(c)), TestFunction(V)) * dx, c, initial=initial), c


def saturating_uptake(degree: int) -> Case:
    """Michaelis and Menten's law, whose pole lies just below zero."""
    return pellet(degree, lambda c: 20 * c / (1e-4 + c), 20 * (1 - 1e-4 * np.log1p(1e4)), initial=1)


def half_order(degree: int) -> Case:
    """A dead core, with nothing to guard the root."""
    return pellet(degree, lambda c: 50 * sqrt(c), 100 / 3, initial=1)


def competing_reactions(degree: int) -> Case:
    """One of the first order and one of the second are over in a picosecond. Long steps give all to the first."""
    problem, c = reactor(degree, lambda c: [-1e12 * (c[0] + 2 * c[0] ** 2), 1e12 * c[0]], (1, 0))
    return Case(problem, dwr.Goal(final=c[1] * dx), [0, 1], np.log(3) / 2)


def rain_on_a_water_table(degree: int) -> Case:
    """Richards's equation in Gardner's soil, from the hydrostatic state."""
    V, head, v, z = scalar(IntervalMesh(5, 5), degree)
    F = exp(4 * head) * (head.dx(0) + 1) * v.dx(0) * dx - 0.1 * v * ds(2)
    true = integral(lambda z: np.log(0.1 + 0.9 * np.exp(-4 * z)) / 4, 0, 5)
    return Case(dwr.Problem(F, head, DirichletBC(V, 0, 1), initial=-z), dwr.Goal(head * dx), None, true)


def elastica(degree: int) -> Case:
    """A cantilever under an end load of 10 EI/L². Its deflection is from K. Mattiasson (1981)."""
    V, angle, v, _ = scalar(UnitIntervalMesh(4), degree)
    problem = dwr.Problem((angle.dx(0) * v.dx(0) - 10 * cos(angle) * v) * dx, angle, DirichletBC(V, 0, 1))
    return Case(problem, dwr.Goal(sin(angle) * dx), None, 0.81061)


def heated_cavity(degree: int, rayleigh: float = 1e5, nusselt: float = 4.52164) -> Case:
    """Air between a hot and a cold wall, from rest. The Nusselt number is from M. Hortmann et al. (1990)."""
    mesh = UnitSquareMesh(8, 8, quadrilateral=True)
    higher = FunctionSpace(mesh, "CG", degree + 1)
    W = VectorFunctionSpace(mesh, "CG", degree + 1) * FunctionSpace(mesh, "CG", degree) * higher
    state = Function(W)
    u, p, T = split(state)
    v, q, s = TestFunctions(W)
    momentum = 0.71 * (inner(grad(u), grad(v)) - rayleigh * T * v[1]) + dot(grad(u) * u, v) - p * div(v)
    heat = dot(grad(T), grad(s)) + dot(u, grad(T)) * s
    bcs = [DirichletBC(W.sub(0), 0, "on_boundary"), DirichletBC(W.sub(2), 0.5, 1), DirichletBC(W.sub(2), -0.5, 2)]
    constants = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm), W.sub(2)])
    at_rest = (0, 0), 0, 0.5 - SpatialCoordinate(mesh)[0]
    problem = dwr.Problem((momentum - q * div(u) + heat) * dx, state, bcs, at_rest, nullspace=constants)
    return Case(problem, dwr.BoundaryFlux(2, weight=((0, 0), 0, 1)), None, nusselt)


CASES = saturating_uptake, half_order, competing_reactions, rain_on_a_water_table, elastica, heated_cavity
