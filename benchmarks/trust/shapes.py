"""Curved domains, each from a coarse mesh of straight cells. The true values are those of the smooth shapes."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import *
from scipy import special

import firedrake_dwr as dwr
from firedrake_dwr import Dt

from .case import Case, integral, scalar

GEOMETRIES = Path(__file__).parent / "geometries"


def mapped(mesh: MeshGeometry, places: Callable[..., list]) -> MeshGeometry:
    """The mesh, with its vertices moved to a function of their coordinates."""
    mesh.coordinates.dat.data[:] = np.transpose(places(*mesh.coordinates.dat.data_ro.T))
    return mesh


def quarter_ring(mesh: MeshGeometry, inner: tuple[float, float], outer: tuple[float, float]) -> MeshGeometry:
    """A unit square or cube, as the polygon between two ellipses. Its label 1 is inside, and 3 on y = 0."""

    def places(across: np.ndarray, around: np.ndarray, *z: np.ndarray) -> list:
        a, b = (low + across * (high - low) for low, high in zip(inner, outer, strict=True))
        return [a * np.sin(np.pi / 2 * (1 - around)), b * np.sin(np.pi / 2 * around), *z]

    return mapped(mesh, places)


def plane_stress(mesh: MeshGeometry, degree: int, young: float, traction: Any) -> tuple[dwr.Problem, Any]:
    """A quarter ring with ν = 0.3, symmetry on its cuts and a traction outside; and its stress."""
    V = VectorFunctionSpace(mesh, "CG", degree)
    u, v = Function(V), TestFunction(V)
    stress = young / 1.3 * (sym(grad(u)) + 0.3 / 0.7 * div(u) * Identity(2))
    F = inner(stress, grad(v)) * dx - dot(traction, v) * ds(2)
    return dwr.Problem(F, u, [DirichletBC(V.sub(1), 0, 3), DirichletBC(V.sub(0), 0, 4)]), stress


def nafems_le1(degree: int, mesh: MeshGeometry | None = None) -> Case:
    """The elliptic membrane, in MPa. A spectral code and plain Firedrake agree on the value; NAFEMS has 92.7."""
    if mesh is None:
        mesh = quarter_ring(UnitSquareMesh(4, 6, quadrilateral=True), (2, 1), (3.25, 2.75))
        x, y = SpatialCoordinate(mesh)
        mesh = dwr.curved(mesh, {1: (x / 2) ** 2 + y**2 - 1, 2: (x / 3.25) ** 2 + (y / 2.75) ** 2 - 1})
    problem, stress = plane_stress(mesh, degree, 210e3, 10 * FacetNormal(mesh))
    return Case(problem, dwr.PointValue((2, 0), of=stress[1, 1]), None, 92.6582)


def kirsch(degree: int) -> Case:
    """A round hole under a far tension along x, with the exact tractions outside."""
    mesh = quarter_ring(UnitSquareMesh(3, 4), (1, 1), (3, 3))
    x = SpatialCoordinate(mesh)
    mesh = dwr.curved(mesh, {1: dot(x, x) - 1, 2: dot(x, x) - 9})
    n = FacetNormal(mesh)
    radial = (1 - 1 / 9) / 2 + (1 - 4 / 9 + 3 / 81) / 2 * (n[0] ** 2 - n[1] ** 2)
    shear = -(1 + 2 / 9 - 3 / 81) * n[0] * n[1]
    problem, stress = plane_stress(mesh, degree, 1, radial * n + shear * perp(n))
    return Case(problem, dwr.Maximum(stress[0, 0]), None, 3)


def flow(mesh: MeshGeometry, degree: int, viscosity: float, inertia: float) -> tuple[Form, Function, Any]:
    """Steady flow in Taylor–Hood elements: the form, the unknown and the velocity's space."""
    W = VectorFunctionSpace(mesh, "CG", degree + 1) * FunctionSpace(mesh, "CG", degree)
    state = Function(W)
    (v, p), (w, q) = split(state), TestFunctions(W)
    F = (viscosity * inner(grad(v), grad(w)) + inertia * dot(grad(v) * v, w) - p * div(w) - q * div(v)) * dx
    return F, state, W.sub(0)


def drag_on_a_circle(degree: int) -> Case:
    """Benchmark 2D-1 of Schäfer and Turek."""
    mesh = dwr.read_mesh(GEOMETRIES / "cylinder.geo")
    F, state, V = flow(mesh, degree, 1e-3, 1)
    y = SpatialCoordinate(mesh)[1]
    inflow = as_vector([1.2 * y * (0.41 - y) / 0.41**2, 0])
    problem = dwr.Problem(F, state, [DirichletBC(V, inflow, "inflow"), DirichletBC(V, 0, ("walls", "cylinder"))])
    return Case(problem, dwr.BoundaryFlux("cylinder", weight=((500, 0), 0)), None, 5.57953523384)


def drag_on_a_sphere(degree: int) -> Case:
    """It moves inside a fixed one of twice its radius, which multiplies Stokes's drag by 124/17."""
    F, state, V = flow(dwr.read_mesh(GEOMETRIES / "spheres.geo"), degree, 1, 0)
    pressures = MixedVectorSpaceBasis(state.function_space(), [V, VectorSpaceBasis(constant=True, comm=COMM_WORLD)])
    problem = dwr.Problem(
        F, state, [DirichletBC(V, (1, 0, 0), "inner"), DirichletBC(V, 0, "outer")], nullspace=pressures
    )
    return Case(problem, dwr.BoundaryFlux("inner", weight=((-1, 0, 0), 0)), None, 6 * np.pi * 124 / 17, room=3)


