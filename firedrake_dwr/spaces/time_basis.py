"""The basis of dG(r) on the reference interval of time."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from ..meshes.lagrange import lagrange
from ..meshes.reference import reference_cell


class TimeBasis:
    """dG(r) on (0, 1): the Lagrange basis at the Gauss nodes."""

    def __init__(self, degree: int) -> None:
        self.degree = degree
        self.size = degree + 1
        self.basis = lagrange(reference_cell("interval"), degree, False)
        self.nodes = self.basis.nodes[:, 0]
        self.start, self.end = self.values(np.array([0.0, 1.0]))
        self.weights = legendre.leggauss(self.size)[1][np.argsort(np.argsort(self.nodes))] / 2
        """The diagonal of the mass matrix, which has nothing else."""
        slopes = self.basis.gradients(self.basis.nodes)[..., 0]
        self.derivative = self.weights[:, None] * slopes + np.outer(self.start, self.start)
        """∫ φᵢ φⱼ' + φᵢ(0) φⱼ(0)"""

    @cached_property
    def lobatto(self) -> np.ndarray:
        """[node]: Lobatto's places, among which are both ends; in degree zero, the end."""
        return np.sort(lagrange(self.basis.cell, self.degree).nodes[:, 0]) if self.degree else np.ones(1)

    @cached_property
    def to_lobatto(self) -> np.ndarray:
        """[Lobatto's node, node]"""
        return self.values(self.lobatto)

    @cached_property
    def from_lobatto(self) -> np.ndarray:
        """[node, Lobatto's node]"""
        return np.linalg.inv(self.to_lobatto)

    def values(self, places: np.ndarray | float) -> np.ndarray:
        """[…, node] at places from 0 to 1."""
        return self.basis.values(np.reshape(places, (-1, 1))).reshape(*np.shape(places), self.size)

    def at(self, place: float | None) -> np.ndarray:
        """[node] at one place; with None, at the end."""
        return self.end if place is None else self.values(place)

    def interpolate(self, source: TimeBasis, values: np.ndarray) -> np.ndarray:
        """Values whose last axis is in the source's basis, in this one."""
        return values if source is self else values @ _interpolation(source, self)

    def in_degree(self, degree: int) -> TimeBasis:
        """The basis of the same kind in another degree."""
        return time_basis(degree)

    def points(self, wanted: int) -> int:
        """How many Gauss points in time a rule takes, if so many are wanted."""
        return wanted

    def places(self, wanted: int) -> np.ndarray:
        """The places from 0 to 1 at which to sample a slab, if so many evenly spaced ones are wanted."""
        return np.linspace(0, 1, wanted)


class SteadyBasis(TimeBasis):
    """The one node of an equation that does not change in time. No degree and no rule adds another."""

    def in_degree(self, degree: int) -> TimeBasis:
        return self

    def points(self, wanted: int) -> int:
        return 1

    def places(self, wanted: int) -> np.ndarray:
        return np.ones(1)


STEADY = SteadyBasis(0)


@cache
def time_basis(degree: int) -> TimeBasis:
    return TimeBasis(degree)


@cache
def _interpolation(source: TimeBasis, target: TimeBasis) -> np.ndarray:
    return source.values(target.nodes).T
