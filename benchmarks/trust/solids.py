"""Problems in 3D. Those that take a mesh also hold in 2D."""

from math import prod

import numpy as np
from firedrake import *

import firedrake_dwr as dwr
from firedrake_dwr import Dt, t

from .case import Case, integral, scalar


def odd_modes(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """For the sine series of 1 on the unit cube: what each mode adds to its integral, and the mode's eigenvalue."""
    waves = np.meshgrid(*[np.pi * np.arange(1, 300, 2)] * dim, sparse=True)
    return prod(8 / wave**2 for wave in waves), sum(wave**2 for wave in waves)


def torsion(mesh: MeshGeometry, degree: int) -> Case:
    """−Δu = 1."""
    V, u, v, *x = scalar(mesh, degree)
    shares, eigenvalues = odd_modes(len(x))
    problem = dwr.Problem((inner(grad(u), grad(v)) - v) * dx, u, DirichletBC(V, 0, "on_boundary"))
    return Case(problem, dwr.Goal(u * dx), None, float(np.sum(shares / eigenvalues)))


def crack(mesh: MeshGeometry, degree: int) -> Case:
    """The harmonic √r cos(θ/2) about the point, or the edge, x = 0.4 on the side y = 0."""
    V, u, v, x, y, *_ = scalar(mesh, degree)
    exact = sqrt(max_value(sqrt((x - 0.4) ** 2 + y**2) + x - 0.4, 0) / 2)
    problem = dwr.Problem(inner(grad(u), grad(v)) * dx, u, DirichletBC(V, exact, (1, 2, 3, 4)))
    true = integral(lambda x: (2 / 3 * ((x + 1j) ** 1.5 - complex(x) ** 1.5)).imag, -0.4, 0, 0.6)
    return Case(problem, dwr.Goal(u * dx), None, true)


def kirchhoff(mesh: MeshGeometry, degree: int) -> Case:
    """k = 1 + u, so that u + u²/2 solves a Poisson problem, here by a product of sines."""
    V, u, v, *x = scalar(mesh, degree)
    source = 4 * len(x) * pi**2 * prod(sin(pi * entry) for entry in x)
    F = ((1 + u) * inner(grad(u), grad(v)) - source * v) * dx
    points, weights = np.polynomial.legendre.leggauss(60)
    sines = prod(np.meshgrid(*[np.cos(np.pi * points / 2)] * len(x), sparse=True))
    true = np.sum((np.sqrt(1 + 8 * sines) - 1) * prod(np.meshgrid(*[weights / 2] * len(x), sparse=True)))
    return Case(dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary")), dwr.Goal(u * dx), None, float(true), smooth=True)


def warming(mesh: MeshGeometry, degree: int) -> Case:
    """∂ₜu − Δu = 1 from rest."""
    V, u, v, *x = scalar(mesh, degree)
    shares, eigenvalues = odd_modes(len(x))
    problem = dwr.Problem((Dt(u) * v + inner(grad(u), grad(v)) - v) * dx, u, DirichletBC(V, 0, "on_boundary"))
    true = np.sum(shares / eigenvalues * -np.expm1(-0.05 * eigenvalues))
    return Case(problem, dwr.Goal(final=u * dx), [0, 0.05], float(true))


def carried_wave(mesh: MeshGeometry, degree: int) -> Case:
    """With SUPG at a Péclet number of 1,000, a plane wave crosses the domain at a slant."""
    V, _, _, *x = scalar(mesh, degree)
    velocity = np.array([1, 0.5, 0.25][: len(x)])
    wave = np.array([3.0, 2.0, 1.0][: len(x)])
    rate = 1j * wave @ velocity + 1e-3 * wave @ wave
    exact = exp(-rate.real * t) * cos(dot(as_vector(wave), as_vector(x)) - rate.imag * t)
    problem = dwr.Transport(
        V, tuple(velocity), 1e-3, supg="auto", bcs=DirichletBC(V, exact, "on_boundary"), initial=exact
    )
    true = np.exp(-0.5 * rate) * np.prod(np.expm1(1j * wave) / (1j * wave))
    return Case(problem, dwr.Goal(final=problem.u * dx), [0, 0.5], float(true.real), smooth=True)


def far_wall(mesh: MeshGeometry, degree: int) -> Case:
    """The heat that leaves by the side x = 0, when the opposite one is held at a product of sines."""
    V, u, v, x, *others = scalar(mesh, degree)
    decay = np.pi * np.sqrt(len(others))
    exact = sinh(decay * x) / np.sinh(decay) * prod(sin(pi * entry) for entry in others)
    problem = dwr.Problem(inner(grad(u), grad(v)) * dx, u, DirichletBC(V, exact, "on_boundary"))
    weight = prod(sin(pi * entry) for entry in others)
    return Case(problem, dwr.BoundaryFlux(1, weight=weight), None, decay / np.sinh(decay) / 2 ** len(others))


def twisted_cube(degree: int) -> Case:
    return torsion(UnitCubeMesh(2, 2, 2), degree)


def cracked_block(degree: int) -> Case:
    return crack(UnitCubeMesh(2, 2, 2, hexahedral=True), degree)


def hot_cube(degree: int) -> Case:
    return kirchhoff(UnitCubeMesh(2, 2, 2, hexahedral=True), degree)


def warming_cube(degree: int) -> Case:
    return warming(UnitCubeMesh(2, 2, 2, hexahedral=True), degree)


def wave_through_a_cube(degree: int) -> Case:
    return carried_wave(UnitCubeMesh(2, 2, 2), degree)


def far_wall_of_a_cube(degree: int) -> Case:
    return far_wall(UnitCubeMesh(2, 2, 2), degree)


CASES = twisted_cube, cracked_block, hot_cube, warming_cube, wave_through_a_cube, far_wall_of_a_cube