def quenched_ball(degree: int) -> Case:
    mesh = UnitBallMesh(1)
    x = SpatialCoordinate(mesh)
    V, u, v, *_ = scalar(dwr.curved(mesh, {"on_boundary": dot(x, x) - 1}), degree)
    problem = dwr.Problem((Dt(u) * v + dot(grad(u), grad(v))) * dx, u, DirichletBC(V, 0, "on_boundary"), initial=1)
    waves = np.pi * np.arange(1, 20)
    return Case(problem, dwr.Goal(final=u * dx), [0, 0.05, 0.1], 8 * np.pi * np.sum(np.exp(-0.1 * waves**2) / waves**2))


def cooled_pipe(degree: int) -> Case:
    """The heat that a quarter of a pipe's wall gives off, on hexahedra whose edges meet flat ends."""
    mesh = quarter_ring(UnitCubeMesh(1, 2, 1, hexahedral=True), (1, 1), (2, 2))
    x, y, _ = SpatialCoordinate(mesh)
    V, u, v, *_ = scalar(dwr.curved(mesh, {1: x**2 + y**2 - 1, 2: x**2 + y**2 - 4}), degree)
    problem = dwr.Problem(dot(grad(u), grad(v)) * dx + 3 * u * v * ds(2), u, DirichletBC(V, 1, 1))
    return Case(problem, dwr.Goal(3 * u * ds(2)), None, np.pi / 2 / (np.log(2) + 1 / 6))


def heated_ring(degree: int) -> Case:
    """u is a² less the squared distance from the torus's core circle.

    Linear elements have nine cells for each dof here, all of them bent, so the study's own limit would take an hour.
    """
    V, u, v, x, y, _ = scalar(dwr.read_mesh(GEOMETRIES / "torus.geo"), degree)
    F = (dot(grad(u), grad(v)) - (6 - 4 / sqrt(x**2 + y**2)) * v) * dx
    problem = dwr.Problem(F, u, DirichletBC(V, 0, "on_boundary"))
    return Case(problem, dwr.Goal(u * dx), None, 2 * np.pi**2 * 0.8**4, room=0.1 if degree == 1 else 1)


def round_inclusion(degree: int) -> Case:
    """In a disc that conducts ten times as well, a uniform far field has the slope 2/11."""
    mesh = dwr.read_mesh(GEOMETRIES / "inclusion.geo")
    V, u, v, x, y = scalar(mesh, degree)
    disc = dx(mesh.labels["disc"])
    F = dot(grad(u), grad(v)) * dx + 9 * dot(grad(u), grad(v)) * disc
    problem = dwr.Problem(F, u, DirichletBC(V, x * (1 - 9 / 11 / (x**2 + y**2)), "on_boundary"))
    return Case(problem, dwr.Goal(u.dx(0) * disc), None, 2 * np.pi / 11)


def wavy_wall(degree: int) -> Case:
    """Every vertex of the wall lies on its mean line, so the mesh alone shows no wave."""
    mesh = UnitSquareMesh(4, 2)
    x, y = SpatialCoordinate(mesh)
    V, u, v, x, y = scalar(dwr.curved(mesh, {4: 1 + 0.05 * sin(4 * pi * x) - y}), degree)
    exact = y * (1 + 0.05 * sin(4 * pi * x) - y)
    F = (dot(grad(u), grad(v)) + div(grad(exact)) * v) * dx
    problem = dwr.Problem(F, u, [DirichletBC(V, 0, (3, 4)), DirichletBC(V, y * (1 - y), (1, 2))])
    return Case(problem, dwr.Goal(u * dx), None, integral(lambda x: (1 + 0.05 * np.sin(4 * np.pi * x)) ** 3 / 6, 0, 1))


def layer_on_a_circle(degree: int, quadrilateral: bool = False) -> Case:
    """A reaction's layer of width 1e-3 outside a cylinder. The first cells are 1/300 of their edges' sagitta thick."""
    mesh = mapped(
        UnitSquareMesh(12, 3, quadrilateral=quadrilateral), lambda s, t: [np.expm1(9.8 * s) / np.expm1(9.8), t]
    )
    x = SpatialCoordinate(mesh)
    V, u, v, *_ = scalar(dwr.curved(quarter_ring(mesh, (1, 1), (2, 2)), {1: dot(x, x) - 1}), degree)
    problem = dwr.Problem((1e-6 * dot(grad(u), grad(v)) + u * v) * dx, u, DirichletBC(V, 1, 1))
    return Case(problem, dwr.BoundaryFlux(1), None, -np.pi / 2 * 1e-3 * special.k1e(1e3) / special.k0e(1e3))


CASES = [
    nafems_le1,
    kirsch,
    drag_on_a_circle,
    round_inclusion,
    wavy_wall,
    layer_on_a_circle,
    drag_on_a_sphere,
    quenched_ball,
    cooled_pipe,
    heated_ring,
]
