"""Problems that start from an unstructured mesh of over 10,000 triangles."""

import dataclasses
from collections.abc import Callable

import numpy as np
from firedrake import *
from scipy.spatial import Delaunay

from firedrake_dwr import internals

from . import solids
from .case import Case

ROOM = 10
"""Times the study's `max_dofs`, which their first grids nearly fill."""


def scattered_square() -> MeshGeometry:
    """Delaunay's triangles on seeded, uneven points, with the labels of `UnitSquareMesh`."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, 73)] * 2), -1).reshape(-1, 2)
    shifts = np.random.default_rng(0).uniform(-0.35 / 72, 0.35 / 72, points.shape)
    points += shifts * (points > 0) * (points < 1)
    mesh = internals.mesh_from_cells(Delaunay(points).simplices, points, COMM_WORLD)
    x, y = SpatialCoordinate(mesh)
    facets = FunctionSpace(mesh, "HDiv Trace", 0)
    sides = [Function(facets).interpolate(conditional(gap < 1e-9, 1, 0)) for gap in (x, 1 - x, y, 1 - y)]
    return RelabeledMesh(mesh, sides, [1, 2, 3, 4])


def scattered(maker: Callable[[MeshGeometry, int], Case], degree: int) -> Case:
    """One of the problems that take a mesh, on that square."""
    return dataclasses.replace(maker(scattered_square(), degree), room=ROOM)


def scattered_torsion(degree: int) -> Case:
    return scattered(solids.torsion, degree)


def scattered_crack(degree: int) -> Case:
    return scattered(solids.crack, degree)


def scattered_kirchhoff(degree: int) -> Case:
    return scattered(solids.kirchhoff, degree)


def scattered_warming(degree: int) -> Case:
    return scattered(solids.warming, degree)


def scattered_wave(degree: int) -> Case:
    return scattered(solids.carried_wave, degree)


def scattered_far_wall(degree: int) -> Case:
    return scattered(solids.far_wall, degree)


CASES = (scattered_torsion, scattered_crack, scattered_kirchhoff, scattered_warming, scattered_wave, scattered_far_wall)
