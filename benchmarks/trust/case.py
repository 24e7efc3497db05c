"""A problem with a known goal. The modules beside this one hold functions that make one for a given degree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from firedrake import *
from scipy import integrate

import firedrake_dwr as dwr


@dataclass(frozen=True)
class Case:
    problem: dwr.Problem
    goal: dwr.Goal
    times: Sequence[float] | None
    true: float | np.ndarray
    smooth: bool = False
    room: float = 1
    """Multiplies the study's `max_dofs`."""


Maker = Callable[[int], Case]


def scalar(mesh: MeshGeometry, degree: int) -> tuple[Any, ...]:
    """The space, the unknown, the test function and the coordinates."""
    V = FunctionSpace(mesh, "CG", degree)
    return V, Function(V), TestFunction(V), *SpatialCoordinate(mesh)


def pair(mesh: MeshGeometry, degree: int) -> tuple[Any, ...]:
    """The same for two scalar fields, the unknown and the test function each as a tuple; and the whole unknown."""
    V = FunctionSpace(mesh, "CG", degree)
    whole = Function(V * V)
    return whole.function_space(), whole, split(whole), TestFunctions(whole.function_space()), *SpatialCoordinate(mesh)


def integral(function: Callable[[float], float], *edges: float) -> float:
    pieces = zip(edges, edges[1:], strict=False)
    return sum(integrate.quad(function, start, end, epsabs=0, epsrel=1e-10, limit=400)[0] for start, end in pieces)
